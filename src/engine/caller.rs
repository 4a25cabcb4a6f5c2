//! A future's dealings with its gate and with diagnosis.

use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};

use pin_project_lite::pin_project;

use super::polled_after_completion;
use super::unfinished::Finish;
use crate::diagnosis::{Frame, Link, Watch, Watched};
use crate::gate::{Admission, Claim, GateRef, Role, Slot, Standing, Waiter};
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

    #[inline]
    pub(crate) fn untyped(self: Pin<&mut Self>) -> Untyped<'_> {
        let this = self.project();
        Untyped {
            standing: this.waiter.standing(),
            watch: this.watch,
        }
    }
}

// SAFETY: a finished waiter has no node, and nothing else here is pinned. It has also left the graph.
unsafe impl<T> Finish for Caller<&Slot<T>> {
    #[inline]
    fn is_finished(&self) -> bool {
        self.waiter.is_finished()
    }
}

/// Building an [`Untyped`] takes more code than a call does, so call sites share these.
impl<G: GateRef> Caller<G> {
    #[inline(never)]
    pub(super) fn poll_turn(
        self: Pin<&mut Self>,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Option<Frame>> {
        self.untyped().poll_turn(waker, value_type)
    }

    #[inline(never)]
    pub(super) fn suspend(
        self: Pin<&mut Self>,
        frame: Frame,
        waker: &Waker,
        value_type: &'static str,
    ) {
        self.untyped().suspend(frame, waker, value_type);
    }

    #[inline(never)]
    pub(super) fn finish(self: Pin<&mut Self>) {
        self.untyped().finish();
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

/// A caller without its type. What it does is compiled once, for all cells and initializers.
pub(crate) struct Untyped<'a> {
    pub(crate) standing: Standing<'a>,
    pub(crate) watch: &'a mut Watch,
}

impl Untyped<'_> {
    /// Tells diagnosis that the call still depends on its gate. Panics if it would never be woken.
    #[inline]
    pub(crate) fn record(&mut self, link: Link, waker: &Waker, value_type: &'static str) {
        self.watch
            .record(self.standing.gate(), link, waker, value_type);
    }

    /// Waits until the gate is done.
    #[cold]
    pub(super) fn poll_done(&mut self, waker: &Waker, value_type: &'static str) -> Poll<()> {
        self.poll_admission(Role::Observer, waker, value_type)
            .map(drop)
    }

    /// Waits for the claim, or carries on with it, and enters the attempt's frame. Returns `None` if
    /// the gate is done instead.
    #[inline(never)]
    fn poll_turn(&mut self, waker: &Waker, value_type: &'static str) -> Poll<Option<Frame>> {
        if self.standing.has_claim() {
            return Poll::Ready(Some(self.resume_polling(waker, value_type)));
        }
        let admission = ready!(self.poll_admission(Role::Contender, waker, value_type));
        let enter = || Frame::polled(self.standing.gate(), waker);
        Poll::Ready((admission == Admission::Claimed).then(enter))
    }

    #[inline(always)]
    fn poll_admission(
        &mut self,
        role: Role,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Admission> {
        if self.standing.is_finished() {
            polled_after_completion();
        }
        let polled = self.standing.poll(role, waker);
        match polled {
            Poll::Pending => self.record(Link::Waits, waker, value_type),
            Poll::Ready(_) => self.watch.leave(),
        }
        polled
    }

    #[inline(never)]
    fn resume_polling(&mut self, waker: &Waker, value_type: &'static str) -> Frame {
        let frame = Frame::polled(self.standing.gate(), waker);
        frame.resume(self.watch.watched());
        self.standing.hide_holder();
        // Before the initializer's own waits are renewed, so that one of those raises any alarm.
        if self.watch.watched() == Watched::Yes {
            self.record(Link::Runs, waker, value_type);
        }
        frame
    }

    #[inline(never)]
    fn suspend(&mut self, frame: Frame, waker: &Waker, value_type: &'static str) {
        if frame.suspend() == Watched::Yes && self.watch.watched() == Watched::No {
            self.record(Link::Runs, waker, value_type);
        }
        if let Some(place) = Frame::suspension_place() {
            self.standing.show_holder(place, waker);
        }
    }

    /// Leaves the graph and the gate for good, giving up a claim or passing on a wake.
    #[inline(never)]
    fn finish(&mut self) {
        // Leaving the graph drops a waker, and a panic there must not keep the claim.
        unwind::both(|| self.watch.leave(), || self.standing.finish());
    }
}
