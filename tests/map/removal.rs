//! Changing a key while it is being loaded or looked at.

use std::future::{pending, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread;

use once_async::{OnceMap, SingleFlight};

use crate::Map;
use crate::common::{OnDrop, Task, fail, later, no_hang, panic_of, run_woken, size, spawn_parked};

#[test]
fn the_waiters_of_a_running_load_sleep_through_its_removal() {
    let map = Map::new();
    let _loading = Task::pending(map.get_or_init("a", pending()));
    let waiter = Task::asleep(map.get_or_try_init("a", pending::<Result<u8, ()>>()));
    map.remove("a");
    assert!(!waiter.is_woken());
}

#[test]
fn a_detached_attempt_serves_its_callers_and_is_not_stored() {
    type Detach = fn(&Map) -> Option<u8>;
    let ways: [(Detach, Option<u8>); 4] = [
        (|map| map.insert("a".to_owned(), 9), Some(9)),
        (|map| map.remove("a"), None),
        (
            |map| Some(map.remove_matching(|_, value| value.is_none()).pop()?.1),
            None,
        ),
        (
            |map| {
                map.clear();
                None
            },
            None,
        ),
    ];
    for (detach, stored) in ways {
        let map = Map::new();
        let calls = [1, 2].map(|value| Task::pending(map.get_or_init("a", later(value))));
        assert_eq!((map.get("a"), map.is_empty()), (None, true));
        assert_eq!(detach(&map), None);
        assert_eq!(run_woken(calls.into()).0, [1, 1]);
        assert_eq!(map.get("a"), stored);
    }
}

#[test]
fn the_waiters_of_a_detached_attempt_that_fails_return_to_the_map() {
    let map = Map::new();
    let holder = Task::pending(map.get_or_init("a", pending()));
    let waiters = (0..20).map(|_| Task::pending(map.get_or_init("a", ready(0))));
    let waiters = waiters.collect();
    map.insert("a".to_owned(), 9);
    drop(holder);
    assert_eq!(run_woken(waiters).0, [9; 20]);
}

#[test]
fn a_loop_that_removes_the_key_after_each_failure_starves_nobody() {
    let removals: [fn(&Map); 3] = [
        |map| _ = map.remove("a"),
        |map| _ = map.remove_matching(|_, _| true),
        Map::clear,
    ];
    for remove in removals {
        let map = Map::new();
        let mut retry = Task::pending(map.get_or_init("a", pending()));
        let mut waiter = Task::pending(map.get_or_init("a", ready(1)));
        for expected in [Poll::Pending, Poll::Ready(1)] {
            drop(retry);
            remove(&map);
            retry = Task::pending(map.get_or_init("a", pending()));
            assert_eq!(waiter.poll(), expected);
        }
        assert_eq!(map.get("a"), Some(1));
    }
}

#[test]
fn a_loop_that_forgets_the_key_after_each_failure_starves_nobody() {
    let flights = SingleFlight::<u8, u8>::new();
    let mut retry = Task::pending(flights.run(&0, pending()));
    let mut waiter = Task::pending(flights.run(&0, ready(1)));
    for expected in [Poll::Pending, Poll::Ready(1)] {
        drop(retry);
        flights.forget(&0);
        retry = Task::pending(flights.run(&0, pending()));
        assert_eq!(waiter.poll(), expected);
    }
}

#[test]
fn a_predicate_leaves_a_running_attempt_alone() {
    let map = Map::new();
    let mut holder = Task::pending(map.get_or_init("a", later(1)));
    assert_eq!(map.remove_if("a", |_| unreachable!()), None);
    map.retain(|_, _| unreachable!());
    assert_eq!((holder.ready(), map.get("a")), (1, Some(1)));
}

#[test]
fn only_the_very_value_that_was_shown_is_removed() {
    no_hang(|| {
        let map = Map::from_iter([("a".to_owned(), 1)]);
        let replace_with_an_equal = || assert_eq!(map.insert("a".to_owned(), 1), Some(1));
        let is_stale = |_: &u8| {
            replace_with_an_equal();
            true
        };
        assert_eq!(map.remove_if("a", is_stale), None);
        map.retain(|_, value| !is_stale(value));
        assert_eq!(map.get("a"), Some(1));
    });
}

#[test]
fn a_value_stays_in_the_map_while_it_is_shown() {
    no_hang(|| {
        let map = Map::from_iter([("a".to_owned(), 1)]);
        let outer = map.remove_if("a", |_| {
            assert_eq!((map.get_or_init_blocking("a", || 0), map.len()), (1, 1));
            assert_eq!(map.remove_if("a", |_| false), None);
            assert_eq!(map.remove_if("a", |_| true), Some(1));
            true
        });
        assert_eq!((outer, map.len()), (None, 0));
    });
}

#[test]
fn retain_sees_each_entry_although_other_predicates_look_at_it_first() {
    const KEYS: usize = size(200, 40);
    let others: [fn(&OnceMap<usize, ()>); 2] = [
        |map| map.retain(|_, _| true),
        |map| (0..KEYS).for_each(|key| _ = map.remove_if(&key, |_| false)),
    ];
    for look_at_all in others {
        let map = OnceMap::from_iter((0..KEYS).map(|key| (key, ())));
        map.retain(|_, _| {
            look_at_all(&map);
            false
        });
        assert_eq!(map.len(), 0);
    }
}

#[test]
fn retain_drops_a_rejected_value_before_it_shows_the_next() {
    const KEYS: usize = size(200, 40);
    let alive = Arc::new(());
    let map = OnceMap::<_, _>::from_iter((0..KEYS).map(|key| (key, Arc::clone(&alive))));
    let mut rejected = 0;
    map.retain(|_, _| {
        assert_eq!(Arc::strong_count(&alive) - 1, KEYS - rejected);
        rejected += 1;
        false
    });
    assert_eq!(rejected, KEYS);
}

#[test]
fn a_predicates_panic_reaches_a_caller_that_is_already_unwinding() {
    let map = Map::from_iter([("a".to_owned(), 1)]);
    let mut have_panicked = Vec::new();
    panic_of(|| {
        let _in_a_destructor = OnDrop(|| {
            let calls: [&dyn Fn(); 2] = [&|| map.retain(|_, _| fail("keep")), &|| {
                map.remove_if("a", |_| fail("is_stale"));
            }];
            have_panicked.extend(calls.map(|call| catch_unwind(AssertUnwindSafe(call)).is_err()));
        });
        fail("outer");
    });
    assert_eq!((have_panicked, map.len()), (vec![true, true], 1));
}

#[test]
fn a_waiter_behind_idle_ones_is_woken_when_no_next_caller_can_reach_it() {
    for detach_first in [false, true] {
        let map = Map::new();
        let call = || Task::pending(map.get_or_init("a", later(1)));
        let mut waiters = Vec::from_iter((0..22).map(|_| call()));
        waiters.remove(0);
        assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
        let failing = waiters.remove(0);
        if detach_first {
            map.insert("a".to_owned(), 9);
        }
        drop(failing);
        let active = waiters.remove(5);
        if !detach_first {
            assert!(!active.is_woken());
            map.insert("a".to_owned(), 9);
        }
        assert_eq!(run_woken(vec![active]).0, [9]);
    }
}

#[test]
fn remove_matching_sees_values_and_loads_and_spares_the_rest() {
    let map = OnceMap::<_, _>::from_iter([(1, 10), (2, 20)]);
    let loads = [&3, &4].map(|key| Task::pending(map.get_or_init(key, later(key * 10))));
    let mut seen = Vec::new();
    let removed = map.remove_matching(|&key, value| {
        seen.push((key, value.copied()));
        key % 2 == 1
    });
    seen.sort();
    assert_eq!(seen, [(1, Some(10)), (2, Some(20)), (3, None), (4, None)]);
    assert_eq!(removed, [(1, 10)]);
    assert_eq!(run_woken(loads.into()).0, [30, 40]);
    assert_eq!(
        [1, 2, 3, 4].map(|key| map.get(&key)),
        [None, Some(20), None, Some(40)]
    );
}

#[test]
fn a_panic_in_matches_loses_only_what_was_chosen_and_drops_that_outside_the_lock() {
    const KEYS: usize = size(200, 8);
    type Value = Arc<OnDrop<fn()>>;
    static MAP: OnceMap<usize, Value> = OnceMap::new();
    no_hang(|| {
        (0..KEYS).for_each(|key| _ = MAP.insert(key, Arc::new(OnDrop(|| _ = MAP.len()))));
        let mut chosen = Vec::new();
        let matches = |&key: &usize, _: Option<&_>| {
            if chosen.len() == KEYS / 2 {
                fail("matches");
            }
            chosen.push(key);
            true
        };
        assert_eq!(panic_of(|| MAP.remove_matching(matches)), "matches");
        assert!((0..KEYS).all(|key| MAP.get(&key).is_none() == chosen.contains(&key)));
    });
}

#[test]
fn remove_matching_returns_entries_that_a_retain_is_going_through() {
    no_hang(|| {
        let map = OnceMap::<_, _>::from_iter((0..size(200, 8)).map(|key| (key, key)));
        let (look, is_looking) = mpsc::channel();
        let (go_on, may_go_on) = mpsc::channel::<()>();
        let keep = move |_: &_, _: &_| {
            _ = look.send(());
            may_go_on.recv().is_err()
        };
        thread::scope(|scope| {
            scope.spawn(|| map.retain(keep));
            is_looking.recv().unwrap();
            let removal = spawn_parked(scope, || map.remove_matching(|_, _| true));
            drop(go_on);
            assert_eq!(removal.join().unwrap().len(), size(200, 8));
        });
        assert!(map.is_empty());
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn remove_matching_inside_a_predicate_leaves_out_only_the_entry_that_is_lent() {
    no_hang(|| {
        let map = OnceMap::<_, _>::from_iter([(1, 10), (2, 20)]);
        map.remove_if(&1, |_| {
            assert_eq!(map.remove_matching(|_, _| true), [(2, 20)]);
            false
        });
        assert!(map.is_empty());
    });
}
