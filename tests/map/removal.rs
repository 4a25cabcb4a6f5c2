//! Changing a key while it is being loaded or looked at.

use std::future::{pending, ready};

use crate::Map;
use crate::common::{Task, later, no_hang, run_woken};

#[test]
fn a_detached_attempt_serves_its_callers_and_is_not_stored() {
    type Detach = fn(&Map) -> Option<u8>;
    let ways: [(Detach, Option<u8>); 3] = [
        (|map| map.insert("a".to_owned(), 9), Some(9)),
        (|map| map.remove("a"), None),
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
