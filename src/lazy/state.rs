//! What both lazy types hold: a value, and the attempt that new callers join.

use core::convert::Infallible;
use core::mem;
use core::task::Poll;
use std::sync::Arc;

use super::attempt::{Attempt, Claim, Pending};
use super::init::{Call, Init};
use super::task::{Driver, Task};
use crate::diagnosis::trace::Outcome;
use crate::gate::Slot;
use crate::sys::{Mutex, const_fn, unwind};

/// `Out` is what the initializer's future returns: `T`, or `Result<T, E>`.
pub(crate) struct Lazy<T, E, Out, F> {
    pub(super) slot: Slot<T>,
    current: Mutex<Option<Current<E, Out>>>,
    init: Init<F, Out>,
}

pub(crate) trait IntoResult<T, E> {
    fn into_result(self) -> Result<T, E>;
}

impl<T> IntoResult<T, Infallible> for T {
    fn into_result(self) -> Result<T, Infallible> {
        Ok(self)
    }
}

impl<T, E> IntoResult<T, E> for Result<T, E> {
    fn into_result(self) -> Self {
        self
    }
}

/// The attempt that a new caller joins.
struct Current<E, Out> {
    attempt: Arc<Attempt<E>>,
    /// `None` while someone is polling or dropping it.
    task: Option<Task<Out>>,
    aborted: bool,
}

pub(super) enum Joined<'a, T, E> {
    Value(&'a T),
    Attempt(Arc<Attempt<E>>),
}

/// What the claim's holder finds in place of its attempt's task.
enum Lookup<Out> {
    Found(Task<Out>),
    /// `abort_attempt` is dropping it, and will interrupt.
    BeingAborted,
    /// `abort_attempt` has dropped it, but could not get the claim to complete the gate.
    Aborted,
}

impl<T, E, Out, F> Lazy<T, E, Out, F> {
    const_fn! {
        pub(super) const fn new(slot: Slot<T>, init: Init<F, Out>) -> Self {
            Self { slot, current: Mutex::new(None), init }
        }
    }

    pub(super) fn take(&mut self) -> Option<T> {
        // First, so that a panic in the attempt's destructor loses no value.
        self.abort_attempt();
        self.slot.take()
    }

    pub(super) fn abort_attempt(&self) {
        let taken = self.current.with(|current| {
            let current = current.as_mut()?;
            current.aborted = true;
            Some((Arc::clone(&current.attempt), current.task.take()?))
        });
        if let Some((attempt, task)) = taken {
            drop(Ending::new(self, &attempt, task, attempt.interrupt()));
        }
    }

    pub(super) fn join(&self) -> Joined<'_, T, E> {
        self.current.with(|current| {
            // A successful attempt stores its value before it stops being current.
            if let Some(value) = self.slot.get() {
                return Joined::Value(value);
            }
            let current = current.get_or_insert_with(|| {
                let attempt = Arc::new(Attempt::new());
                Current {
                    task: Some(Task::new(Arc::clone(&attempt.gate))),
                    attempt,
                    aborted: false,
                }
            });
            Joined::Attempt(Arc::clone(&current.attempt))
        })
    }

    /// Polls the attempt once. Returns `None` if it is over.
    pub(super) fn drive<'a>(
        &self,
        attempt: &'a Arc<Attempt<E>>,
        claim: Claim,
        driver: Driver<'_>,
        call: Call<F, Out>,
    ) -> Option<Pending<'a>>
    where
        Out: IntoResult<T, E>,
    {
        attempt.alarm.reset();
        let task = match self.take_task(attempt) {
            Lookup::Found(task) => task,
            Lookup::BeingAborted => return Some(Pending::new(&attempt.alarm, claim)),
            // Dropping the claim wakes the other callers, to find the same.
            Lookup::Aborted => return None,
        };

        let mut ending = Ending::new(self, attempt, task, Some(claim));
        let task = ending.task.as_mut().expect("just stored");
        let site = driver.site;
        let polled = task.poll(&attempt.waker, driver, || self.init.start(call, site));
        match polled.map(IntoResult::into_result) {
            Poll::Pending => return ending.suspend(),
            Poll::Ready(Ok(value)) => {
                task.report.set(Outcome::Succeeded);
                // Attempts do not overlap, and none starts after a success.
                self.slot.fill(value);
            }
            Poll::Ready(Err(error)) => attempt.set_error(error),
        }
        None
    }

    fn take_task(&self, attempt: &Arc<Attempt<E>>) -> Lookup<Out> {
        self.current.with(|current| match current {
            Some(current) if Arc::ptr_eq(&current.attempt, attempt) => {
                let task = current.task.take();
                task.map_or(Lookup::BeingAborted, Lookup::Found)
            }
            _ => Lookup::Aborted,
        })
    }

    /// For an attempt that is over. `None` if it panicked or was aborted.
    #[inline]
    pub(super) fn result_of(&self, attempt: &Attempt<E>) -> Option<Result<&T, Arc<E>>> {
        match attempt.error() {
            Some(error) => Some(Err(error)),
            None => self.slot.get().map(Ok),
        }
    }
}

/// A task that has been taken from its lazy. Dropping this ends the attempt: the future goes first,
/// so that attempts never overlap; then new callers stop joining; then those who joined are woken.
struct Ending<'lazy, 'a, E, Out> {
    current: &'lazy Mutex<Option<Current<E, Out>>>,
    attempt: &'a Attempt<E>,
    /// `None` once it has been put back.
    task: Option<Task<Out>>,
    claim: Option<Claim>,
}

impl<'lazy, 'a, E, Out> Ending<'lazy, 'a, E, Out> {
    fn new<T, F>(
        lazy: &'lazy Lazy<T, E, Out, F>,
        attempt: &'a Attempt<E>,
        task: Task<Out>,
        claim: Option<Claim>,
    ) -> Self {
        Self {
            current: &lazy.current,
            attempt,
            task: Some(task),
            claim,
        }
    }

    /// Puts the task back, unless it was aborted while it was being polled.
    fn suspend(mut self) -> Option<Pending<'a>> {
        self.current.with(|current| {
            let current = current.as_mut().filter(|current| !current.aborted)?;
            current.task = self.task.take();
            Some(Pending::new(&self.attempt.alarm, self.claim.take()?))
        })
    }
}

impl<E, Out> Drop for Ending<'_, '_, E, Out> {
    fn drop(&mut self) {
        let Some(task) = &mut self.task else { return };
        let wake_callers = || {
            drop(self.current.with(mem::take));
            if let Some(claim) = self.claim.take().or_else(|| self.attempt.interrupt()) {
                claim.complete();
            }
        };
        unwind::both(|| task.drop_future(), wake_callers);
    }
}
