//! A future's dealings with its gate and with diagnosis. None of this depends on the initializer, so
//! it is not compiled again for each call site.

use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};

use pin_project_lite::pin_project;

use super::polled_after_completion;
use crate::diagnosis::{Frame, Link, Watch, Watched};
use crate::gate::{Admission, GateRef, Role, Slot, Waiter};

pin_project! {
    pub(crate) struct Caller<G: GateRef> {
        #[pin]
        pub(crate) waiter: Waiter<G>,
        pub(crate) watch: Watch,
    }

    impl<G: GateRef> PinnedDrop for Caller<G> {
        fn drop(this: Pin<&mut Self>) {
            if !this.waiter.is_finished() {
                this.project().watch.leave();
            }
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

    #[inline]
    pub(super) fn split(self: Pin<&mut Self>) -> (Pin<&mut Waiter<G>>, &mut Watch) {
        let this = self.project();
        (this.waiter, this.watch)
    }

    /// Tells diagnosis that the call still depends on its gate. Panics if it would never be woken.
    #[inline]
    pub(crate) fn record(
        self: Pin<&mut Self>,
        link: Link,
        waker: &Waker,
        value_type: &'static str,
    ) {
        let this = self.project();
        let gate = this.waiter.target().gate();
        this.watch.record(gate, link, waker, value_type);
    }

    /// Waits until the gate admits `role`.
    #[inline(always)]
    pub(crate) fn poll_admission(
        mut self: Pin<&mut Self>,
        role: Role,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Admission> {
        if self.waiter.is_finished() {
            polled_after_completion();
        }
        let polled = self.as_mut().waiter().poll(role, waker);
        match polled {
            Poll::Pending => self.record(Link::Waits, waker, value_type),
            Poll::Ready(_) => self.project().watch.leave(),
        }
        polled
    }

    /// Waits for the claim, or carries on with it, and enters the attempt's frame. Returns `None` if
    /// the gate is done instead.
    #[inline(never)]
    pub(super) fn poll_turn(
        mut self: Pin<&mut Self>,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Option<Frame>> {
        if self.waiter.has_claim() {
            return Poll::Ready(Some(self.resume_polling(waker, value_type)));
        }
        let admission = ready!(
            self.as_mut()
                .poll_admission(Role::Contender, waker, value_type)
        );
        let enter = || Frame::polled(self.waiter.target().gate(), waker);
        Poll::Ready((admission == Admission::Claimed).then(enter))
    }

    #[inline(never)]
    fn resume_polling(mut self: Pin<&mut Self>, waker: &Waker, value_type: &'static str) -> Frame {
        let frame = Frame::polled(self.waiter.target().gate(), waker);
        self.as_mut().resume(&frame);
        // Before the initializer's own waits are renewed, so that one of those raises any alarm.
        if self.watch.watched() == Watched::Yes {
            self.record(Link::Runs, waker, value_type);
        }
        frame
    }

    pub(super) fn resume(self: Pin<&mut Self>, frame: &Frame) {
        frame.resume(self.watch.watched());
        self.waiter().hide_holder();
    }

    #[inline(never)]
    pub(super) fn suspend(
        mut self: Pin<&mut Self>,
        frame: Frame,
        waker: &Waker,
        value_type: &'static str,
    ) {
        if frame.suspend() == Watched::Yes && self.watch.watched() == Watched::No {
            self.as_mut().record(Link::Runs, waker, value_type);
        }
        if let Some(place) = Frame::suspension_place() {
            self.waiter().show_holder(place, waker);
        }
    }
}

impl<'a, T> Caller<&'a Slot<T>> {
    /// Finishes, if the slot has its value and nothing is left to clean up.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        match self.watch.watched() {
            Watched::No => self.waiter().finish_if_settled(),
            Watched::Yes => None,
        }
    }
}
