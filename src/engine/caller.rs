//! A future's dealings with its gate and with diagnosis.
//!
//! The slow paths do not depend on the initializer, so all call sites with one type of value share them.

use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker};

use pin_project_lite::pin_project;

use super::polled_after_completion;
use crate::diagnosis::{Frame, Reason, Watch, Watched};
use crate::gate::{Admission, Claim, GateRef, Role, Slot, Waiter};
use crate::sys::unwind;

pin_project! {
    pub(crate) struct Caller<G: GateRef> {
        #[pin]
        pub(crate) waiter: Waiter<G>,
        pub(crate) watch: Watch,
    }

    impl<G: GateRef> PinnedDrop for Caller<G> {
        fn drop(this: Pin<&mut Self>) {
            this.project().watch.leave();
        }
    }
}

impl<G: GateRef> Caller<G> {
    #[inline]
    pub(crate) fn new(gate: G, location: &'static Location<'static>) -> Self {
        Self {
            waiter: Waiter::new(gate),
            watch: Watch::new(location),
        }
    }

    #[inline]
    pub(crate) fn waiter(self: Pin<&mut Self>) -> Pin<&mut Waiter<G>> {
        self.project().waiter
    }

    /// Tells diagnosis that the call still depends on its gate. Panics if that confirms a cycle.
    #[inline]
    pub(crate) fn record(
        self: Pin<&mut Self>,
        why: Reason,
        waker: &Waker,
        value_type: &'static str,
    ) {
        let this = self.project();
        let gate = this.waiter.target().gate();
        this.watch.record(gate, why, waker, value_type);
    }

    /// Waits for the claim, or carries on with it, and enters the attempt's frame. Returns `None` if
    /// the gate is done instead, which is all that an observer waits for.
    #[inline]
    pub(super) fn poll_turn(
        mut self: Pin<&mut Self>,
        role: Role,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Option<Frame>> {
        if self.waiter.is_finished() {
            polled_after_completion();
        }
        if self.waiter.has_claim() {
            return Poll::Ready(Some(self.resume(waker, value_type)));
        }
        let Poll::Ready(admission) = self.as_mut().waiter().stage().poll(role, waker) else {
            self.record(Reason::Waits, waker, value_type);
            return Poll::Pending;
        };
        self.as_mut().project().watch.leave();
        Poll::Ready(match admission {
            Admission::Claimed => Some(Frame::polled(self.waiter.target().gate(), waker)),
            Admission::Done => None,
        })
    }

    /// Enters the frame of an attempt that was suspended.
    fn resume(mut self: Pin<&mut Self>, waker: &Waker, value_type: &'static str) -> Frame {
        let frame = Frame::polled(self.waiter.target().gate(), waker);
        frame.resume(self.watch.watched());
        self.as_mut().waiter().stage().hide_holder();
        // Before the initializer's own waits are renewed, so that one of those raises any alarm.
        if self.watch.watched() == Watched::Yes {
            self.record(Reason::Runs, waker, value_type);
        }
        frame
    }

    /// Leaves the attempt's frame until the next poll.
    #[inline(never)]
    pub(super) fn suspend(
        mut self: Pin<&mut Self>,
        frame: Frame,
        waker: &Waker,
        value_type: &'static str,
    ) {
        if frame.suspend() == Watched::Yes && self.watch.watched() == Watched::No {
            self.as_mut().record(Reason::Runs, waker, value_type);
        }
        if let Some(place) = Frame::suspension_place() {
            self.waiter().stage().show_holder(place, waker);
        }
    }

    /// Ends the attempt's frame, and hands the claim over. That also finishes the caller, unless it
    /// has yet to leave the graph.
    #[inline]
    pub(super) fn conclude(self: Pin<&mut Self>, frame: Option<Frame>) -> Claim<G> {
        drop(frame);
        match self.watch.watched() {
            Watched::No => self.waiter().finish_with_claim(),
            Watched::Yes => self.waiter().take_claim(),
        }
    }

    /// Leaves the frame, the graph and the gate for good, giving up a claim or passing on a wake.
    #[inline(never)]
    pub(super) fn finish(self: Pin<&mut Self>, frame: &mut Option<Frame>) {
        let this = self.project();
        // Each of these may drop a waker, and a panic there must not keep the claim.
        let leave_diagnosis = || unwind::both(|| *frame = None, || this.watch.leave());
        unwind::both(leave_diagnosis, || this.waiter.stage().finish());
    }
}

impl<'a, T> Caller<&'a Slot<T>> {
    #[inline(never)]
    pub(super) fn publish(self: Pin<&mut Self>, frame: Option<Frame>, value: T) -> &'a T {
        self.conclude(frame).publish(value)
    }

    /// Finishes, if the slot has its value and nothing is left to clean up.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        match self.watch.watched() {
            Watched::No => self.waiter().finish_if_settled(),
            Watched::Yes => None,
        }
    }
}
