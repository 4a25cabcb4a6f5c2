//! What `remove_matching` and a drain do about an entry that a predicate is looking at.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use once_async::OnceMap;

use crate::common::{Latch, OnDrop, ThreadStatus, no_hang, size, spawn_parked};

type Pools = OnceMap<u8, u8>;
type Removal = fn(&Pools) -> Vec<(u8, u8)>;

const HOUR: Duration = Duration::from_secs(3_600);

const DRAINS: [Removal; 3] = [
    |map| block_on(map.drain()),
    |map| map.drain_blocking(),
    |map| map.drain_blocking_timeout(HOUR).unwrap(),
];

#[test]
#[cfg_attr(miri, ignore = "takes real time")]
fn it_waits_for_a_slow_predicate_on_another_thread_and_returns_the_entry() {
    no_hang(|| {
        let map = &OnceMap::<u8, u8>::from_iter([(1, 10)]);
        let is_looking = &Latch::default();
        let (removing, removal_ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                map.retain(|_, _| {
                    is_looking.open();
                    // Only time can show that the removal does not give up.
                    _ = removal_ended.recv_timeout(Duration::from_secs(3));
                    true
                });
            });
            is_looking.block();
            let removed = map.remove_matching(|_, _| true);
            drop(removing);
            assert_eq!(removed, [(1, 10)]);
        });
        assert!(map.is_empty());
    });
}

#[test]
fn it_does_not_wait_for_the_predicate_that_calls_it() {
    no_hang(|| {
        let began = Instant::now();
        // Many rounds, so that even a short wait in each adds up to more than any delay.
        for _ in 0..size(100, 1) {
            let map = OnceMap::<u8, u8>::from_iter([(1, 10)]);
            map.retain(|_, _| {
                map.remove_matching(|_, _| true);
                true
            });
            assert!(map.is_empty());
            let took = began.elapsed();
            assert!(
                cfg!(miri) || took < Duration::from_secs(5),
                "the calls took {took:?}"
            );
        }
    });
}

/// Runs `call` while a `remove_if` on another thread looks at key 1, which it does until `until` returns.
fn beside_a_predicate<R>(map: &Pools, until: impl FnOnce() + Send, call: impl FnOnce() -> R) -> R {
    let is_looking = Latch::default();
    thread::scope(|scope| {
        scope.spawn(|| {
            map.remove_if(&1, |_| {
                is_looking.open();
                until();
                false
            })
        });
        is_looking.block();
        call()
    })
}

#[test]
fn a_destructor_that_retain_runs_waits_for_the_predicates_of_another_map() {
    let matching: Removal = |map| map.remove_matching(|_, _| true);
    for remove in DRAINS.into_iter().chain([matching]) {
        no_hang(move || {
            let (pools, is_closing) = (Pools::from_iter([(1, 10)]), Latch::default());
            let this_thread = ThreadStatus::of_this_thread();
            let until_it_waits = || {
                is_closing.block();
                this_thread.wait_until_asleep();
            };
            let mut closed = Vec::new();
            beside_a_predicate(&pools, until_it_waits, || {
                let tenants = OnceMap::new();
                let close = OnDrop(|| {
                    is_closing.open();
                    closed = remove(&pools);
                });
                tenants.insert(0, Arc::new(close));
                tenants.retain(|_, _| false);
            });
            assert_eq!(closed, [(1, 10)]);
        });
    }
}

#[test]
fn a_drain_inside_a_predicate_leaves_the_entry_that_another_is_looking_at() {
    for drain in DRAINS {
        no_hang(move || {
            let (pools, has_drained) = (Pools::from_iter([(1, 10), (2, 20)]), Latch::default());
            let mut closed = Vec::new();
            let drain_in_a_predicate = || {
                Pools::from_iter([(0, 0)]).retain(|_, _| {
                    closed = drain(&pools);
                    true
                });
                has_drained.open();
            };
            beside_a_predicate(&pools, || has_drained.block(), drain_in_a_predicate);
            assert_eq!((closed, drain(&pools)), (vec![(2, 20)], vec![(1, 10)]));
        });
    }
}

#[test]
fn and_the_entry_that_its_own_is_looking_at() {
    for drain in DRAINS {
        no_hang(move || {
            let pools = OnceMap::from_iter((0..size(200, 5) as u8).map(|key| (key, key)));
            let (entries, mut shown) = (pools.len(), Vec::new());
            pools.retain(|&key, &value| {
                shown.push((key, value));
                assert_eq!(drain(&pools).len(), entries - 1);
                true
            });
            assert_eq!((shown.len(), drain(&pools)), (1, shown));
        });
    }
}

#[test]
fn a_timeout_bounds_the_wait_for_a_predicate_and_takes_nothing() {
    no_hang(|| {
        let pools = OnceMap::from_iter((0..size(200, 5) as u8).map(|key| (key, key)));
        let (entries, has_timed_out) = (pools.len(), Latch::default());
        let time_out = || {
            let drained = [0, 5].map(|ms| pools.drain_blocking_timeout(Duration::from_millis(ms)));
            has_timed_out.open();
            drained
        };
        let drained = beside_a_predicate(&pools, || has_timed_out.block(), time_out);
        assert_eq!((drained, pools.len()), ([None, None], entries));
    });
}

#[test]
fn a_timed_drain_ends_when_the_predicate_has() {
    no_hang(|| {
        let pools = Pools::from_iter([(1, 10)]);
        thread::scope(|scope| {
            let mut drain = None;
            pools.retain(|_, _| {
                drain = Some(spawn_parked(scope, || pools.drain_blocking_timeout(HOUR)));
                true
            });
            assert_eq!(drain.unwrap().join().unwrap(), Some(vec![(1, 10)]));
        });
    });
}
