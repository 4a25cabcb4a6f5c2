//! The interface of `tokio.rs`, for builds that know no runtime.

/// Where an initializer was suspended. There is nothing to record without a runtime.
#[derive(Clone, Copy)]
pub(crate) struct Place;

impl Place {
    #[inline]
    pub(crate) fn here() -> Option<Self> {
        // Loom cannot run tokio, but it can check the chain's handling of a holder's node.
        cfg!(all(loom, feature = "loom", feature = "tokio")).then_some(Self)
    }

    #[cfg(feature = "std")]
    pub(crate) fn blocks(self, _suspended: Self) -> bool {
        false
    }
}

#[cfg(feature = "std")]
#[inline]
pub(crate) fn hand_off<R>(block: impl FnOnce() -> R) -> R {
    block()
}

#[cfg(feature = "std")]
pub(crate) fn holds_wakes_back() -> bool {
    false
}

#[cfg(feature = "std")]
#[inline]
pub(crate) fn without_budget<F: Future>(future: F) -> F {
    future
}

#[cfg(feature = "std")]
#[derive(Default)]
pub(crate) struct Home {}

#[cfg(feature = "std")]
impl Home {
    pub(crate) fn enter<R>(&mut self, run: impl FnOnce() -> R) -> R {
        run()
    }
}
