//! What both lazy types hold: a value, and the attempt that callers join until there is one.

use core::convert::Infallible;
use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};

use super::init::{Call, Init};
use crate::attempt::{Event, Joined, SharedAttempt};
use crate::diagnosis::Site;
use crate::gate::{Offer, Slot};
use crate::sys::{Arc, CallerKind, Mutex, const_fn};

type SharedError<E> = std::sync::Arc<E>;
pub(super) type Forced<'a, T, E> = Result<&'a T, SharedError<E>>;
/// It passes no value on, as its callers find that in the lazy.
type LazyAttempt<Out, E> = SharedAttempt<Out, (), SharedError<E>>;
pub(super) type LazyCaller<Out, E> = Joined<Arc<LazyAttempt<Out, E>>, SharedError<E>>;

/// `Out` is what the initializer's future returns: `T`, or `Result<T, E>`.
pub(crate) struct Lazy<T, E, Out, F> {
    pub(super) slot: Slot<T>,
    pub(super) attempt: Current<Out, E>,
    init: Init<F, Out>,
}

/// `None` before the first call, and after a success.
pub(super) struct Current<Out, E>(Mutex<Option<Arc<LazyAttempt<Out, E>>>>);

impl<Out, E> Current<Out, E> {
    pub(super) fn abort(&self) {
        if let Some(attempt) = self.0.with(|attempt| attempt.clone()) {
            drop(attempt.abort());
        }
    }
}

/// A leaked caller keeps the attempt, but not its future.
impl<Out, E> Drop for Current<Out, E> {
    fn drop(&mut self) {
        self.abort();
    }
}

pub(crate) trait IntoResult<T, E> {
    const CAN_FAIL: bool;

    fn into_result(self) -> Result<T, E>;
}

impl<T> IntoResult<T, Infallible> for T {
    const CAN_FAIL: bool = false;

    fn into_result(self) -> Result<T, Infallible> {
        Ok(self)
    }
}

impl<T, E> IntoResult<T, E> for Result<T, E> {
    const CAN_FAIL: bool = true;

    fn into_result(self) -> Self {
        self
    }
}

impl<T, E, Out, F> Lazy<T, E, Out, F> {
    const_fn! {
        pub(super) const fn new(slot: Slot<T>, init: Init<F, Out>) -> Self {
            Self { slot, attempt: Current(Mutex::new(None)), init }
        }
    }
}

impl<T, E, Out: IntoResult<T, E>, F> Lazy<T, E, Out, F> {
    /// Sets `caller`, unless the lazy has its value. Returns whether it did.
    #[inline(never)]
    pub(super) fn join(
        &self,
        mut caller: Pin<&mut Option<LazyCaller<Out, E>>>,
        location: &'static Location<'static>,
        kind: CallerKind,
    ) -> bool {
        let new = || Arc::new(LazyAttempt::new());
        let attempt = self.attempt.0.with(|attempt| {
            // A success stores its value before it lets go of the attempt.
            let is_needed = self.slot.get().is_none();
            is_needed.then(|| Arc::clone(attempt.get_or_insert_with(new)))
        });
        let site = Site::of::<T>(location);
        caller.set(attempt.map(|attempt| Joined::new(attempt, site, kind, Out::CAN_FAIL)));
        caller.is_some()
    }

    /// Waits for a value or an error, and polls the attempt's future once if it needs that.
    pub(super) fn poll_attempt(
        &self,
        mut caller: Pin<&mut LazyCaller<Out, E>>,
        waker: &Waker,
        call: Call<F, Out>,
    ) -> Poll<Result<(), SharedError<E>>> {
        let make = |site| self.init.start(call, site);
        let mut future = match ready!(caller.as_mut().poll(waker)) {
            Event::Ended(ended) => return Poll::Ready(ended),
            Event::Turn => caller.as_mut().start(waker, Offer::None, make),
            Event::Woken(future) => future,
        };
        let polled = future.poll(caller.kind);
        caller.end_poll(polled, future, waker, |_, output| {
            // Futures do not overlap, and none starts after a success.
            self.slot.fill(output.into_result()?);
            drop(self.attempt.0.with(mem::take));
            Ok(())
        })
    }
}
