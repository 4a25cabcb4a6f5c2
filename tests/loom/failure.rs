//! A failed attempt releases the cell, wakes its waiters, and shows them what it wrote.

use std::future::pending;
use std::time::Duration;

use once_async::OnceAsync;

use crate::support::By::{self, Future, Thread};
use crate::support::{
    Data, Task, block_on, bounded, exhaustive, models, outcomes, planned_panic, race, survive,
};
use Failure::{AsyncError, AsyncPanic, Cancellation, Error, Panic};

#[derive(Clone, Copy)]
enum Failure {
    Error,
    AsyncError,
    Panic,
    AsyncPanic,
    Cancellation,
}

/// Writes when its initializer is dropped, which must be before the cell is released.
struct WritesOnDrop<'a>(&'a Data);

impl Drop for WritesOnDrop<'_> {
    fn drop(&mut self) {
        self.0.increment();
    }
}

impl Failure {
    /// If this wins the cell, it increments `data` and fails.
    fn attempt(self, cell: &OnceAsync<u32>, data: &Data) {
        let error = || Err(data.increment());
        let panic = || {
            let _guard = WritesOnDrop(data);
            planned_panic()
        };
        match self {
            Error => _ = cell.get_or_try_init_blocking(error),
            AsyncError => _ = block_on(cell.get_or_try_init(async { error() })),
            Panic => _ = survive(|| Thread.init(cell, panic)),
            AsyncPanic => _ = survive(|| Future.init(cell, panic)),
            Cancellation => {
                let stall = async {
                    let _guard = WritesOnDrop(data);
                    pending().await
                };
                _ = Task::new(cell.get_or_init(stall)).poll();
            }
        }
    }
}

models! {
    error_wakes_thread => next_attempt(Error, Thread),
    error_wakes_future => next_attempt(Error, Future),
    async_error_wakes_thread => next_attempt(AsyncError, Thread),
    async_error_wakes_future => next_attempt(AsyncError, Future),
    panic_wakes_thread => next_attempt(Panic, Thread),
    panic_wakes_future => next_attempt(Panic, Future),
    async_panic_wakes_thread => next_attempt(AsyncPanic, Thread),
    async_panic_wakes_future => next_attempt(AsyncPanic, Future),
    cancellation_wakes_thread => next_attempt(Cancellation, Thread),
    cancellation_wakes_future => next_attempt(Cancellation, Future),
    thread_observer_outlasts_a_failure => outlasts(Thread),
    future_observer_outlasts_a_failure => outlasts(Future),
}

fn next_attempt(failure: Failure, waiter: By) {
    let attempts = outcomes(move || {
        let (cell, data) = (OnceAsync::new(), Data::new());
        let succeed = || waiter.init(&cell, || data.increment());
        race(|| failure.attempt(&cell, &data), succeed).1
    });
    assert_eq!(attempts, [1, 2]);
}

fn outlasts(observer: By) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let holder = Task::pending(cell.get_or_init(pending()));
        let fail_then_succeed = || {
            drop(holder);
            cell.set(1)
        };
        assert_eq!(race(fail_then_succeed, || observer.wait(&cell)).1, 1);
    });
}

#[test]
fn timed_contender_expires_during_a_failure() {
    let seen = outcomes(|| {
        let cell = OnceAsync::new();
        let holder = Task::pending(cell.get_or_init(pending()));
        let waiter = Task::pending(cell.get_or_init(async { 2 }));
        let timed = || (cell.get_or_init_blocking_timeout(Duration::from_secs(1), || 1)).copied();
        let (_, seen) = race(|| drop(holder), timed);
        (seen, *waiter.finish())
    });
    assert_eq!(seen, [(None, 2), (Some(1), 1)]);
}

#[test]
fn failure_with_a_thread_and_a_future_waiting() {
    bounded(3, || {
        let (cell, data) = (OnceAsync::new(), Data::new());
        let holder = Task::pending(cell.get_or_init(pending()));
        let contend = |by: By| by.init(&cell, || data.increment());
        let waiters = || race(|| contend(Thread), || contend(Future));
        assert_eq!(race(|| drop(holder), waiters).1, (1, 1));
    });
}

#[test]
fn two_failures_and_a_success() {
    bounded(2, || {
        let (cell, data) = (OnceAsync::new(), Data::new());
        let fail = |failure: Failure| failure.attempt(&cell, &data);
        let failures = || race(|| fail(Error), || fail(Cancellation));
        let (value, _) = race(|| Future.init(&cell, || data.increment()), failures);
        assert_eq!(value, data.get());
    });
}
