//! The races on one entry of a map.

#![cfg(feature = "map")]

use std::future::{pending, ready};
use std::sync::Arc;
use std::task::Poll;

use futures::FutureExt;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
use once_async::{OnceAsync, OnceMap, SingleFlight};

use crate::support::By::{self, Future, Thread};
use crate::support::{
    Data, Task, block_on, bounded, bounded_outcomes, exhaustive, models, outcomes, race, yield_once,
};

type Map = OnceMap<u8, u32>;

models! {
    removal_as_a_waiter_starts_its_own_load => removal_as_a_waiter_starts_its_load(false),
    removal_as_a_waiter_starts_a_resumable_load => removal_as_a_waiter_starts_its_load(true),
    first_use_by_two_threads => loads_once(Thread),
    first_use_by_a_thread_and_a_future => loads_once(Future),
    thread_arrives_as_the_last_caller_leaves => arrives_as_the_last_leaves(Thread),
    future_arrives_as_the_last_caller_leaves => arrives_as_the_last_leaves(Future),
    removal_during_a_threads_load => removal_during_a_load(Thread),
    removal_during_a_futures_load => removal_during_a_load(Future),
    error_during_a_threads_join => error_during_a_join(Thread),
    error_during_a_futures_join => error_during_a_join(Future),
}

fn load(by: By, map: &Map, init: impl FnOnce() -> u32) -> u32 {
    match by {
        Thread => map.get_or_init_blocking(&0, init),
        Future => block_on(map.get_or_init(&0, async { init() })),
    }
}

/// A map that has made its shards, so that a model is only about the entry.
fn used() -> Map {
    Map::from_iter([(1, 0)])
}

fn loads_once(by: By) {
    bounded(5, move || {
        let (map, loads) = (Map::new(), Data::new());
        let call = |by| load(by, &map, || loads.increment());
        assert_eq!(race(|| call(Thread), || call(by)), (1, 1));
        assert_eq!(map.get(&0), Some(1));
    });
}

/// Had the newcomer joined an attempt that was then taken out of the map, its value would be lost.
fn arrives_as_the_last_leaves(by: By) {
    let model = move || {
        let map = used();
        let leaver = Task::pending(map.get_or_init(&0, pending()));
        assert_eq!(race(|| drop(leaver), || load(by, &map, || 1)).1, 1);
        assert_eq!(map.get(&0), Some(1));
    };
    match by {
        // A thread polls twice before it parks. Each further preemption nearly triples the executions.
        Thread => bounded(10, model),
        Future => exhaustive(model),
    }
}

fn removal_during_a_load(by: By) {
    let seen = outcomes(move || {
        let map = used();
        let (loaded, removed) = race(|| load(by, &map, || 1), || map.remove(&0));
        assert_eq!(loaded, 1);
        (removed, map.get(&0))
    });
    // The removal came during the load, before it, or after it.
    assert_eq!(seen, [(None, None), (None, Some(1)), (Some(1), None)]);
}

/// A removal spares an attempt that is between two loads, and so may race with the start of the next.
fn removal_as_a_waiter_starts_its_load(is_resumable: bool) {
    let seen = bounded_outcomes(4, move || {
        let (map, source) = (used(), Arc::new(AtomicU32::new(1)));
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let same = Arc::clone(&source);
        let read = async move {
            let value = same.load(Relaxed);
            yield_once().await;
            value
        };
        let waiter = Task::pending(match is_resumable {
            true => map.get_or_init_resumable(&0, read).left_future(),
            false => map.get_or_init(&0, read).right_future(),
        });
        drop(holder);
        let update = || {
            source.store(2, Relaxed);
            map.remove(&0);
        };
        race(|| waiter.run(), update);
        map.get(&0)
    });
    assert_eq!(seen, [None, Some(2)]);
}

fn error_during_a_join(by: By) {
    let model = move || {
        let map = used();
        let holder = Task::pending(map.get_or_try_init(&0, async {
            yield_once().await;
            Err(())
        }));
        let join = || match by {
            Thread => map.get_or_try_init_blocking(&0, || Ok(2)),
            Future => block_on(map.get_or_try_init(&0, ready(Ok(2)))),
        };
        let (error, joined) = race(|| holder.finish().unwrap_err(), join);
        assert_eq!(map.get(&0), joined.clone().ok());
        joined.map_err(|shared| Arc::ptr_eq(&shared, &error))
    };
    let seen = match by {
        Thread => bounded_outcomes(6, model),
        // It takes over a quarter of an hour without a bound.
        Future => bounded_outcomes(8, model),
    };
    assert_eq!(seen, [Ok(2), Err(true)]);
}

#[test]
fn a_call_after_a_removal_never_gets_the_error_of_a_load_from_before() {
    bounded(3, || {
        let map = used();
        let holder = Task::pending(map.get_or_try_init_resumable(&0, async {
            yield_once().await;
            Err(())
        }));
        let remove_and_call = || {
            map.remove(&0);
            block_on(map.get_or_try_init(&0, ready(Ok::<_, ()>(2))))
        };
        assert_eq!(race(remove_and_call, || holder.run()).0, Ok(2));
    });
}

