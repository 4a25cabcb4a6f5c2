//! What `remove_matching` does about an entry that a predicate is looking at.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use once_async::OnceMap;

use crate::common::{Latch, no_hang, size};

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
