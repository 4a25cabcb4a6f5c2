//! Initializing and waiting in a future.

use core::any::type_name;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::caller::Caller;
use super::step::Step;
use super::unfinished::{DropIfUnfinished, Finish};
use super::{Initializer, infallible};
use crate::gate::{Admission, Role, Slot};
use crate::sys::runtime;

pin_project! {
    /// A call on a cell, which runs its initializer if it wins the gate.
    pub(crate) struct CellCall<'a, T, I> {
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: Caller<&'a Slot<T>>,
    }
}

// SAFETY: a finished waiter has no node, and its caller has left the graph. Every poll that finishes it
// also clears `init`, even if it panics, and so does `cancel`. Nothing else here is pinned.
unsafe impl<T, I> Finish for CellCall<'_, T, I> {
    #[inline]
    fn is_finished(&self) -> bool {
        self.caller.waiter.is_finished()
    }

    #[inline]
    fn finish(self: Pin<&mut Self>) {
        let this = self.project();
        this.caller.cancel(this.init, type_name::<T>());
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
        let polled = self.poll_with(Role::Contender, cx, |init, cx, step| {
            match poll_init(init, cx) {
                Poll::Pending => Poll::Pending,
                Poll::Ready(value) => Poll::Ready(Ok(step.publish(value))),
            }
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
        if self.must_yield() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.poll_with(Role::Contender, cx, |init, cx, step| {
            match poll_init(init, cx) {
                Poll::Pending => Poll::Pending,
                Poll::Ready(Ok(value)) => Poll::Ready(Ok(step.publish(value))),
                Poll::Ready(Err(error)) => {
                    runtime::charge_for_failure();
                    Poll::Ready(Err(error))
                }
            }
        })
    }

    /// Whether this is a new call on an empty cell, in a task that has spent its budget on failures.
    #[inline]
    fn must_yield(&self) -> bool {
        let waiter = &self.caller.waiter;
        runtime::HAS_BUDGET
            && waiter.target().get_settled().is_none()
            && waiter.is_new()
            && runtime::must_yield_before_retry()
    }

    /// For a caller that has no initializer, and only waits.
    #[inline]
    pub(crate) fn poll_value(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<&'a T> {
        let polled = self.poll_with(Role::Observer, cx, |_, _, _| {
            unreachable!("an observer never gets the claim")
        });
        polled.map(infallible)
    }

    /// `attempt` polls the initializer, and publishes its value.
    #[inline]
    fn poll_with<E>(
        self: Pin<&mut Self>,
        role: Role,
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
        let polled = match step.begin(role, cx.waker(), type_name::<T>()) {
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
