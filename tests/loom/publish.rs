//! One initializer wins, and everyone sees what it wrote.

use std::time::Duration;

use once_async::{Once, OnceAsync, SetError};

use crate::support::By::{self, Future, Thread};
use crate::support::{Data, Task, block_on, bounded, exhaustive, models, outcomes, race};

models! {
    thread_against_thread => either_wins(Thread, Thread),
    future_against_future => either_wins(Future, Future),
    thread_against_future => either_wins(Thread, Future),
    set_against_thread => set_against(Thread),
    set_against_future => set_against(Future),
    thread_observes => observes(Thread),
    future_observes => observes(Future),
}

fn either_wins(first: By, second: By) {
    let winners = outcomes(move || {
        let (cell, runs) = (OnceAsync::new(), Data::new());
        let contend = |by: By, name| (by.init(&cell, || runs.increment() * name), runs.get());
        let (a, b) = race(|| contend(first, 1), || contend(second, 2));
        assert_eq!(a, b);
        a
    });
    assert_eq!(winners, [(1, 1), (2, 1)]);
}

fn set_against(by: By) {
    let seen = outcomes(move || {
        let cell = OnceAsync::new();
        match race(|| by.init(&cell, || 1), || cell.set(2)) {
            (2, Ok(())) => "set first",
            (1, Err(SetError::Initializing(2))) => "set during",
            (1, Err(SetError::AlreadyInitialized(2))) => "set after",
            other => panic!("{other:?}"),
        }
    });
    assert_eq!(seen.len(), 3);
}

fn observes(by: By) {
    exhaustive(move || {
        let (cell, data) = (OnceAsync::new(), Data::new());
        let observe = || (by.wait(&cell), data.get());
        assert_eq!(race(observe, || cell.set(data.increment())).0, (1, 1));
    });
}

#[test]
fn get_sees_nothing_or_everything() {
    let seen = outcomes(|| {
        let (cell, data) = (OnceAsync::new(), Data::new());
        let get = || cell.get().map(|&value| (value, data.get()));
        race(get, || Thread.init(&cell, || data.increment())).0
    });
    assert_eq!(seen, [None, Some((1, 1))]);
}

#[test]
fn once_orders_the_callers_own_data() {
    exhaustive(|| {
        let (once, data) = (Once::new(), Data::new());
        let run = || _ = data.increment();
        let thread = || {
            once.call_once_blocking(run);
            data.get()
        };
        let future = || {
            block_on(once.call_once(async { run() }));
            data.get()
        };
        assert_eq!(race(thread, future), (1, 1));
    });
}

#[test]
fn timed_wait_expires_during_the_wake() {
    let seen = outcomes(|| {
        let cell = OnceAsync::new();
        let observer = Task::pending(cell.wait());
        let timed = || cell.wait_blocking_timeout(Duration::from_secs(1)).copied();
        let (seen, _) = race(timed, || cell.set(1));
        assert_eq!(observer.finish(), &1);
        seen
    });
    assert_eq!(seen, [None, Some(1)]);
}

#[test]
fn timed_out_thread_does_not_strand_a_parked_one() {
    bounded(3, || {
        let cell = OnceAsync::new();
        let timed = || cell.wait_blocking_timeout(Duration::from_secs(1)).copied();
        let (value, _) = race(|| Thread.wait(&cell), || race(timed, || cell.set(1)));
        assert_eq!(value, 1);
    });
}

#[test]
fn one_wake_reaches_a_thread_and_a_future() {
    bounded(3, || {
        let cell = OnceAsync::new();
        let waiters = || race(|| Thread.wait(&cell), || Future.wait(&cell));
        assert_eq!(race(|| cell.set(1), waiters), (Ok(()), (1, 1)));
    });
}
