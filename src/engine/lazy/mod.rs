//! The engine of both lazy types: a cell that owns its attempt, which any caller may poll.

mod attempt;
mod callers;

use core::convert::Infallible;
use core::mem;
use core::pin::{Pin, pin};
use core::task::{Context, Poll};
use std::boxed::Box;
use std::sync::Arc;

use crate::diagnosis::trace::{self, Outcome, Report};
use crate::diagnosis::{Running, Waiting, in_frame};
use crate::gate::{self, Slot, Turn};
use crate::site::Site;
use crate::sys::runtime::{self, Home};
use crate::sys::{Mutex, const_fn, unwind};
use attempt::{Attempt, Claim, Membership, Pending};
pub(crate) use callers::Forcer;

/// The default initializer, which a static can name.
pub(crate) type BoxedInit<Out> = fn() -> Pin<Box<dyn Future<Output = Out> + Send>>;

/// `Out` is what the initializer's future returns: `T`, or `Result<T, E>`.
pub(crate) struct Lazy<T, E, Out, F> {
    pub(crate) slot: Slot<T>,
    current: Mutex<Option<Current<E, Out>>>,
    init: F,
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

#[inline]
pub(crate) fn never_fails<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

/// The attempt that a new caller joins.
struct Current<E, Out> {
    attempt: Arc<Attempt<E>>,
    /// `None` while someone is polling or dropping it.
    task: Option<Task<Out>>,
    aborted: bool,
}

struct Task<Out> {
    /// `None` until the first poll.
    future: Option<Pin<Box<dyn Future<Output = Out> + Send>>>,
    home: Home,
    /// Dropping a task that has started cancels it, unless this is told otherwise.
    report: Report,
}

impl<Out> Task<Out> {
    /// Destructors may need the runtime too, as a pooled connection's does to spawn its return.
    fn drop_future(&mut self) {
        if let Some(future) = self.future.take() {
            self.home.enter(|| drop(future));
        }
    }
}

impl<Out> Drop for Task<Out> {
    fn drop(&mut self) {
        self.drop_future();
    }
}

enum Joined<'a, T, E> {
    Value(&'a T),
    Attempt(Membership<E>),
}

impl<T, E, Out, F> Lazy<T, E, Out, F> {
    const_fn! {
        pub(crate) const fn new(init: F) -> Self {
            Self { slot: Slot::new(), current: Mutex::new(None), init }
        }
    }

    pub(crate) fn abort_attempt(&self) {
        let taken = self.current.with(|current| {
            let current = current.as_mut()?;
            current.aborted = true;
            Some((Arc::clone(&current.attempt), current.task.take()?))
        });
        if let Some((attempt, task)) = taken {
            drop(Ending::new(self, &attempt, task, attempt.interrupt()));
        }
    }

    fn join(&self, site: Site) -> Joined<'_, T, E> {
        self.current.with(|current| {
            // A successful attempt stores its value before it stops being current.
            if let Some(value) = self.slot.get() {
                return Joined::Value(value);
            }
            let current = current.get_or_insert_with(|| Current {
                attempt: Arc::new(Attempt::new()),
                task: Some(Task {
                    future: None,
                    home: Home::default(),
                    report: Report::new(site, Outcome::Suspended),
                }),
                aborted: false,
            });
            Joined::Attempt(Membership::new(&current.attempt))
        })
    }
}

impl<T, E, Out, F, Fut> Lazy<T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    /// Polls the attempt once. Returns `None` if it is over, and its gate done.
    fn drive<'a>(
        &self,
        member: &'a mut Membership<E>,
        claim: Claim,
        driver: Option<Waiting<'_>>,
        site: Site,
    ) -> Option<Pending<'a>> {
        member.has_polled = true;
        let attempt = &member.attempt;
        attempt.alarm.reset();
        let task = self.current.with(|current| {
            let current = current.as_mut();
            let current = current.filter(|current| Arc::ptr_eq(&current.attempt, attempt))?;
            Some(current.task.take())
        });
        let task = match task {
            Some(Some(task)) => task,
            // `abort_attempt` is dropping the task, and will interrupt.
            Some(None) => return Some(Pending::new(&attempt.alarm, claim)),
            // It has done so, and left the rest to the claim's next holder.
            None => {
                claim.complete();
                return None;
            }
        };

        let mut ending = Ending::new(self, attempt, task, Some(claim));
        let task = ending.task.as_mut().expect("just stored");
        task.report.set(Outcome::Failed);
        let waker = &attempt.waker;
        let polled = in_frame(&attempt.gate, Running::Driven { waker, driver }, || {
            task.home.enter(|| {
                let future = task.future.get_or_insert_with(|| {
                    trace::started(site);
                    Box::pin((self.init)())
                });
                let cx = &mut Context::from_waker(waker);
                match driver {
                    Some(Waiting::Future(_)) => future.as_mut().poll(cx),
                    _ => pin!(runtime::without_budget(future)).poll(cx),
                }
            })
        });
        match polled.map(IntoResult::into_result) {
            Poll::Ready(Ok(value)) => {
                task.report.set(Outcome::Succeeded);
                let Some(Turn::Claimed(claim)) = gate::Claim::try_take(&&self.slot) else {
                    unreachable!("attempts do not overlap, and none starts after a success");
                };
                claim.publish(value);
            }
            Poll::Ready(Err(error)) => attempt.error.with(|shared| *shared = Some(Arc::new(error))),
            Poll::Pending => {
                task.report.set(Outcome::Cancelled);
                return ending.suspend();
            }
        }
        None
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
        let drop_future = || in_frame(&self.attempt.gate, Running::Called, || task.drop_future());
        let wake_callers = || {
            drop(self.current.with(mem::take));
            if let Some(claim) = self.claim.take().or_else(|| self.attempt.interrupt()) {
                claim.complete();
            }
        };
        unwind::both(drop_future, wake_callers);
    }
}
