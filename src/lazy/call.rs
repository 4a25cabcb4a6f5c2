//! A call that forces a lazy, in a future or on a thread.

use core::future::poll_fn;
use core::panic::Location;
use core::pin::{Pin, pin};
use core::task::{Poll, Waker};
use core::time::Duration;

use pin_project_lite::pin_project;

use super::init::{Call, call};
use super::state::{Forced, IntoResult, Lazy, LazyAttempt, SharedError};
use crate::attempt::{Joined, block_on};
use crate::diagnosis::Site;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, polled_after_completion};
use crate::sys::{Arc, CallerKind};

pin_project! {
    pub(crate) struct LazyCall<'a, T, E, Out, F> {
        // `None` once finished.
        lazy: Option<&'a Lazy<T, E, Out, F>>,
        location: &'static Location<'static>,
        call: Call<F, Out>,
        #[pin]
        waiting: DropIfUnfinished<Option<Waiting<Out, E>>>,
    }
}

pin_project! {
    struct Waiting<Out, E> {
        #[pin]
        joined: Joined<SharedError<E>>,
        attempt: Arc<LazyAttempt<Out, E>>,
    }
}

impl<'a, T, E, Out, F> LazyCall<'a, T, E, Out, F> {
    #[inline]
    pub(super) fn new<Fut>(
        lazy: &'a Lazy<T, E, Out, F>,
        location: &'static Location<'static>,
    ) -> Self
    where
        F: Fn() -> Fut,
        Fut: Future<Output = Out> + Send + 'static,
    {
        Self {
            lazy: Some(lazy),
            location,
            call,
            waiting: DropIfUnfinished::new(None),
        }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.lazy.is_none()
    }
}

impl<'a, T, E, Out: IntoResult<T, E>, F> LazyCall<'a, T, E, Out, F> {
    /// Finishes, if the lazy has its value. That is the whole of most polls.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        let value = self.lazy?.slot.get_settled()?;
        // A caller that has waited may be owed an error from before the success.
        if self.waiting.is_some() {
            return None;
        }
        *self.project().lazy = None;
        Some(value)
    }

    #[inline(never)]
    pub(super) fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Forced<'a, T, E>> {
        let this = self.project();
        let Some(lazy) = this.lazy.take() else {
            polled_after_completion();
        };
        let mut waiting = ClearOnDrop(this.waiting.as_pin_mut());
        if waiting.0.is_none() && !Self::try_join(lazy, this.location, &mut waiting) {
            return Poll::Ready(Ok(lazy.slot.get_done()));
        }
        let it = waiting.get().project();
        let polled = lazy.poll_attempt(it.attempt, it.joined, waker, *this.call);
        if polled.is_pending() {
            waiting.keep();
            *this.lazy = Some(lazy);
        } else {
            // Before returning: Rust leaks a return value if a local's destructor panics.
            drop(waiting);
        }
        polled
    }

    /// Returns `false` if the lazy has its value.
    #[inline(never)]
    fn try_join(
        lazy: &Lazy<T, E, Out, F>,
        location: &'static Location<'static>,
        waiting: &mut ClearOnDrop<'_, Waiting<Out, E>>,
    ) -> bool {
        waiting.0.set(lazy.join().map(|attempt| Waiting {
            joined: Joined::new(
                &attempt,
                Site::of::<T>(location),
                CallerKind::Task,
                Out::CAN_FAIL,
            ),
            attempt,
        }));
        waiting.0.is_some()
    }
}

impl<T, E, Out, F, Fut> Lazy<T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    pub(super) async fn force_mut(
        &mut self,
        location: &'static Location<'static>,
    ) -> Result<&mut T, SharedError<E>> {
        {
            let mut call = pin!(LazyCall::new(self, location));
            poll_fn(|cx| call.as_mut().poll(cx.waker())).await?;
        }
        Ok(self.forced_mut())
    }

    pub(super) fn forced_mut(&mut self) -> &mut T {
        self.slot.get_mut().expect("the lazy has just been forced")
    }

    /// Returns `None` at the timeout.
    #[inline]
    #[track_caller]
    pub(super) fn force_blocking(&self, timeout: Duration) -> Option<Forced<'_, T, E>> {
        match self.slot.get_settled() {
            Some(value) => Some(Ok(value)),
            None => self.force_blocking_slow(timeout, Site::of::<T>(Location::caller())),
        }
    }

    #[cold]
    fn force_blocking_slow(&self, timeout: Duration, site: Site) -> Option<Forced<'_, T, E>> {
        let parker = &mut Parker::new(site, timeout);
        let Some(attempt) = self.join() else {
            return Some(Ok(self.slot.get_done()));
        };
        // As in `poll`, the caller leaves before its result is a return value.
        let result;
        {
            let mut joined = pin!(Joined::new(
                &attempt,
                site,
                CallerKind::Thread,
                Out::CAN_FAIL
            ));
            let poll = |waker: &Waker| self.poll_attempt(&attempt, joined.as_mut(), waker, call);
            result = block_on(&attempt, Out::CAN_FAIL, move || parker, poll);
        }
        result
    }
}
