//! The guards that end a poll, however it ends.

use core::mem;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};

use super::Initializer;
use super::caller::Caller;
use crate::diagnosis::Frame;
use crate::diagnosis::trace::{Outcome, Report};
use crate::gate::{Admission, Claim, GateRef, Waiter};

/// A future may live on after its poll has returned or panicked, so the poll must clean up.
pub(super) struct FinishOnDrop<'a, G: GateRef>(pub(super) Pin<&'a mut Caller<G>>);

impl<G: GateRef> Drop for FinishOnDrop<'_, G> {
    #[inline]
    fn drop(&mut self) {
        // Leaving the graph drops a waker, and a panic there must not keep the claim.
        struct Finish<'a, G: GateRef>(Pin<&'a mut Waiter<G>>);

        impl<G: GateRef> Drop for Finish<'_, G> {
            #[inline]
            fn drop(&mut self) {
                self.0.as_mut().finish();
            }
        }

        let (waiter, watch) = self.0.as_mut().split();
        let _finish = Finish(waiter);
        watch.leave();
    }
}

/// One poll of a caller that has an initializer, or its cancellation.
///
/// Dropping this finishes the caller, as a failure if it has the claim. The initializer must go
/// first: it is dropped in its frame, where its waits are diagnosed, and before the gate is released.
pub(crate) struct Step<'a, G: GateRef> {
    // Dropped in this order. A panic in one skips none of the rest.
    frame: Option<Frame>,
    caller: FinishOnDrop<'a, G>,
    report: Report,
}

impl<'a, G: GateRef> Step<'a, G> {
    #[inline]
    pub(crate) fn new(caller: Pin<&'a mut Caller<G>>) -> Self {
        Self {
            frame: None,
            caller: FinishOnDrop(caller),
            report: Report::default(),
        }
    }

    /// For a future that is being dropped. If its initializer is suspended, this drops that and then
    /// releases the gate, even if the first panics.
    #[inline]
    pub(crate) fn cancel<I>(
        caller: Pin<&'a mut Caller<G>>,
        init: Pin<&mut Initializer<I>>,
        value_type: &'static str,
    ) {
        if caller.waiter.has_claim() {
            let mut step = Self::new(caller);
            let _init = init.clear_on_drop();
            step.begin_cancelling(value_type);
        }
    }

    #[cold]
    fn begin_cancelling(&mut self, value_type: &'static str) {
        let caller = self.caller.0.as_mut();
        let frame = self
            .frame
            .insert(Frame::called(caller.waiter.target().gate()));
        self.report.resume(|| caller.watch.site(value_type));
        self.report.set(Outcome::Cancelled);
        caller.resume(frame);
    }

    #[inline]
    pub(crate) fn target(&self) -> &G {
        self.caller.0.waiter.target()
    }

    /// Starts, resumes or waits for an attempt. The initializer may be polled if that is `Claimed`.
    #[inline]
    pub(crate) fn begin(&mut self, waker: &Waker, value_type: &'static str) -> Poll<Admission> {
        let mut caller = self.caller.0.as_mut();
        let is_resuming = caller.waiter.has_claim();
        let frame = if caller.as_mut().waiter().claim_alone() {
            Frame::polled(caller.waiter.target().gate(), waker)
        } else {
            match ready!(caller.as_mut().poll_turn(waker, value_type)) {
                Some(frame) => frame,
                None => return Poll::Ready(Admission::Done),
            }
        };
        self.frame = Some(frame);
        match is_resuming {
            true => self.report.resume(|| caller.watch.site(value_type)),
            false => self.report.start(|| caller.watch.site(value_type)),
        }
        Poll::Ready(Admission::Claimed)
    }

    /// Prepares for the next poll, after one that is pending. [`Self::keep`] follows.
    #[inline]
    pub(crate) fn suspend(&mut self, waker: &Waker, value_type: &'static str) {
        if let Some(frame) = self.frame.take() {
            self.caller.0.as_mut().suspend(frame, waker, value_type);
        }
    }

    /// Ends a poll that is pending, and leaves the caller as it is.
    #[inline]
    pub(crate) fn keep(self) {
        mem::forget(self);
    }

    /// For an attempt that has nothing to publish. Dropping the step then releases the gate.
    #[cfg(feature = "map")]
    #[inline]
    pub(crate) fn report(&mut self, outcome: Outcome) {
        self.report.set(outcome);
    }

    /// Ends the attempt's frame, and returns the claim for what it has to publish.
    #[inline]
    pub(crate) fn conclude(&mut self, outcome: Outcome) -> Claim<G> {
        self.frame = None;
        self.report.set(outcome);
        self.caller.0.as_mut().waiter().take_claim()
    }
}