#[test]
fn a_future_that_cannot_return_the_error_loads_its_own_value() {
    exhaustive(|| {
        let map = used();
        let holder = Task::pending(map.get_or_try_init(&0, async {
            yield_once().await;
            Err(())
        }));
        let (failed, loaded) = race(|| holder.finish(), || load(Future, &map, || 2));
        assert_eq!((failed.is_err(), loaded, map.get(&0)), (true, 2, Some(2)));
    });
}

/// Both keys are in one shard, so the second may be given the attempt that the first has just used.
#[test]
fn a_key_never_waits_for_the_load_of_another() {
    exhaustive(|| {
        let map = used();
        let at_once = || Task::new(map.get_or_init(&2, ready(2))).poll();
        let loaded = race(|| load(Future, &map, || 1), at_once);
        assert_eq!(loaded, (1, Poll::Ready(2)));
    });
}

#[test]
fn an_insertion_during_a_cancellation_is_not_overwritten() {
    let seen = outcomes(|| {
        let map = used();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let waiter = Task::pending(map.get_or_init(&0, ready(1)));
        let take_over = || {
            drop(holder);
            waiter.finish()
        };
        let (value, _) = race(take_over, || map.insert(0, 2));
        assert_eq!(map.get(&0), Some(2));
        value
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn two_callers_refresh_a_stale_value_once() {
    bounded(5, || {
        let (map, loads) = (Map::from_iter([(0, 0)]), Data::new());
        let refresh = || {
            let removed = map.remove_if(&0, |&value| value == 0);
            (removed, load(Thread, &map, || loads.increment()))
        };
        let ((first, a), (second, b)) = race(refresh, refresh);
        assert_eq!((first.xor(second), a, b), (Some(0), 1, 1));
    });
}

#[test]
fn remove_if_shows_a_value_of_a_key_that_always_has_one() {
    exhaustive(|| {
        let map = Map::from_iter([(0, 0)]);
        let look = || {
            let mut shown = None;
            map.remove_if(&0, |&value| shown.replace(value).is_some());
            shown
        };
        let (shown, _) = race(look, || map.insert(0, 1));
        assert!(shown.is_some());
        assert_eq!(map.get(&0), Some(1));
    });
}

#[test]
fn retain_sees_an_entry_that_another_predicate_keeps() {
    exhaustive(|| {
        let map = Map::from_iter([(0, 0)]);
        race(|| map.retain(|_, _| false), || map.remove_if(&0, |_| false));
        assert_eq!(map.len(), 0);
    });
}

#[test]
fn remove_matching_returns_an_entry_that_a_predicate_is_looking_at() {
    exhaustive(|| {
        let map = Map::from_iter([(0, 0)]);
        let look = || map.remove_if(&0, |_| false);
        assert_eq!(race(look, || map.remove_matching(|_, _| true)).1, [(0, 0)]);
    });
}

#[test]
fn a_thread_that_waits_for_a_turn_hears_of_a_cancellation() {
    bounded(6, || {
        let map = used();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let _idle = Task::pending(map.get_or_init(&0, pending()));
        let thread = || map.get_or_try_init_blocking(&0, || Ok::<_, ()>(1));
        assert_eq!(race(thread, || drop(holder)).0, Ok(1));
    });
}

/// The thread is inside a cell's initializer, and is owed an error when the key's next load waits for that cell.
#[test]
fn a_thread_that_has_yet_to_wake_up_is_on_no_cycle() {
    bounded(3, || {
        let (map, cell) = (used(), OnceAsync::new());
        let (has_joined, joined) = loom::sync::mpsc::channel();
        let has_joined = std::sync::Mutex::new(has_joined);
        let starter = Task::pending(map.get_or_try_init_resumable(&0, async move {
            yield_once().await;
            has_joined.lock().unwrap().send(()).unwrap();
            yield_once().await;
            Err(())
        }));
        let wait_in_the_cell = || {
            cell.get_or_init_blocking(|| {
                map.get_or_try_init_blocking(&0, || Ok(0)) == Err(Arc::new(()))
            })
        };
        let load_again = || {
            joined.recv().unwrap();
            starter.run().unwrap_err();
            load(Thread, &map, || u32::from(*cell.wait_blocking()))
        };
        assert_eq!(race(wait_in_the_cell, load_again), (&true, 1));
    });
}

#[test]
fn single_flights_take_turns_or_share() {
    bounded(5, || {
        let (flights, runs) = (SingleFlight::new(), Data::new());
        let results = race(
            || flights.run_blocking(&0, || runs.increment()),
            || block_on(flights.run(&0, async { runs.increment() })),
        );
        assert!(matches!(results, (1, 1) | (1, 2) | (2, 1)));
        assert_eq!(runs.get(), results.0.max(results.1));
    });
}

/// Wakes itself once, and counts its polls and its drop in `steps`.
fn resumable(steps: &Arc<Data>) -> impl std::future::Future<Output = u32> + Send + use<> {
    struct Steps(Arc<Data>);

    impl Drop for Steps {
        fn drop(&mut self) {
            self.0.increment();
        }
    }

    let steps = Steps(Arc::clone(steps));
    async move {
        steps.0.increment();
        yield_once().await;
        steps.0.increment();
        1
    }
}

models! {
    thread_joins_a_resumable_load_as_its_last_caller_leaves => joins_as_the_last_leaves(Thread),
    future_joins_a_resumable_load_as_its_last_caller_leaves => joins_as_the_last_leaves(Future),
}

/// The newcomer finishes the load, or starts its own once that has been dropped.
fn joins_as_the_last_leaves(by: By) {
    let seen = bounded_outcomes(6, move || {
        let (map, steps) = (used(), Arc::new(Data::new()));
        let leaver = Task::pending(map.get_or_init_resumable(&0, resumable(&steps)));
        let (_, value) = race(|| drop(leaver), || load(by, &map, || steps.increment()));
        assert_eq!((map.get(&0), steps.get()), (Some(value), 3));
        value
    });
    assert_eq!(seen, [1, 3]);
}

#[test]
fn two_last_callers_leave_a_resumable_load_together() {
    exhaustive(|| {
        let (map, steps) = (used(), Arc::new(Data::new()));

        let first = Task::pending(map.get_or_init_resumable(&0, pending()));
        let second = Task::pending(map.get_or_init_resumable(&0, resumable(&steps)));
        race(|| drop(first), || drop(second));
        assert_eq!(
            map.remove_matching(|&key, _| key == 0 && steps.increment() > 0),
            []
        );
        assert_eq!(steps.get(), 1, "the attempt is still listed");
    });
}

#[test]
fn detach_during_a_resumable_load() {
    let seen = outcomes(|| {
        let (map, steps) = (used(), Arc::new(Data::new()));
        let caller = Task::pending(map.get_or_init_resumable(&0, resumable(&steps)));
        let (value, old) = race(|| caller.finish(), || map.insert(0, 2));
        assert_eq!((value, map.get(&0)), (1, Some(2)));
        old
    });
    assert_eq!(seen, [None, Some(1)]);
}

#[test]
fn thread_takes_a_resumable_load_over_from_a_task() {
    bounded(4, || {
        let (map, steps) = (used(), Arc::new(Data::new()));
        let task = Task::pending(map.get_or_init_resumable(&0, resumable(&steps)));
        let thread = || map.get_or_try_init_blocking(&0, || Err(()));
        assert_eq!(race(|| task.finish(), thread), (1, Ok(1)));
        assert_eq!(steps.get(), 3);
    });
}

/// The starter is idle after one poll, so the task must be woken with the load.
#[test]
fn a_task_that_joins_as_a_resumable_load_starts_takes_it_over() {
    let seen = bounded_outcomes(4, || {
        let (map, steps) = (used(), Arc::new(Data::new()));
        let start = || {
            let mut starter = Task::new(map.get_or_init_resumable(&0, resumable(&steps)));
            _ = starter.poll();
            starter
        };
        race(start, || load(Future, &map, || 2)).1
    });
    assert_eq!(seen, [1, 2]);
}

/// The waiter has met a resumable load, so it does not give the gate a waker that it has already.
#[test]
fn a_task_that_keeps_its_waker_hears_of_each_failure() {
    bounded(3, || {
        let (map, reply) = (used(), futures::channel::oneshot::channel::<()>());
        let load = async { reply.1.await.map(|()| 1) };
        let starter = Task::pending(map.get_or_try_init_resumable(&0, load));
        let waiter = Task::pending(map.get_or_init(&0, ready(2)));
        let fail_twice = || {
            drop(reply.0);
            assert!(starter.finish().is_err());
            _ = Task::new(map.get_or_init(&0, pending())).poll();
        };
        assert_eq!(race(|| waiter.finish(), fail_twice).0, 2);
    });
}

#[test]
fn a_task_that_leaves_as_a_resumable_load_starts_is_not_touched_again() {
    bounded(4, || {
        let map = used();
        let start = || Task::pending(map.get_or_init_resumable(&0, pending()));
        let come_and_go = || drop(Task::pending(map.get_or_init(&0, pending())));
        let (starter, ()) = race(start, come_and_go);
        drop(starter);
        assert_eq!(load(Future, &map, || 1), 1);
    });
}

#[test]
fn a_newcomer_starts_no_load_on_an_attempt_that_was_detached_as_it_joined() {
    bounded(4, || {
        let map = used();
        let holder = Task::pending(map.get_or_init(&0, pending()));
        let detach = || {
            map.insert(0, 2);
            drop(holder);
        };
        assert_eq!(race(detach, || load(Future, &map, || 1)).1, 2);
    });
}
