//! What both lazy types hold: a value, and the attempt that callers join until there is one.

use core::convert::Infallible;
use core::mem;
use core::ops::ControlFlow::{self, Break, Continue};
use core::pin::Pin;
use core::task::{Poll, Waker};

use super::init::{Call, Init};
use crate::attempt::{Event, Joined, SharedAttempt};
use crate::gate::{Offer, Slot};
use crate::sys::{Arc, Mutex, const_fn};

pub(super) type SharedError<E> = std::sync::Arc<E>;
pub(super) type Forced<'a, T, E> = Result<&'a T, SharedError<E>>;
/// It passes no value on, as its callers find that in the lazy.
pub(super) type LazyAttempt<Out, E> = SharedAttempt<Out, (), SharedError<E>>;
type Busy<'a, Out, E> = crate::attempt::Busy<'a, Out, (), SharedError<E>>;

/// `Out` is what the initializer's future returns: `T`, or `Result<T, E>`.
pub(crate) struct Lazy<T, E, Out, F> {
    pub(super) slot: Slot<T>,
    attempt: Current<Out, E>,
    init: Init<F, Out>,
}

/// `None` before the first call, and after a success.
struct Current<Out, E>(Mutex<Option<Arc<LazyAttempt<Out, E>>>>);

impl<Out, E> Current<Out, E> {
    fn abort(&self) {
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

    pub(super) fn take(&mut self) -> Option<T> {
        // First, so that a panic in the future's destructor loses no value.
        self.abort_attempt();
        self.slot.take()
    }

    pub(super) fn abort_attempt(&self) {
        self.attempt.abort();
    }

    /// Returns `None` if the lazy has its value.
    pub(super) fn join(&self) -> Option<Arc<LazyAttempt<Out, E>>> {
        let new = || Arc::new(LazyAttempt::new());
        self.attempt.0.with(|attempt| {
            // A success stores its value before it lets go of the attempt.
            let is_needed = self.slot.get().is_none();
            is_needed.then(|| Arc::clone(attempt.get_or_insert_with(new)))
        })
    }
}

impl<T, E, Out: IntoResult<T, E>, F> Lazy<T, E, Out, F> {
    /// Waits for a value or an error, and polls the attempt's future once if it needs that.
    #[inline]
    pub(super) fn poll_attempt(
        &self,
        attempt: &LazyAttempt<Out, E>,
        mut joined: Pin<&mut Joined<SharedError<E>>>,
        waker: &Waker,
        call: Call<F, Out>,
    ) -> Poll<Forced<'_, T, E>> {
        match self.next_poll(attempt, joined.as_mut(), waker, call) {
            Break(polled) => polled,
            Continue(mut busy) => match joined.poll_future(&mut busy, waker) {
                Poll::Pending => Poll::Pending,
                Poll::Ready(output) => Poll::Ready(self.finish(&mut busy, output)),
            },
        }
    }

    /// Out of line, as is `finish`, to keep the stack small while attempts poll each other.
    #[inline(never)]
    fn next_poll<'a>(
        &self,
        attempt: &'a LazyAttempt<Out, E>,
        mut joined: Pin<&mut Joined<SharedError<E>>>,
        waker: &Waker,
        call: Call<F, Out>,
    ) -> ControlFlow<Poll<Forced<'_, T, E>>, Busy<'a, Out, E>> {
        let make = |site| self.init.start(call, site);
        match joined.as_mut().poll(attempt, waker) {
            Poll::Pending => Break(Poll::Pending),
            Poll::Ready(Event::Done) => Break(Poll::Ready(Ok(self.slot.get_done()))),
            Poll::Ready(Event::Failed(error)) => Break(Poll::Ready(Err(error))),
            Poll::Ready(Event::Turn) => Continue(joined.start(attempt, Offer::None, make)),
            Poll::Ready(Event::Woken(busy)) => Continue(busy),
        }
    }

    #[inline(never)]
    fn finish(&self, busy: &mut Busy<'_, Out, E>, output: Out) -> Forced<'_, T, E> {
        match output.into_result() {
            Ok(value) => {
                // Futures do not overlap, and none starts after a success.
                let value = self.slot.fill(value);
                drop(self.attempt.0.with(mem::take));
                busy.succeed();
                Ok(value)
            }
            Err(error) => {
                let error = SharedError::new(error);
                busy.fail(&error);
                Err(error)
            }
        }
    }
}
