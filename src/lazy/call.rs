//! A call that forces a lazy, in a future or on a thread.

use core::panic::Location;
use core::pin::{Pin, pin};
use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;

use super::init::{Start, start};
use super::inner::{Forced, IntoResult, Lazy, LazyCaller};
use crate::attempt::Blocker;
use crate::diagnosis::{Site, WaitsFor};
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, polled_after_completion};
use crate::sys::{CallerKind, runtime};

pin_project_lite::pin_project! {
    pub(crate) struct LazyCall<'a, T, E, Out, F> {
        // `None` once finished.
        lazy: Option<&'a Lazy<T, E, Out, F>>,
        location: &'static Location<'static>,
        start: Start<F, Out>,
        #[pin]
        caller: DropIfUnfinished<Option<LazyCaller<Out, E>>>,
    }
}

impl<T, E, Out, F> LazyCall<'_, T, E, Out, F> {
    pub(crate) fn is_finished(&self) -> bool {
        self.lazy.is_none()
    }
}

impl<'a, T, E, Out: IntoResult<T, E>, F> LazyCall<'a, T, E, Out, F> {
    /// Finishes, if the lazy has its value. That is the whole of most polls.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        // A caller that has waited may be owed an error from before the success.
        if self.caller.is_some() {
            return None;
        }
        let value = self.lazy?.slot.get_settled()?;
        *self.project().lazy = None;
        Some(value)
    }

    #[inline(never)]
    pub(super) fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Forced<'a, T, E>> {
        let this = self.project();
        let Some(lazy) = this.lazy.take() else {
            polled_after_completion();
        };
        let mut caller = ClearOnDrop(this.caller.as_pin_mut());
        if caller.0.is_none() {
            if Out::CAN_FAIL && runtime::must_yield_before_retry() {
                waker.wake_by_ref();
                *this.lazy = Some(lazy);
                return Poll::Pending;
            }
            lazy.join(caller.0.as_mut(), this.location, CallerKind::Task);
        }
        if let Some(joined) = caller.0.as_mut().as_pin_mut() {
            let joined = joined.project();
            let polled = lazy.poll_group(joined.member, joined.error, waker, *this.start);
            if polled.is_pending() {
                caller.keep();
                *this.lazy = Some(lazy);
                return Poll::Pending;
            }
        }
        Poll::Ready(lazy.finish(caller))
    }
}

impl<T, E, Out, F> Lazy<T, E, Out, F> {
    /// For a caller whose group is done, or that found a value instead of joining one.
    #[inline(never)]
    fn finish(&self, caller: ClearOnDrop<'_, LazyCaller<Out, E>>) -> Forced<'_, T, E> {
        let error = match &*caller.0 {
            Some(caller) => caller.error(),
            None => None,
        };
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(caller);
        match error {
            Some(error) => Err(error),
            None => Ok(self.slot.get_done()),
        }
    }
}

impl<T, E, Out, F, Fut> Lazy<T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    pub(super) fn force(&self, location: &'static Location<'static>) -> LazyCall<'_, T, E, Out, F> {
        LazyCall {
            lazy: Some(self),
            location,
            start,
            caller: DropIfUnfinished::new(None),
        }
    }

    pub(super) fn forced_mut(&mut self) -> &mut T {
        self.slot.get_mut().expect("the lazy has just been forced")
    }

    /// Returns `None` at the timeout.
    #[track_caller]
    pub(super) fn force_blocking(&self, timeout: Duration) -> Option<Forced<'_, T, E>> {
        match self.slot.get_settled() {
            Some(value) => Some(Ok(value)),
            None => self.block(timeout, Location::caller()),
        }
    }

    #[cold]
    fn block(&self, timeout: Duration, at: &'static Location<'static>) -> Option<Forced<'_, T, E>> {
        let mut parker = Parker::new(Site::of::<T>(at), timeout);
        let mut caller = pin!(None);
        self.join(caller.as_mut(), at, CallerKind::Thread);
        if let Some(joined) = caller.as_mut().as_pin_mut() {
            let mut joined = joined.project();
            let blocker = Blocker {
                group: Arc::clone(joined.member.group()),
                waits_for: WaitsFor::AnyAttempt,
                polls_other_groups: false,
            };
            blocker.block_on(&mut parker, |waker, _| {
                let polled = self.poll_group(joined.member.as_mut(), joined.error, waker, start);
                polled.map(Ok)
            })?;
        }
        Some(self.finish(ClearOnDrop(caller)))
    }
}
