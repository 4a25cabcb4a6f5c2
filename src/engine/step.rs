//! The guard that cleans up after a poll, since a future may live on once that has returned or panicked.

use core::mem;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};

use super::caller::Caller;
use crate::diagnosis::Frame;
use crate::diagnosis::trace::{Outcome, Report};
use crate::gate::{Admission, GateRef, Role, Slot};

/// One poll of a caller.
///
/// A poll calls [`Self::begin`]. If it is pending it then calls `suspend` and `keep`, and if not, `end`.
///
/// Dropping this finishes the caller, as a failure if it has the claim. A failed initializer must go
/// first: it is dropped in its frame, where its waits are diagnosed, and before the gate is released.
pub(crate) struct Step<'a, G: GateRef> {
    caller: Pin<&'a mut Caller<G>>,
    frame: Option<Frame>,
    report: Report,
}

impl<G: GateRef> Drop for Step<'_, G> {
    #[inline]
    fn drop(&mut self) {
        self.caller.as_mut().finish(self.frame.take());
    }
}

impl<'a, G: GateRef> Step<'a, G> {
    #[inline]
    pub(crate) fn new(caller: Pin<&'a mut Caller<G>>) -> Self {
        Self {
            frame: None,
            caller,
            report: Report::default(),
        }
    }

    /// For a future that is being dropped. If its initializer is suspended, this drops that and then
    /// releases the gate, even if the first panics.
    #[cfg(feature = "map")]
    #[inline]
    pub(crate) fn cancel<I>(
        caller: Pin<&'a mut Caller<G>>,
        init: Pin<&mut super::Initializer<I>>,
        value_type: &'static str,
    ) {
        if caller.waiter.has_claim() {
            caller.cancel(init, value_type);
        }
    }

    pub(crate) fn target(&self) -> &G {
        self.caller.waiter.target()
    }

    /// Starts, resumes or waits for an attempt. The initializer may be polled if that is `Claimed`.
    #[inline]
    pub(crate) fn begin(
        &mut self,
        role: Role,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Admission> {
        let mut caller = self.caller.as_mut();
        let is_resuming = caller.waiter.has_claim();
        let frame = if role != Role::Observer && caller.as_mut().waiter().claim_alone() {
            Frame::polled(caller.waiter.target().gate(), waker)
        } else {
            match ready!(caller.as_mut().untyped().poll_turn(role, waker, value_type)) {
                Some(frame) => frame,
                None => return Poll::Ready(Admission::Done),
            }
        };
        self.frame = Some(frame);
        if is_resuming {
            self.report.resume(|| caller.watch.site(value_type));
        } else {
            self.report.start(|| caller.watch.site(value_type));
        }
        Poll::Ready(Admission::Claimed)
    }

    /// Prepares for the next poll, after one that is pending. [`Self::keep`] follows.
    #[inline]
    pub(crate) fn suspend(&mut self, waker: &Waker, value_type: &'static str) {
        if let Some(frame) = self.frame.take() {
            self.caller
                .as_mut()
                .untyped()
                .suspend(frame, waker, value_type);
        }
    }

    /// As dropping it, but a call site gets only the check that there is anything to do.
    #[inline]
    pub(crate) fn end(mut self) {
        if self.caller.waiter.is_finished() {
            // It has no frame.
            let _report = mem::take(&mut self.report);
            mem::forget(self);
        } else {
            drop(self);
        }
    }

    /// Ends a poll that is pending, and leaves the caller as it is.
    pub(crate) fn keep(self) {
        mem::forget(self);
    }

    /// As `begin`, for a caller that has the claim, and has yet to poll its initializer.
    #[cfg(feature = "map")]
    #[inline]
    pub(crate) fn start(&mut self, waker: &Waker, value_type: &'static str) {
        self.frame = Some(Frame::polled(self.target().gate(), waker));
        self.report.start(|| self.caller.watch.site(value_type));
    }

    /// As `begin`, for a caller whose initializer is suspended.
    #[cfg(feature = "map")]
    #[inline(never)]
    pub(crate) fn resume(&mut self, waker: &Waker, value_type: &'static str) {
        self.frame = Some(self.caller.as_mut().untyped().resume(waker, value_type));
        self.report.resume(|| self.caller.watch.site(value_type));
    }

    /// Ends the attempt's frame, and returns the claim, to be completed.
    #[cfg(feature = "map")]
    pub(crate) fn succeed(&mut self) -> crate::gate::Claim<G> {
        self.report.set(Outcome::Succeeded);
        self.caller.as_mut().conclude(self.frame.take())
    }
}

impl<'a, T> Step<'_, &'a Slot<T>> {
    /// Ends the attempt's frame, stores its value, and wakes everyone.
    #[inline]
    pub(super) fn publish(&mut self, value: T) -> &'a T {
        self.report.set(Outcome::Succeeded);
        self.caller.as_mut().publish(self.frame.take(), value)
    }
}
