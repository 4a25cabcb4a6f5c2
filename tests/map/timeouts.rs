//! A thread that bounds its wait for a refresh or a drain.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::task::Poll;
use std::thread;
use std::time::{Duration, Instant};

use once_async::OnceMap;

use crate::common::{Latch, Task, later, no_hang, spawn_parked};

type Pools = OnceMap<u8, u8>;
type Loaded = Result<u8, &'static str>;

const BRIEF: Duration = Duration::from_millis(20);
const HOUR: Duration = Duration::from_secs(3_600);

fn is_old(value: &u8) -> bool {
    *value == 10
}

fn never_called(_: Option<u8>) -> Loaded {
    panic!("this caller must not load");
}

#[test]
fn a_refresh_gives_up_on_another_callers_load_and_leaves_that_running() {
    no_hang(|| {
        let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
        let mut other =
            Task::pending(map.get_or_try_refresh(&1, is_old, |_| go.then(Loaded::Ok(11))));
        for timeout in [Duration::ZERO, BRIEF] {
            let began = Instant::now();
            let refreshed =
                map.get_or_try_refresh_blocking_timeout(&1, timeout, is_old, never_called);
            assert!(refreshed.is_none() && began.elapsed() >= timeout);
        }
        let fresh = map.get_or_try_refresh_blocking_timeout(&1, HOUR, |_| false, never_called);
        assert_eq!(fresh, Some(Ok(10)));
        go.open();
        assert_eq!(other.ready(), Ok(11));
    });
}

#[test]
fn a_refresh_that_is_in_time_gets_the_value_or_the_error() {
    for loaded in [Loaded::Ok(11), Err("503")] {
        no_hang(move || {
            let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
            let _idle = Task::pending(map.get_or_try_refresh(&1, is_old, |_| go.then(loaded)));
            let refresh =
                || map.get_or_try_refresh_blocking_timeout(&1, HOUR, is_old, never_called);
            thread::scope(|scope| {
                // The load cannot end before the thread has joined it, as nobody else polls it.
                let thread = spawn_parked(scope, refresh);
                go.open();
                assert_eq!(thread.join().unwrap(), Some(loaded.map_err(Arc::new)));
            });
        });
    }
}

#[test]
fn the_timeout_does_not_bound_the_callers_own_load() {
    let map = Pools::from_iter([(1, 10)]);
    let next = |old: Option<u8>| Loaded::Ok(old.unwrap() + 1);
    let refreshed = map.get_or_try_refresh_blocking_timeout(&1, Duration::ZERO, is_old, next);
    assert_eq!((refreshed, map.get(&1)), (Some(Ok(11)), Some(11)));
}

#[test]
fn a_drain_that_times_out_has_taken_nothing() {
    no_hang(|| {
        let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
        let mut opening = Task::pending(map.get_or_init(&2, go.then(20)));
        for timeout in [Duration::ZERO, BRIEF] {
            let began = Instant::now();
            assert!(map.drain_blocking_timeout(timeout).is_none() && began.elapsed() >= timeout);
            assert_eq!(map.get(&1), Some(10));
        }
        go.open();
        assert_eq!(opening.ready(), 20);
        assert_eq!(map.drain_blocking_timeout(Duration::ZERO).unwrap().len(), 2);
    });
}

#[test]
fn a_drain_that_is_in_time_finishes_the_resumable_loads() {
    no_hang(|| {
        let map = Pools::new();
        let _idle =
            Task::pending(map.get_or_init_resumable(&1, async { later(later(10).await).await }));
        assert_eq!(map.drain_blocking_timeout(HOUR), Some(vec![(1, 10)]));
    });
}

/// Each load ends well within the timeout once the drain waits for it, and together they take far longer.
#[test]
#[cfg_attr(miri, ignore = "takes real time")]
fn a_drain_has_one_timeout_for_all_its_keys() {
    no_hang(|| {
        let (map, keys) = (Pools::new(), Vec::from_iter(0..=u8::MAX));
        let start = |key| Task::pending(map.get_or_init(key, pending()));
        let _loading = Vec::from_iter(keys.iter().map(start));
        // It waits for them in the reverse of the order in which they are shown.
        let mut shown = Vec::new();
        map.remove_matching(|&key, _| {
            shown.push(key);
            false
        });
        let has_returned = once_async::Once::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                for key in shown.iter().rev() {
                    has_returned.wait_blocking_timeout(BRIEF);
                    map.remove(key);
                }
            });
            let drained = map.drain_blocking_timeout(10 * BRIEF);
            has_returned.call_once_blocking(|| ());
            assert_eq!(drained, None);
        });
    });
}

#[test]
fn a_timeout_ends_a_drain_of_loads_that_never_sleep() {
    no_hang(|| {
        let busy = || {
            poll_fn(|cx| {
                cx.waker().wake_by_ref();
                Poll::Pending
            })
        };
        let map = Pools::new();
        let _idle = [&1, &2].map(|key| Task::pending(map.get_or_init_resumable(key, busy())));
        assert_eq!(map.drain_blocking_timeout(BRIEF), None);
    });
}
