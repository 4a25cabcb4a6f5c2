//! Initializing and waiting in a future.

use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::polled_after_completion;
use crate::diagnosis::trace::{self, Outcome, Report};
use crate::diagnosis::{Running, check_future, in_frame, suspension_place};
use crate::gate::{GateRef, Slot, Turn, Waiter};
use crate::site::Site;

pin_project! {
    /// A caller that runs `init` if it wins the gate.
    pub(crate) struct Contender<'a, T, I> {
        // Dropped before `waiter`, as a waker's panic can be discarded and a destructor's cannot.
        #[pin]
        init: Option<I>,
        #[pin]
        waiter: Waiter<&'a Slot<T>>,
        location: &'static Location<'static>,
    }

    impl<T, I> PinnedDrop for Contender<'_, T, I> {
        fn drop(this: Pin<&mut Self>) {
            if this.waiter.keeps_claim() {
                this.cancel();
            }
        }
    }
}

impl<'a, T, I> Contender<'a, T, I> {
    #[inline]
    #[track_caller]
    pub(crate) fn new(slot: &'a Slot<T>, init: I) -> Self {
        Self {
            init: Some(init),
            waiter: Waiter::new(slot),
            location: Location::caller(),
        }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.waiter.is_finished()
    }

    /// `poll_init` is called only while this caller holds the claim.
    #[inline]
    pub(crate) fn poll<E>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<Result<T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        if self.waiter.is_idle() {
            if let Some(value) = self.waiter.target().get_settled() {
                let mut this = self.as_mut().project();
                this.waiter.finish();
                this.init.set(None);
                return Poll::Ready(Ok(value));
            }
        }
        self.poll_slow(cx, poll_init)
    }

    #[cold]
    fn poll_slow<E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<Result<T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        if self.is_finished() {
            polled_after_completion();
        }
        let this = self.project();
        let slot = *this.waiter.target();
        let site = Site::of::<T>(this.location);

        // Unless this poll is pending, these drop in reverse: the initializer goes first, then the
        // claim, and then the future leaves the gate. A panic at any step skips none of the rest.
        let mut waiter = FinishOnDrop(this.waiter);
        let mut report = Report::new(site, Outcome::Suspended);
        let mut claim = waiter.0.as_mut().resume();
        let mut init = ClearOnDrop(this.init);

        let is_start = claim.is_none();
        if is_start {
            match waiter.0.as_mut().poll_turn(cx.waker()) {
                Poll::Ready(Turn::Claimed(won)) => claim = Some(won),
                Poll::Ready(Turn::Done) => return Poll::Ready(Ok(slot.get_done())),
                Poll::Pending => {
                    check_future(waiter.0.as_mut(), cx.waker(), site);
                    mem::forget((init, waiter));
                    return Poll::Pending;
                }
            }
        }

        report.set(Outcome::Failed);
        let waker = cx.waker();
        let polled = in_frame(slot.gate(), Running::Polled(waker), || {
            // A failed initializer is dropped in the frame, where its waits are diagnosed.
            let mut init = ClearOnDrop(init.0.as_mut());
            if is_start {
                trace::started(site);
            }
            let pinned = init.0.as_mut().as_pin_mut();
            let polled = poll_init(pinned.expect("only a finished future has none"), cx);
            match polled {
                // Before returning: Rust leaks a return value if a local's destructor panics.
                Poll::Ready(Err(_)) => drop(init),
                _ => mem::forget(init),
            }
            polled
        });
        let claim = claim.take().expect("the claim was resumed or won");
        match polled {
            Poll::Ready(Ok(value)) => {
                report.set(Outcome::Succeeded);
                Poll::Ready(Ok(claim.publish(value)))
            }
            Poll::Ready(Err(error)) => {
                drop(claim);
                Poll::Ready(Err(error))
            }
            Poll::Pending => {
                report.set(Outcome::Suspended);
                waiter.0.as_mut().keep(claim, suspension_place());
                mem::forget((init, waiter));
                Poll::Pending
            }
        }
    }

    /// Drops a suspended initializer, and then releases the gate even if that panics.
    #[cold]
    fn cancel(self: Pin<&mut Self>) {
        let mut this = self.project();
        let slot = *this.waiter.target();
        let _report = Report::new(Site::of::<T>(this.location), Outcome::Cancelled);
        let _claim = this.waiter.resume();
        in_frame(slot.gate(), Running::Called, || this.init.set(None));
    }
}

pin_project! {
    /// A caller that only waits for the value.
    pub(crate) struct Observer<'a, T> {
        #[pin]
        waiter: Waiter<&'a Slot<T>>,
        location: &'static Location<'static>,
    }
}

impl<'a, T> Observer<'a, T> {
    #[inline]
    #[track_caller]
    pub(crate) fn new(slot: &'a Slot<T>) -> Self {
        Self {
            waiter: Waiter::new(slot),
            location: Location::caller(),
        }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.waiter.is_finished()
    }

    #[inline]
    pub(crate) fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        if self.waiter.is_idle() {
            if let Some(value) = self.waiter.target().get_settled() {
                self.project().waiter.finish();
                return Poll::Ready(value);
            }
        }
        self.poll_slow(cx)
    }

    #[cold]
    fn poll_slow(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        if self.is_finished() {
            polled_after_completion();
        }
        let this = self.project();
        let mut waiter = FinishOnDrop(this.waiter);
        if waiter.0.as_mut().poll_done(cx.waker()).is_ready() {
            return Poll::Ready(waiter.0.target().get_done());
        }
        check_future(waiter.0.as_mut(), cx.waker(), Site::of::<T>(this.location));
        mem::forget(waiter);
        Poll::Pending
    }
}

/// A future may live on after its poll has returned or panicked, so the poll must clean up.
struct FinishOnDrop<'a, G: GateRef>(Pin<&'a mut Waiter<G>>);

impl<G: GateRef> Drop for FinishOnDrop<'_, G> {
    #[inline]
    fn drop(&mut self) {
        self.0.as_mut().finish();
    }
}

pub(super) struct ClearOnDrop<'a, I>(pub(super) Pin<&'a mut Option<I>>);

impl<I> Drop for ClearOnDrop<'_, I> {
    #[inline]
    fn drop(&mut self) {
        self.0.set(None);
    }
}
