//! A call that forces a lazy, in a future or on a thread.

use core::panic::Location;
use core::pin::{Pin, pin};
use core::task::{Poll, Waker};
use core::time::Duration;

use super::init::{Call, call};
use super::state::{Forced, IntoResult, Lazy, LazyCaller};
use crate::diagnosis::Site;
use crate::engine::blocking::in_time;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, polled_after_completion};
use crate::sys::CallerKind;

pin_project_lite::pin_project! {
    pub(crate) struct LazyCall<'a, T, E, Out, F> {
        // `None` once finished.
        lazy: Option<&'a Lazy<T, E, Out, F>>,
        location: &'static Location<'static>,
        call: Call<F, Out>,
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
        let value = self.lazy?.slot.get_settled()?;
        // A caller that has waited may be owed an error from before the success.
        let is_new = self.caller.is_none();
        self.project().lazy.take_if(|_| is_new).map(|_| value)
    }

    #[inline(never)]
    pub(super) fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Forced<'a, T, E>> {
        let this = self.project();
        let Some(lazy) = this.lazy.take() else {
            polled_after_completion();
        };
        let mut caller = ClearOnDrop(this.caller.as_pin_mut());
        if caller.0.is_none() && !lazy.join(caller.0.as_mut(), this.location, CallerKind::Task) {
            return Poll::Ready(Ok(lazy.slot.get_done()));
        }
        let polled = lazy.poll_attempt(caller.get(), waker, *this.call);
        if polled.is_pending() {
            caller.keep();
            *this.lazy = Some(lazy);
        } else {
            // Before returning: Rust leaks a return value if a local's destructor panics.
            drop(caller);
        }
        polled.map_ok(|()| lazy.slot.get_done())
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
            call,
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
        let parker = &mut Parker::new(Site::of::<T>(at), timeout);
        let mut caller = pin!(None);
        self.join(caller.as_mut(), at, CallerKind::Thread);
        let polled = match caller.as_mut().as_pin_mut() {
            Some(it) => it.block_on(parker, |it, waker| self.poll_attempt(it, waker, call)),
            None => Poll::Ready(Ok(())),
        };
        // Before returning, as in `poll`.
        caller.set(None);
        in_time(polled.map_ok(|()| self.slot.get_done()))
    }
}
