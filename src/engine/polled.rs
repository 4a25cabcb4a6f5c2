//! Initializing and waiting in a future.

use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::polled_after_completion;
use crate::diagnosis::trace::{self, Outcome, Report};
use crate::diagnosis::{Running, check_future, in_frame, suspension_place};
use crate::gate::{Claim, GateRef, Slot, Turn, Waiter};
use crate::site::Site;

type SlotClaim<'a, T> = Claim<&'a Slot<T>>;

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
            if !this.is_finished() && this.waiter.keeps_claim() {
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
        let mut this = self.as_mut().project();
        let settled = this.waiter.as_mut().finish_early(|slot| slot.get_settled());
        if let Some(value) = settled.or_else(|| this.waiter.finish_woken(|slot| slot.get())) {
            this.init.set(None);
            return Poll::Ready(Ok(value));
        }
        self.poll_unsettled(cx, poll_init)
    }

    #[inline]
    fn poll_unsettled<E>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<Result<T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        let (claim, is_start) = match self.waiter.claim_alone() {
            Some(claim) => (claim, true),
            None => match ready!(self.as_mut().poll_claim(cx)) {
                Some(claimed) => claimed,
                None => return Poll::Ready(Ok(self.waiter.target().get_done())),
            },
        };
        let this = self.project();
        let (slot, site) = (*this.waiter.target(), Site::of::<T>(this.location));

        // On a failure the initializer is dropped first, and then these in reverse: the claim is
        // released, and the future finishes. A panic at any step skips none of the rest.
        let mut waiter = FinishOnDrop(this.waiter);
        let (mut report, claim) = (Report::new(site, Outcome::Failed), claim);
        let mut init = this.init;

        let polled = in_frame(slot.gate(), Running::Polled(cx.waker()), || {
            // A failed initializer is dropped in the frame, where its waits are diagnosed.
            let mut init = ClearOnDrop(init.as_mut());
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
        match polled {
            Poll::Ready(Ok(value)) => {
                report.set(Outcome::Succeeded);
                // Dropped after the value is stored, so that a panic there cannot lose it.
                let _init = ClearOnDrop(init);
                Poll::Ready(Ok(claim.publish(value)))
            }
            Poll::Ready(Err(error)) => {
                drop(claim);
                Poll::Ready(Err(error))
            }
            Poll::Pending => {
                report.set(Outcome::Suspended);
                waiter.0.as_mut().keep(claim, suspension_place());
                mem::forget(waiter);
                Poll::Pending
            }
        }
    }

    /// Resumes or waits for the claim, and says whether its attempt is new. If the gate is done
    /// instead, this finishes the future and returns `None`.
    #[inline(never)]
    fn poll_claim(
        self: Pin<&mut Self>,
        cx: &Context<'_>,
    ) -> Poll<Option<(SlotClaim<'a, T>, bool)>> {
        if self.is_finished() {
            polled_after_completion();
        }
        let mut this = self.project();
        if let Some(claim) = this.waiter.as_mut().resume() {
            return Poll::Ready(Some((claim, false)));
        }
        let (mut waiter, init) = (FinishOnDrop(this.waiter), ClearOnDrop(this.init));
        let claim = match waiter.0.as_mut().poll_turn(cx.waker()) {
            Poll::Ready(Turn::Done) => return Poll::Ready(None),
            Poll::Ready(Turn::Claimed(claim)) => Poll::Ready(Some((claim, true))),
            Poll::Pending => {
                check_future(waiter.0.as_mut(), cx.waker(), || {
                    Site::of::<T>(this.location)
                });
                Poll::Pending
            }
        };
        mem::forget((init, waiter));
        claim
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
    pub(crate) fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        let waiter = self.as_mut().project().waiter;
        if let Some(value) = waiter.finish_early(|slot| slot.get_settled()) {
            return Poll::Ready(value);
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
        check_future(waiter.0.as_mut(), cx.waker(), || {
            Site::of::<T>(this.location)
        });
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
