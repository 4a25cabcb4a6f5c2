//! The interface of `tokio.rs`, which takes the place of this file, for builds that know no runtime.

/// Where an initializer was suspended. There is nothing to record without a runtime.
#[derive(Clone, Copy)]
pub(crate) struct Place;

impl Place {
    pub(crate) fn here() -> Option<Self> {
        // Loom cannot run tokio, but it can check the chain's handling of a holder's node.
        cfg!(all(loom, feature = "loom", feature = "tokio")).then_some(Self)
    }
}

pub(crate) const HAS_BUDGET: bool = false;

#[inline]
pub(crate) fn charge_for_failure() {}

#[inline]
pub(crate) fn must_yield_before_retry() -> bool {
    false
}

#[cfg(feature = "std")]
pub(crate) use blocking::*;

#[cfg(feature = "std")]
mod blocking {
    use super::Place;
    use crate::sys::{Budget, CallerKind};

    #[derive(Clone, Copy)]
    pub(crate) struct Blockage;

    impl Blockage {
        pub(crate) fn here() -> Option<Self> {
            Place::here().map(|_| Self)
        }

        pub(crate) fn stops(self, _suspended: Place) -> bool {
            true
        }
    }

    #[derive(Default)]
    pub(crate) struct HandOff {}

    impl HandOff {
        pub(crate) fn run<R>(&mut self, block: impl FnOnce() -> R) -> R {
            block()
        }
    }

    pub(crate) fn budget() -> Budget {
        Budget::Unknown
    }

    pub(crate) fn holds_wakes_back() -> bool {
        false
    }

    pub(crate) fn without_budget<R>(poll: impl FnOnce() -> R) -> R {
        poll()
    }

    #[derive(Default)]
    pub(crate) struct Home {}

    impl Home {
        pub(crate) fn enter(&mut self, _by: CallerKind) -> Option<()> {
            None
        }

        pub(crate) fn restart(&mut self, _by: CallerKind) {}
    }
}
