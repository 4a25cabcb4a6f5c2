//! What a map allocates, and what it keeps.

use std::future::{pending, ready};

use once_async::{OnceMap, SingleFlight};

use crate::Map;
use crate::allocator::{allocations, bytes_kept};
use crate::common::{Task, later, size};

const KEYS: u64 = size(20_000, 40) as u64;
/// The shards, and the smallest tables that each keeps.
const FIXED_BYTES: isize = 40 << 10;

#[test]
fn a_hit_allocates_nothing() {
    let map = Map::from_iter([("key".to_owned(), 1)]);
    let mut task = Task::new(map.get_or_init("key", ready(0)));
    let count = allocations(|| {
        assert_eq!(map.get("key"), Some(1));
        assert_eq!(map.get_or_init_blocking("key", || 0), 1);
        assert_eq!(task.ready(), 1);
    });
    assert_eq!(count, 0);
}

#[test]
fn a_run_that_meets_no_other_reuses_the_last_ones_attempt() {
    let flights = SingleFlight::new();
    flights.run_blocking(&1, || 1);
    let count = allocations(|| assert_eq!(flights.run_blocking(&1, || 2), 2));
    assert_eq!(count, 0);
}

#[test]
fn keys_with_no_value_and_no_caller_leave_nothing() {
    let histories: [fn(&OnceMap<u64, u64>); 4] = [
        |map| (0..KEYS).for_each(|key| _ = map.get_or_try_init_blocking(&key, || Err(()))),
        |map| {
            let keys = Vec::from_iter(0..KEYS);
            let abandoned = |key| Task::pending(map.get_or_init(key, pending()));
            drop(Vec::from_iter(keys.iter().chain(&keys).map(abandoned)));
        },
        |map| {
            (0..KEYS).for_each(|key| _ = map.insert(key, key));
            (0..KEYS).for_each(|key| _ = map.remove(&key));
        },
        |map| {
            (0..KEYS).for_each(|key| _ = map.insert(key, key));
            map.retain(|_, _| false);
        },
    ];
    for history in histories {
        let map = OnceMap::new();
        let kept = bytes_kept(|| history(&map));
        assert!(kept < FIXED_BYTES, "{kept} bytes");
    }

    let flights = SingleFlight::new();
    let kept = bytes_kept(|| (0..KEYS).for_each(|key| flights.run_blocking(&key, || ())));
    assert!(kept < FIXED_BYTES, "{kept} bytes");
}

#[test]
fn a_map_whose_key_has_no_size_is_small() {
    let map = OnceMap::<(), u64>::new();
    let refresh = map.get_or_try_refresh(&(), |_| true, |_| ready(Ok::<_, ()>(1)));
    let kept = bytes_kept(|| assert_eq!(Task::new(refresh).ready(), Ok(1)));
    assert!(kept < 1 << 10, "{kept} bytes");
}

#[test]
fn a_crowd_that_has_left_a_load_leaves_nothing() {
    let map = OnceMap::<(), u64>::new();
    let kept = bytes_kept(|| {
        let mut loader = Task::pending(map.get_or_init(&(), later(1)));
        let waiter = |_| Task::pending(map.get_or_init(&(), pending()));
        drop(Vec::from_iter((0..KEYS).map(waiter)));
        assert_eq!(loader.ready(), 1);
    });
    assert!(kept < 1 << 10, "{kept} bytes");
}
