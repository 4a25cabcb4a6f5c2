//! `iter`, `contains_key` and `get_or_insert`, none of which waits.

use std::future::{pending, ready};
use std::sync::{Arc, Barrier};
use std::thread;

use once_async::OnceMap;

use crate::Map;
use crate::allocator::allocations;
use crate::common::{Counter, Latch, OnDrop, Task, fail, no_hang, panic_of, size};

const KEYS: usize = size(1_000, 20);
const SHARDS: usize = 32;

fn numbers(count: usize) -> OnceMap<usize, usize> {
    OnceMap::from_iter((0..count).map(|key| (key, key)))
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

#[test]
fn looking_at_an_unused_map_allocates_nothing() {
    let map = Map::<u8>::new();
    let count = allocations(|| {
        assert_eq!(map.iter().next(), None);
        assert!(!map.contains_key("key"));
    });
    assert_eq!(count, 0);
}

#[test]
fn a_running_load_is_not_listed_until_it_ends() {
    let (map, go) = (Map::new(), Latch::default());
    let mut loading = Task::pending(map.get_or_init("key", go.then(1)));
    assert_eq!((map.contains_key("key"), map.iter().count()), (false, 0));
    go.open();
    loading.ready();
    assert!(map.contains_key("key") && !map.contains_key("other"));
    assert_eq!(Vec::from_iter(map.iter()), [("key".to_owned(), 1)]);
}

#[test]
fn contains_key_clones_nothing() {
    let map = Map::from_iter([("key".to_owned(), "on the heap".to_owned())]);
    assert_eq!(allocations(|| assert!(map.contains_key("key"))), 0);
}

#[test]
fn iter_makes_a_few_allocations_for_each_shard() {
    const ENTRIES: usize = size(10_000, 200);
    let map = numbers(ENTRIES);
    let count = allocations(|| assert_eq!(map.iter().count(), ENTRIES));
    assert!(count <= 3 * SHARDS, "{count} allocations");
}

/// The loop makes every table grow and shrink, and takes every lock.
#[test]
fn the_loop_may_change_the_map_and_lasting_entries_come_once() {
    no_hang(|| {
        let map = numbers(KEYS);
        let mut seen = Vec::new();
        for (key, value) in map.iter() {
            seen.push(key);
            if key < KEYS {
                assert_eq!(value, key);
                for extra in 1..=4 {
                    map.insert(key + extra * KEYS, 0);
                }
                // An entry that is stored again after its turn must not come a second time.
                map.remove(&key);
                map.insert(key, key);
            }
            if seen.len() % (KEYS / 2) == 0 {
                map.remove_matching(|&key, _| key >= KEYS);
            }
        }
        seen.sort();
        assert!(seen.windows(2).all(|pair| pair[0] != pair[1]));
        assert_eq!(seen[..KEYS], Vec::from_iter(0..KEYS));
    });
}

#[test]
fn entries_that_a_predicate_is_looking_at_are_still_there() {
    no_hang(|| {
        let map = numbers(size(100, 5));
        let all = sorted(map.iter());
        map.retain(|&key, &value| {
            assert_eq!(sorted(map.iter()), all);
            assert!(map.contains_key(&key));
            assert_eq!(map.get_or_insert(key, value + 1), value);
            true
        });
    });
}

#[test]
fn every_key_comes_once_while_another_thread_refreshes_and_retains() {
    no_hang(|| {
        let map = numbers(KEYS);
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for _ in 0..size(10, 1) {
                    for key in 0..KEYS {
                        let load = |_| Ok::<_, ()>(key + 1);
                        _ = map.get_or_try_refresh_blocking(&key, |_| true, load);
                    }
                    map.retain(|_, _| true);
                }
            });
            while !writer.is_finished() {
                let keys = sorted(map.iter().map(|(key, _)| key));
                assert_eq!(keys, Vec::from_iter(0..KEYS));
            }
        });
    });
}

#[test]
fn a_panic_in_clone_loses_no_entry() {
    #[derive(Debug)]
    struct Fragile;
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            fail("clone")
        }
    }
    no_hang(|| {
        let map = OnceMap::<_, _>::from_iter([(1, Fragile)]);
        assert_eq!(panic_of(|| map.iter().count()), "clone");
        assert_eq!(panic_of(|| map.get_or_insert(1, Fragile)), "clone");
        assert_eq!(panic_of(|| map.get_or_insert(2, Fragile)), "clone");
        assert!(map.contains_key(&1));
        assert_eq!(map.drain_blocking().len(), 1);
    });
}

#[test]
fn get_or_insert_detaches_a_load_if_it_stores() {
    let (map, go) = (Map::new(), Latch::default());
    let mut loading = Task::pending(map.get_or_init("key", go.then(1)));
    let mut waiter = Task::pending(map.get_or_init("key", ready(2)));
    assert_eq!(map.get_or_insert("key".to_owned(), 9), 9);
    go.open();
    assert_eq!((loading.ready(), waiter.ready()), (1, 1));
    assert_eq!(map.get("key"), Some(9));
}

#[test]
fn a_waiter_gets_the_inserted_value_if_the_detached_load_is_cancelled() {
    let map = Map::new();
    let loading = Task::pending(map.get_or_init("key", pending()));
    let mut waiter = Task::pending(map.get_or_init("key", ready(2)));
    assert_eq!(map.get_or_insert("key".to_owned(), 9), 9);
    drop(loading);
    assert!(waiter.is_woken());
    assert_eq!(waiter.ready(), 9);
}

#[test]
fn racing_callers_of_get_or_insert_agree() {
    no_hang(|| {
        let (map, start) = (&OnceMap::new(), &Barrier::new(3));
        let insert_all = move |own: u8| {
            start.wait();
            Vec::from_iter((0..KEYS).map(|key| (key, map.get_or_insert(key, own))))
        };
        let returned = thread::scope(|scope| {
            let threads = [0, 1, 2].map(|own| scope.spawn(move || insert_all(own)));
            threads.map(|thread| thread.join().unwrap())
        });
        for entries in returned {
            assert_eq!(entries, sorted(map.iter()));
        }
    });
}

#[test]
fn the_destructor_of_an_unused_value_may_use_the_map() {
    type Value = Option<Arc<OnDrop<fn()>>>;
    static MAP: Map<Value> = Map::new();
    static DROPS: Counter = Counter::new();
    no_hang(|| {
        let on_drop: fn() = || {
            MAP.remove("key");
            DROPS.bump();
        };
        MAP.insert("key".to_owned(), None);
        let stored = MAP.get_or_insert("key".to_owned(), Some(Arc::new(OnDrop(on_drop))));
        assert_eq!((stored.is_none(), DROPS.get()), (true, 1));
    });
}
