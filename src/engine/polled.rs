//! Initializing and waiting in a future.

use core::any::type_name;
use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::Initializer;
use super::caller::{Caller, FinishOnDrop, Step};
use crate::diagnosis::trace::Outcome;
use crate::gate::{Admission, Role, Slot};

pin_project! {
    /// A caller that runs `init` if it wins the gate.
    pub(crate) struct Contender<'a, T, I> {
        // Dropped before `caller`, as a waker's panic can be discarded and a destructor's cannot.
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: Caller<&'a Slot<T>>,
    }

    impl<T, I> PinnedDrop for Contender<'_, T, I> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            this.caller.cancel(this.init, type_name::<T>());
        }
    }
}

impl<'a, T, I> Contender<'a, T, I> {
    #[inline]
    #[track_caller]
    pub(crate) fn new(slot: &'a Slot<T>, init: I) -> Self {
        Self {
            init: Initializer::new(init),
            caller: Caller::new(slot, Location::caller()),
        }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.caller.waiter.is_finished()
    }

    /// `poll_init` is called only while this caller holds the claim.
    #[inline]
    pub(crate) fn poll<E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        poll_init: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<Result<T, E>>,
    ) -> Poll<Result<&'a T, E>> {
        let mut this = self.project();
        let waiter = this.caller.as_mut().waiter();
        if let Some(value) = waiter.finish_early(|slot| slot.get_settled()) {
            this.init.clear();
            return Poll::Ready(Ok(value));
        }

        let mut step = Step::new(this.caller);
        let mut init = this.init.clear_on_drop();
        match step.begin(cx.waker(), type_name::<T>()) {
            Poll::Pending => {}
            Poll::Ready(Admission::Done) => return Poll::Ready(Ok(step.target().get_done())),
            Poll::Ready(Admission::Claimed) => match poll_init(init.get(), cx) {
                Poll::Pending => step.suspend(cx.waker(), type_name::<T>()),
                // `init` is dropped after the value is stored, so that a panic there cannot lose it.
                Poll::Ready(Ok(value)) => {
                    return Poll::Ready(Ok(step.conclude(Outcome::Succeeded).publish(value)));
                }
                Poll::Ready(Err(error)) => {
                    // Before returning: Rust leaks a return value if a local's destructor panics.
                    drop(init);
                    drop(step);
                    return Poll::Ready(Err(error));
                }
            },
        }
        init.keep();
        step.keep();
        Poll::Pending
    }
}

pin_project! {
    /// A caller that only waits for the value.
    pub(crate) struct Observer<'a, T> {
        #[pin]
        caller: Caller<&'a Slot<T>>,
    }
}

impl<'a, T> Observer<'a, T> {
    #[inline]
    #[track_caller]
    pub(crate) fn new(slot: &'a Slot<T>) -> Self {
        let caller = Caller::new(slot, Location::caller());
        Self { caller }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.caller.waiter.is_finished()
    }

    #[inline]
    pub(crate) fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        let waiter = self.as_mut().project().caller.waiter();
        if let Some(value) = waiter.finish_early(|slot| slot.get_settled()) {
            return Poll::Ready(value);
        }
        self.poll_slow(cx)
    }

    #[cold]
    fn poll_slow(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        let mut guard = FinishOnDrop(self.project().caller);
        let caller = guard.0.as_mut();
        let polled = caller.poll_admission(Role::Observer, cx.waker(), type_name::<T>());
        if polled.is_ready() {
            return Poll::Ready(guard.0.waiter.target().get_done());
        }
        mem::forget(guard);
        Poll::Pending
    }
}
