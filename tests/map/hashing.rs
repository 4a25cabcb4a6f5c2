//! The user's hasher.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::sync::mpsc;
use std::thread;

use once_async::{OnceMap, SingleFlight};

use crate::common::{Task, later, no_hang};

/// Some hashers have a faster `hash_one`, which need not agree with `build_hasher`.
struct OnlyHashOne;

impl BuildHasher for OnlyHashOne {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        panic!("`hash_one` should have been called")
    }

    fn hash_one<T: Hash>(&self, key: T) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(key)
    }
}

#[test]
fn a_static_can_have_a_hasher_and_its_hash_one_is_used() {
    static MAP: OnceMap<u8, u8, OnlyHashOne> = OnceMap::with_hasher(OnlyHashOne);
    static FLIGHTS: SingleFlight<u8, u8, OnlyHashOne> = SingleFlight::with_hasher(OnlyHashOne);
    assert_eq!(
        MAP.get_or_init_blocking(&1, || FLIGHTS.run_blocking(&1, || 2)),
        2
    );
    assert_eq!(MAP.get(&1), Some(2));
}

#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are `u64`")
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = key;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// `remove_matching` holds one lock while it shows a key, so the other key must be under another.
#[test]
fn an_identity_hasher_spreads_keys_over_the_locks() {
    for (first, second) in [(1_u64, 2), (1 << 60, 2 << 60)] {
        no_hang(move || {
            let map = OnceMap::with_hasher(BuildHasherDefault::<Identity>::new());
            map.insert(first, ());
            thread::scope(|scope| {
                map.remove_matching(|_, _| {
                    let (done, is_done) = mpsc::channel();
                    let map = &map;
                    scope.spawn(move || done.send(map.get(&second)));
                    is_done.recv().unwrap().is_some()
                });
            });
        });
    }
}

#[derive(Default)]
struct AlwaysZero;

impl Hasher for AlwaysZero {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

#[test]
fn keys_with_the_same_hash_do_not_share_a_load() {
    let map = OnceMap::with_hasher(BuildHasherDefault::<AlwaysZero>::new());
    let mut first = Task::pending(map.get_or_init(&1, later(10)));
    let mut second = Task::pending(map.get_or_init(&2, later(20)));
    assert_eq!((first.ready(), second.ready()), (10, 20));
}

#[test]
fn a_key_that_has_no_size_is_not_hashed() {
    #[derive(Clone, PartialEq, Eq)]
    struct Only;

    impl Hash for Only {
        fn hash<H: Hasher>(&self, _: &mut H) {
            panic!("there is nothing to hash");
        }
    }

    let map = OnceMap::new();
    assert_eq!(map.get_or_init_blocking(&Only, || 1), 1);
    assert_eq!(map.insert(Only, 2), Some(1));
    map.retain(|_, _| true);
    assert_eq!((map.len(), map.remove(&Only)), (1, Some(2)));
}
