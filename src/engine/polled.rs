//! Initializing and waiting in a future.

use core::any::type_name;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use super::caller::Caller;
use super::step::Step;
use super::unfinished::{DropIfUnfinished, Finish};
use super::{Initializer, infallible};
use crate::gate::{Admission, Role, Slot};

pin_project! {
    /// A caller that runs an initializer if it wins the gate.
    pub(crate) struct CellCall<'a, T, I> {
        // Dropped before `caller`, as a waker's panic can be discarded and a destructor's cannot.
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: Caller<&'a Slot<T>>,
    }

    impl<T, I> PinnedDrop for CellCall<'_, T, I> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            Step::cancel(this.caller, this.init, type_name::<T>());
        }
    }
}

// SAFETY: a finished caller has no node, and every poll that finishes it also clears `init`, even if
// it panics.
unsafe impl<T, I> Finish for CellCall<'_, T, I> {
    #[inline]
    fn is_finished(&self) -> bool {
        self.caller.is_finished()
    }
}

impl<'a, T, I> CellCall<'a, T, I> {
    #[inline]
    #[track_caller]
    pub(crate) fn new(slot: &'a Slot<T>, init: I) -> DropIfUnfinished<Self> {
        DropIfUnfinished::new(Self {
            init: Initializer::new(init),
            caller: Caller::new(slot, Location::caller()),
        })
    }

    /// `poll_init` is called only while this caller holds the claim.
    #[inline]
    pub(crate) fn poll(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<&'a T> {
        let polled = self.poll_with(cx, |init, cx, step| match poll_init(init, cx) {
            Poll::Pending => Poll::Pending,
            Poll::Ready(value) => Poll::Ready(Ok(step.publish(value))),
        });
        polled.map(infallible)
    }

    /// As `poll`, for an initializer that may fail. Wrapping the other's value in `Ok` instead
    /// would copy it several times in a debug build.
    #[inline]
    pub(crate) fn try_poll<E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<Result<T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        self.poll_with(cx, |init, cx, step| match poll_init(init, cx) {
            Poll::Pending => Poll::Pending,
            Poll::Ready(Ok(value)) => Poll::Ready(Ok(step.publish(value))),
            Poll::Ready(Err(error)) => Poll::Ready(Err(error)),
        })
    }

    /// `attempt` polls the initializer, and publishes its value.
    #[inline]
    fn poll_with<E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(
            Pin<&mut I>,
            &mut Context<'_>,
            &mut Step<'_, &'a Slot<T>>,
        ) -> Poll<Result<&'a T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        let this = self.project();
        let mut caller = this.caller;
        if let Some(value) = caller.as_mut().finish_if_settled() {
            this.init.clear();
            return Poll::Ready(Ok(value));
        }

        let mut step = Step::new(caller);
        let mut init = this.init.clear_on_drop();
        let polled = match step.begin(cx.waker(), type_name::<T>()) {
            Poll::Pending => Poll::Pending,
            Poll::Ready(Admission::Done) => Poll::Ready(Ok(step.target().get_done())),
            Poll::Ready(Admission::Claimed) => attempt(init.get(), cx, &mut step),
        };
        if polled.is_pending() {
            step.suspend(cx.waker(), type_name::<T>());
            init.keep();
            step.keep();
        } else {
            // Only now, so that a panic in a destructor cannot lose the value. And before returning:
            // Rust leaks a return value, here the error, if a local's destructor panics.
            drop(init);
            step.end();
        }
        polled
    }
}

/// A caller that only waits for the value.
pub(crate) type Observer<'a, T> = Caller<&'a Slot<T>>;

impl<'a, T> Observer<'a, T> {
    #[inline]
    #[track_caller]
    pub(crate) fn of(slot: &'a Slot<T>) -> DropIfUnfinished<Self> {
        DropIfUnfinished::new(Self::new(slot, Location::caller()))
    }

    #[inline]
    pub(crate) fn poll_value(mut self: Pin<&mut Self>, waker: &Waker) -> Poll<&'a T> {
        match self.as_mut().finish_if_settled() {
            Some(value) => Poll::Ready(value),
            None => self.poll_value_slow(waker),
        }
    }

    #[cold]
    fn poll_value_slow(self: Pin<&mut Self>, waker: &Waker) -> Poll<&'a T> {
        let mut step = Step::new(self);
        let polled = (step.caller()).poll_admission(Role::Observer, waker, type_name::<T>());
        if polled.is_ready() {
            return Poll::Ready(step.target().get_done());
        }
        step.keep();
        Poll::Pending
    }
}
