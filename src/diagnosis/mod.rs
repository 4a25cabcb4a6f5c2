//! Turning waits that can never end into panics, and telling `tracing` about attempts.

use core::task::Waker;

#[cfg(feature = "std")]
mod check;
#[cfg(feature = "std")]
mod frame;
#[cfg(feature = "std")]
pub(crate) mod message;
pub(crate) mod trace;

#[cfg(feature = "std")]
pub(crate) use {
    check::{check_future, check_thread, suspension_place},
    frame::in_frame,
};

/// How a call waits.
#[derive(Clone, Copy)]
#[cfg(feature = "std")]
pub(crate) enum Waiting<'a> {
    Thread,
    Future(&'a Waker),
}

/// How an initializer is being run, which decides the waits that belong to it.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "std"), allow(dead_code))]
pub(crate) enum Running<'a> {
    Called,
    Polled(&'a Waker),
    /// A lazy's attempt, polled with its own `waker` by a caller who will then wait for it. `driver`
    /// is `None` if that caller has a timeout.
    #[cfg(feature = "std")]
    Driven {
        waker: &'a Waker,
        driver: Option<Waiting<'a>>,
    },
}

#[cfg(not(feature = "std"))]
pub(crate) use without_std::{check_future, in_frame, suspension_place};

/// Diagnosis needs thread-locals and an allocator.
#[cfg(not(feature = "std"))]
mod without_std {
    use core::pin::Pin;
    use core::task::Waker;

    use crate::gate::{Gate, GateRef, Waiter};
    use crate::site::Site;
    use crate::sys::runtime::Place;

    #[inline]
    pub(crate) fn suspension_place() -> Option<Place> {
        Place::here()
    }

    #[inline]
    pub(crate) fn in_frame<R>(_: &Gate, _: super::Running<'_>, step: impl FnOnce() -> R) -> R {
        step()
    }

    #[inline]
    pub(crate) fn check_future<G: GateRef>(
        _: Pin<&mut Waiter<G>>,
        _: &Waker,
        _: impl FnOnce() -> Site,
    ) {
    }
}
