//! A drain against the end of a load.

#![cfg(feature = "map")]

use std::future::{pending, ready};
use std::time::Duration;

use once_async::OnceMap;

use crate::support::By::{self, Future, Thread};
use crate::support::{Task, block_on, bounded, bounded_outcomes, models, race, yield_once};

type Map = OnceMap<u8, u32>;

models! {
    thread_takes_the_value_of_a_load_that_ends => against_a_success(Thread),
    future_takes_the_value_of_a_load_that_ends => against_a_success(Future),
    thread_ends_with_a_load_that_is_cancelled => against_a_cancellation(Thread),
    future_ends_with_a_load_that_is_cancelled => against_a_cancellation(Future),
    thread_shares_the_polls_of_a_resumable_load => against_a_resumable_load(Thread),
    future_shares_the_polls_of_a_resumable_load => against_a_resumable_load(Future),
    thread_does_not_wait_for_a_caller_that_is_owed_an_error => against_a_shared_error(Thread),
    future_does_not_wait_for_a_caller_that_is_owed_an_error => against_a_shared_error(Future),
    thread_ends_with_an_idle_starters_load => against_the_start_of_a_resumable_load(Thread),
    future_ends_with_an_idle_starters_load => against_the_start_of_a_resumable_load(Future),
}

fn drain(by: By, map: &Map) -> Vec<(u8, u32)> {
    match by {
        Thread => map.drain_blocking(),
        Future => block_on(map.drain()),
    }
}

async fn later(value: u32) -> u32 {
    yield_once().await;
    value
}

fn against_a_success(by: By) {
    bounded(6, move || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_init(&0, later(1)));
        assert_eq!(race(|| drain(by, &map), || holder.finish()).0, [(0, 1)]);
        assert!(map.is_empty());
    });
}

fn against_a_cancellation(by: By) {
    bounded(6, move || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        assert_eq!(race(|| drain(by, &map), || drop(holder)).0, []);
    });
}

fn against_a_resumable_load(by: By) {
    bounded(4, move || {
        let map = Map::new();
        let starter = Task::pending(map.get_or_init_resumable(&0, later(1)));
        assert_eq!(race(|| drain(by, &map), || starter.finish()).0, [(0, 1)]);
    });
}

async fn fails_later() -> Result<u32, ()> {
    yield_once().await;
    Err(())
}

fn against_a_shared_error(by: By) {
    bounded(4, move || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_try_init(&0, fails_later()));
        let idle = Task::pending(map.get_or_try_init(&0, ready(Ok::<_, ()>(2))));
        assert_eq!(race(|| drain(by, &map), || holder.finish()).0, []);
        assert!(idle.finish().is_err());
    });
}

/// The starter is not polled again until the drain has ended.
fn against_the_start_of_a_resumable_load(by: By) {
    bounded(3, move || {
        let map = Map::from_iter([(0, 1)]);
        let start = || Task::pending(map.get_or_try_refresh(&0, |_| true, |_| fails_later()));
        let (drained, starter) = race(|| drain(by, &map), start);
        assert_eq!(drained, [(0, 1)]);
        assert!(starter.finish().is_err());
    });
}

/// The newcomer is owed the error, or else loads. A drain that comes next must know which.
#[test]
fn a_caller_that_joins_as_a_load_fails_is_waited_for_only_if_it_will_load() {
    let seen = bounded_outcomes(4, || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_try_init(&0, fails_later()));
        let join = || {
            let mut newcomer = Task::new(map.get_or_try_init(&0, pending::<Result<_, ()>>()));
            newcomer.poll().is_pending().then_some(newcomer)
        };
        let (mut newcomer, _) = race(join, || holder.finish());
        let has_drained = Task::new(map.drain()).poll().is_ready();
        let has_error = newcomer.as_mut().is_none_or(|it| it.poll().is_ready());
        assert_eq!(has_drained, has_error);
        has_error
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_timed_drain_takes_all_or_nothing_from_under_a_predicate() {
    let seen = bounded_outcomes(6, || {
        let map = Map::from_iter([(0, 1), (1, 2)]);
        let drain = || map.drain_blocking_timeout(Duration::from_secs(1));
        let (drained, _) = race(drain, || map.remove_if(&0, |_| false));
        (drained.map(|entries| entries.len()), map.len())
    });
    assert_eq!(seen, [(None, 2), (Some(2), 0)]);
}

#[test]
fn it_waits_for_the_load_that_a_waiter_starts() {
    bounded(4, || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let waiter = Task::pending(map.get_or_init(&0, ready(2)));
        let drain = Task::pending(map.drain());
        let take_over = || {
            drop(holder);
            waiter.finish()
        };
        assert_eq!(race(|| drain.finish(), take_over).0, [(0, 2)]);
    });
}

#[test]
fn it_ends_when_the_last_waiter_leaves_without_a_load() {
    bounded(6, || {
        let map = Map::new();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let waiter = Task::pending(map.get_or_init(&0, pending()));
        let drain = Task::pending(map.drain());
        drop(holder);
        assert_eq!(race(|| drain.finish(), || drop(waiter)).0, []);
    });
}

#[test]
fn it_keeps_a_resumable_load_unless_the_last_caller_has_dropped_that() {
    let seen = bounded_outcomes(6, || {
        let map = Map::new();
        let starter = Task::pending(map.get_or_init_resumable(&0, later(1)));
        let (drained, ()) = race(|| drain(Future, &map), || drop(starter));
        assert!(map.is_empty());
        drained
    });
    assert_eq!(seen, [vec![], vec![(0, 1)]]);
}
