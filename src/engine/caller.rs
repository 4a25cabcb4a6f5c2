//! A future's dealings with its gate and with diagnosis. None of this depends on the initializer, so
//! it is not compiled again for each call site.

use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker};

use pin_project_lite::pin_project;

use super::{Initializer, polled_after_completion};
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Link, Watch, Watched};
use crate::gate::{Admission, Claim, GateRef, Role, Waiter};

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

    /// For a future that is being dropped. If its initializer is suspended, this drops that and then
    /// releases the gate, even if the first panics.
    #[inline]
    pub(crate) fn cancel<I>(
        self: Pin<&mut Self>,
        init: Pin<&mut Initializer<I>>,
        value_type: &'static str,
    ) {
        #[cold]
        fn cancel<G: GateRef, I>(
            caller: Pin<&mut Caller<G>>,
            init: Pin<&mut Initializer<I>>,
            value_type: &'static str,
        ) {
            let mut step = Step::new(caller);
            let _init = init.clear_on_drop();
            step.cancel(value_type);
        }
        if self.waiter.has_claim() {
            cancel(self, init, value_type);
        }
    }

    /// Waits until the gate admits `role`.
    #[inline]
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
}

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

        let this = self.0.as_mut().project();
        let _finish = Finish(this.waiter);
        this.watch.leave();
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

    /// For a caller that has the claim, and is being dropped.
    #[cold]
    fn cancel(&mut self, value_type: &'static str) {
        self.resume(Frame::called(self.target().gate()), value_type);
        self.report.set(Outcome::Cancelled);
    }

    #[inline]
    pub(crate) fn target(&self) -> &G {
        self.caller.0.waiter.target()
    }

    /// Starts, resumes or waits for an attempt. The initializer may be polled if that is `Claimed`.
    #[inline]
    pub(crate) fn begin(&mut self, waker: &Waker, value_type: &'static str) -> Poll<Admission> {
        if self.caller.0.as_mut().waiter().claim_alone() {
            self.start(waker, value_type);
            return Poll::Ready(Admission::Claimed);
        }
        self.begin_with_others(waker, value_type)
    }

    #[inline(never)]
    fn begin_with_others(&mut self, waker: &Waker, value_type: &'static str) -> Poll<Admission> {
        if self.caller.0.waiter.has_claim() {
            self.resume(Frame::polled(self.target().gate(), waker), value_type);
            // Before the initializer's own waits are renewed, so that one of those raises any alarm.
            if self.caller.0.watch.watched() == Watched::Yes {
                self.caller.0.as_mut().record(Link::Runs, waker, value_type);
            }
            return Poll::Ready(Admission::Claimed);
        }
        let caller = self.caller.0.as_mut();
        let polled = caller.poll_admission(Role::Contender, waker, value_type);
        if polled == Poll::Ready(Admission::Claimed) {
            self.start(waker, value_type);
        }
        polled
    }

    #[inline]
    fn start(&mut self, waker: &Waker, value_type: &'static str) {
        self.frame = Some(Frame::polled(self.target().gate(), waker));
        self.report.start(|| self.caller.0.watch.site(value_type));
    }

    fn resume(&mut self, frame: Frame, value_type: &'static str) {
        let watch = &self.caller.0.watch;
        self.frame.insert(frame).resume(watch.watched());
        self.report.resume(|| watch.site(value_type));
        self.caller.0.as_mut().waiter().hide_holder();
    }

    /// Prepares for the next poll, after the initializer was pending. [`Self::keep`] follows.
    #[inline(never)]
    pub(crate) fn suspend(&mut self, waker: &Waker, value_type: &'static str) {
        let has_waited = self.frame.take().map(Frame::suspend) == Some(Watched::Yes);
        let mut caller = self.caller.0.as_mut();
        if has_waited && caller.watch.watched() == Watched::No {
            caller.as_mut().record(Link::Runs, waker, value_type);
        }
        if let Some(place) = Frame::suspension_place() {
            caller.waiter().show_holder(place, waker);
        }
    }

    /// Ends a poll that is pending, and leaves the caller as it is.
    #[inline]
    pub(crate) fn keep(self) {
        mem::forget(self);
    }

    /// Ends the attempt's frame, and returns the claim for what it has to publish.
    #[inline]
    pub(crate) fn conclude(&mut self, outcome: Outcome) -> Claim<G> {
        self.frame = None;
        self.report.set(outcome);
        self.caller.0.as_mut().waiter().take_claim()
    }
}
