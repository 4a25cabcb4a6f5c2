//! A refresh against another, and against changes to its key.

#![cfg(feature = "map")]

use std::future::ready;
use std::sync::Mutex;
use std::time::Duration;

use once_async::OnceMap;

use crate::support::By::{self, Future, Thread};
use crate::support::{Data, Task, block_on, bounded, bounded_outcomes, models, race, yield_once};

type Map = OnceMap<u8, u32>;

const STALE: u32 = 0;

models! {
    two_threads_refresh_once => refreshes_once(Thread, Thread),
    two_futures_refresh_once => refreshes_once(Future, Future),
    a_thread_and_a_future_refresh_once => refreshes_once(Thread, Future),
    insertion_against_a_threads_refresh => insertion_against_a_refresh(Thread),
    insertion_against_a_futures_refresh => insertion_against_a_refresh(Future),
    removal_against_a_threads_refresh => removal_against_a_refresh(Thread),
    removal_against_a_futures_refresh => removal_against_a_refresh(Future),
}

fn refresh(by: By, map: &Map, load: impl FnOnce(Option<u32>) -> u32) -> u32 {
    let is_stale = |value: &u32| *value == STALE;
    let load = |old| Ok::<_, ()>(load(old));
    let result = match by {
        Thread => map.get_or_try_refresh_blocking(&0, is_stale, load),
        Future => block_on(map.get_or_try_refresh(&0, is_stale, |old| ready(load(old)))),
    };
    result.unwrap()
}

fn refreshes_once(first: By, second: By) {
    bounded(4, move || {
        let (map, loads) = (Map::from_iter([(0, STALE)]), Data::new());
        let load = |old| {
            assert_eq!(old, Some(STALE));
            loads.increment()
        };
        let values = race(
            || refresh(first, &map, load),
            || refresh(second, &map, load),
        );
        assert_eq!((values, map.get(&0), loads.get()), ((1, 1), Some(1), 1));
    });
}

fn insertion_against_a_refresh(by: By) {
    let seen = bounded_outcomes(6, move || {
        let map = Map::from_iter([(0, STALE)]);
        let load = |old| {
            assert_eq!(old, Some(STALE));
            1
        };
        let outcome = race(|| refresh(by, &map, load), || map.insert(0, 2));
        assert_eq!(map.get(&0), Some(2));
        outcome
    });
    // The insertion came during the load, after it, or before it.
    assert_eq!(seen, [(1, Some(STALE)), (1, Some(1)), (2, Some(STALE))]);
}

fn removal_against_a_refresh(by: By) {
    let seen = bounded_outcomes(6, move || {
        let (map, given) = (Map::from_iter([(0, STALE)]), Mutex::new(None));
        let load = |old| {
            *given.lock().unwrap() = old;
            1
        };
        let (value, removed) = race(|| refresh(by, &map, load), || map.remove(&0));
        assert_eq!(value, 1);
        (given.into_inner().unwrap(), removed, map.get(&0))
    });
    // A load that was given the old value is never stored after that has been removed.
    let before_the_load = (None, Some(STALE), Some(1));
    let as_it_starts = (None, Some(STALE), None);
    let during_it = (Some(STALE), Some(STALE), None);
    let after_it = (Some(STALE), Some(1), None);
    for outcome in [before_the_load, during_it, after_it] {
        assert!(seen.contains(&outcome));
    }
    for outcome in seen {
        assert!([before_the_load, as_it_starts, during_it, after_it].contains(&outcome));
    }
}

#[test]
fn a_reader_never_finds_the_key_empty() {
    let seen = bounded_outcomes(6, || {
        let map = Map::from_iter([(0, STALE)]);
        let load = |_| async {
            yield_once().await;
            Ok::<_, ()>(1)
        };
        let refresh = Task::pending(map.get_or_try_refresh(&0, |_| true, load));
        race(|| refresh.finish(), || map.get_or_init_blocking(&0, || 2)).1
    });
    assert_eq!(seen, [STALE, 1]);
}

models! {
    thread_takes_its_turn_after_an_unshared_error => after_an_unshared_error(Thread),
    future_takes_its_turn_after_an_unshared_error => after_an_unshared_error(Future),
}

fn after_an_unshared_error(by: By) {
    bounded(6, move || {
        let (map, loads) = (Map::from_iter([(0, STALE)]), Data::new());
        let is_stale = |value: &u32| *value == STALE;
        let fail = |_| async {
            yield_once().await;
            Err(loads.increment())
        };
        let first = Task::pending(map.get_or_try_refresh_unshared(&0, is_stale, fail));
        let load = |old| {
            assert_eq!(old, Some(STALE));
            Ok::<_, u32>(loads.increment())
        };
        let second = || match by {
            Thread => map.get_or_try_refresh_unshared_blocking(&0, is_stale, load),
            Future => {
                block_on(map.get_or_try_refresh_unshared(&0, is_stale, |old| ready(load(old))))
            }
        };
        assert_eq!(race(second, || first.finish()), (Ok(2), Err(1)));
    });
}

#[test]
fn a_timed_refresh_gets_the_value_or_gives_up() {
    let seen = bounded_outcomes(6, || {
        let map = Map::from_iter([(0, STALE)]);
        let is_stale = |value: &u32| *value == STALE;
        let load = |_| async {
            yield_once().await;
            Ok::<_, ()>(1)
        };
        let first = Task::pending(map.get_or_try_refresh_unshared(&0, is_stale, load));
        let limit = Duration::from_secs(1);
        let timed = || map.get_or_try_refresh_blocking_timeout(&0, limit, is_stale, |_| Err(()));
        race(timed, || first.finish()).0
    });
    assert_eq!(seen, [None, Some(Ok(1))]);
}
