//! Waiting for the running loads, and then taking every value.

use std::future::{pending, ready};
use std::sync::Arc;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::future::{FusedFuture, join_all};
use once_async::OnceMap;
use tokio::time::{sleep, timeout};

use crate::allocator::bytes_kept;
use crate::common::{
    Counter, Latch, PollLimit, Task, fail, later, no_hang, panic_of, paused, run_woken, size,
    spawn_parked,
};

type Pools = OnceMap<u8, u8>;
type Loaded = Result<u8, &'static str>;

const SECOND: Duration = Duration::from_secs(1);

fn sorted<T: Ord>(mut entries: Vec<T>) -> Vec<T> {
    entries.sort();
    entries
}

/// The entries of a drain that must have been woken, and must be ready.
#[track_caller]
fn drained<F: Future<Output = Vec<(u8, u8)>>>(mut drain: Task<F>) -> Vec<(u8, u8)> {
    assert!(drain.is_woken());
    sorted(drain.ready())
}

#[test]
fn with_no_load_it_takes_everything_at_once_and_the_map_stays_usable() {
    let map = Pools::new();
    assert_eq!(Task::new(map.drain()).ready(), []);
    for _ in 0..2 {
        assert_eq!(map.get_or_init_blocking(&1, || 10), 10);
        assert_eq!(map.insert(2, 20), None);
        assert_eq!(sorted(Task::new(map.drain()).ready()), [(1, 10), (2, 20)]);
        assert_eq!(map.insert(3, 30), None);
        assert_eq!(map.drain_blocking(), [(3, 30)]);
        assert!(map.is_empty());
    }
}

#[test]
fn it_gets_a_connection_that_is_still_opening() {
    let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
    let mut opening = Task::pending(map.get_or_init(&2, go.then(20)));
    let drain = Task::asleep(map.drain());
    go.open();
    assert_eq!(opening.ready(), 20);
    assert_eq!(drained(drain), [(1, 10), (2, 20)]);
    assert!(map.is_empty());
}

#[test]
fn a_thread_gets_the_connections_that_a_task_and_a_thread_are_opening() {
    no_hang(|| {
        let (map, started, go) = (Pools::new(), Latch::default(), Latch::default());
        let mut opening = Task::pending(map.get_or_init(&1, go.then(10)));
        thread::scope(|scope| {
            scope.spawn(|| {
                map.get_or_init_blocking(&2, || {
                    started.open();
                    go.block();
                    20
                })
            });
            started.block();
            let drain = spawn_parked(scope, || map.drain_blocking());
            go.open();
            assert_eq!(opening.ready(), 10);
            assert_eq!(sorted(drain.join().unwrap()), [(1, 10), (2, 20)]);
        });
    });
}

#[test]
fn it_begins_at_its_first_poll_and_is_fused() {
    let (map, go) = (Pools::new(), Latch::default());
    let mut drain = Task::new(map.drain());
    let mut opening = Task::pending(map.get_or_init(&1, go.then(10)));
    assert!(drain.poll().is_pending() && !drain.future.is_terminated());
    go.open();
    opening.ready();
    assert_eq!(drain.ready(), [(1, 10)]);
    assert!(drain.future.is_terminated());
}

#[test]
fn it_takes_nothing_until_its_last_poll() {
    let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
    let mut opening = Task::pending(map.get_or_init(&2, go.then(20)));
    let (early, late) = (Task::asleep(map.drain()), Task::asleep(map.drain()));
    let wakes = Arc::clone(&early.wakes);
    drop(early);
    assert_eq!((map.get(&1), Arc::strong_count(&wakes)), (Some(10), 1));
    go.open();
    opening.ready();
    drop(late);
    assert_eq!(sorted(Vec::from_iter(map.iter())), [(1, 10), (2, 20)]);
}

#[test]
fn it_waits_for_a_refresh_and_takes_whichever_value_that_leaves() {
    for (loaded, left) in [(Loaded::Ok(11), 11), (Err("503"), 10)] {
        let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
        let mut refresh = Task::pending(map.get_or_try_refresh(&1, |_| true, |_| go.then(loaded)));
        let drain = Task::asleep(map.drain());
        go.open();
        assert_eq!(refresh.ready(), loaded.map_err(Arc::new));
        assert_eq!(drained(drain), [(1, left)]);
    }
}

#[test]
fn it_waits_for_the_loads_that_waiters_start_after_each_kind_of_failure() {
    let (map, go) = (Pools::new(), Latch::default());
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let mut refused = Task::pending(map.get_or_try_init_unshared(&1, ready(Err("503"))));
    let mut panicking = Task::pending(map.get_or_init(&1, async { fail("init") }));
    let mut drain = Task::asleep(map.drain());
    // This one comes after the drain, but is still a waiter of the first load.
    let mut last = Task::pending(map.get_or_init(&1, go.then(10)));

    drop(cancelled);
    assert!(drain.poll().is_pending());
    assert_eq!(finish(&mut refused), Err("503"));
    assert!(drain.poll().is_pending());
    assert_eq!(panic_of(|| finish(&mut panicking)), "init");
    assert!(drain.poll().is_pending());
    go.open();
    assert_eq!(finish(&mut last), 10);
    assert_eq!(drained(drain), [(1, 10)]);
}

/// Polls a caller that may first have to make way for others.
#[track_caller]
fn finish<F: Future>(task: &mut Task<F>) -> F::Output {
    for _ in 0..100_000 {
        if let Poll::Ready(output) = task.poll() {
            return output;
        }
    }
    panic!("the call never ended");
}

#[test]
fn it_ends_when_the_last_waiter_leaves_without_loading() {
    let map = Pools::new();
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let idle = Task::pending(map.get_or_init(&1, ready(10)));
    let mut drain = Task::asleep(map.drain());
    drop(cancelled);
    assert!(drain.poll().is_pending() && !drain.is_woken());
    drop(idle);
    assert_eq!(drained(drain), []);
}

#[test]
fn it_waits_for_a_waiter_whose_load_was_cancelled_just_before() {
    let pools = Pools::new();
    let cancelled = Task::pending(pools.get_or_init(&0, pending()));
    let mut waiter = Task::pending(pools.get_or_init(&0, ready(2)));
    drop(cancelled);
    let drain = Task::pending(pools.drain());
    assert_eq!(waiter.ready(), 2);
    assert_eq!(drained(drain), [(0, 2)]);
}

#[test]
fn a_later_caller_that_leaves_does_not_end_its_wait_for_a_waiter() {
    let map = Pools::new();
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let mut waiter = Task::pending(map.get_or_init(&1, ready(10)));
    let mut drain = Task::asleep(map.drain());
    drop(cancelled);
    drop(Task::pending(map.get_or_init(&1, pending())));
    assert!(drain.poll().is_pending());
    assert_eq!(finish(&mut waiter), 10);
    assert_eq!(drained(drain), [(1, 10)]);
}

#[test]
fn a_removal_frees_it_from_a_load_that_hangs() {
    let pools = Pools::new();
    let starter = Task::pending(pools.get_or_init_resumable(&0, pending()));
    let drain = Task::pending(pools.drain());
    drop(starter);
    pools.clear();
    assert_eq!(drained(drain), []);
}

#[test]
fn a_removal_wakes_it_while_the_load_goes_on() {
    let map = Pools::new();
    let _loading = Task::pending(map.get_or_init(&1, pending()));
    let drain = Task::asleep(map.drain());
    map.remove(&1);
    assert_eq!(drained(drain), []);
}

#[test]
fn one_that_was_dropped_does_not_shorten_the_next_ones_wait() {
    let (map, go) = (Pools::new(), Latch::default());
    let mut opening = Task::pending(map.get_or_init(&1, go.then(10)));
    drop(Task::asleep(map.drain()));
    let drain = Task::asleep(map.drain());
    go.open();
    assert_eq!(opening.ready(), 10);
    assert_eq!(drained(drain), [(1, 10)]);
}

#[test]
fn it_does_not_wait_for_later_callers() {
    let (map, go) = (Pools::new(), Latch::default());
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let drain = Task::asleep(map.drain());
    drop(cancelled);
    let mut same_key = Task::asleep(map.get_or_init_resumable(&1, go.then(10)));
    let mut other_key = Task::pending(map.get_or_init(&2, go.then(20)));
    map.insert(3, 30);
    assert_eq!(drained(drain), [(3, 30)]);

    go.open();
    assert_eq!((same_key.ready(), other_key.ready()), (10, 20));
    assert_eq!(map.len(), 2);
}

#[test]
fn nor_for_one_that_comes_after_a_waiter_has_had_its_turn() {
    let map = Pools::new();
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let mut waiter = Task::pending(map.get_or_init(&1, pending()));
    let drain = Task::asleep(map.drain());
    drop(cancelled);
    assert!(waiter.poll().is_pending());
    drop(waiter);
    let _later = Task::asleep(map.get_or_init_resumable(&1, pending()));
    assert_eq!(drained(drain), []);
}

#[test]
fn it_leaves_no_waker_with_a_key_whose_load_has_succeeded() {
    let map = Pools::new();
    let mut loader = Task::pending(map.get_or_init(&1, later(10)));
    let _idle = Task::pending(map.get_or_init(&1, pending()));
    let mut drain = Task::asleep(map.drain());
    assert_eq!(loader.ready(), 10);
    assert_eq!(drain.ready(), [(1, 10)]);
    assert_eq!(drain.live_wakers(), 0);
}

#[test]
fn nor_for_a_later_callers_load_that_is_detached() {
    let map = Pools::new();
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let drain = Task::asleep(map.drain());
    drop(cancelled);
    let _later = Task::asleep(map.get_or_init(&1, pending()));
    map.insert(1, 10);
    assert_eq!(drained(drain), [(1, 10)]);
}

#[test]
fn a_key_that_keeps_failing_under_steady_traffic_does_not_hold_it() {
    let map = &Pools::from_iter([(2, 20)]);
    let request = |at: u32| async move {
        sleep(at * SECOND).await;
        let load = async {
            sleep(3 * SECOND).await;
            Loaded::Err("503")
        };
        // These kinds share no error with each other, so the key always has a waiter.
        if at % 2 == 0 {
            assert!(map.get_or_try_init_resumable(&1, load).await.is_err());
        } else {
            let call = timeout(10 * SECOND, map.get_or_try_init_unshared(&1, load));
            assert!(!matches!(call.await, Ok(Ok(_))));
        }
    };
    let drain = async {
        sleep(5 * SECOND).await;
        timeout(20 * SECOND, map.drain()).await
    };
    let traffic = join_all((0..30).map(request));
    let (_, entries) = paused().block_on(futures::future::join(traffic, drain));
    assert_eq!(entries, Ok(vec![(2, 20)]));
}

/// Each load needs the one before it, so the drain must poll them all, whichever it is waiting for.
#[test]
fn it_polls_the_resumable_loads_of_idle_callers() {
    const KEYS: [u8; 6] = [0, 1, 2, 3, 4, 5];
    type Drain = fn(&Pools, &Latch) -> Vec<(u8, u8)>;
    let drains: [Drain; 2] = [
        |map, go| {
            let drain = Task::asleep(map.drain());
            go.open();
            futures::executor::block_on(drain.future)
        },
        |map, go| {
            thread::scope(|scope| {
                let drain = spawn_parked(scope, || map.drain_blocking());
                go.open();
                drain.join().unwrap()
            })
        },
    ];
    for drain in drains {
        no_hang(move || {
            let (map, first) = (Pools::new(), Latch::default());
            let (mut idle, mut go) = (Vec::new(), first.clone());
            for key in &KEYS {
                let (opened, next) = (go.then(*key), Latch::default());
                go = next.clone();
                idle.push(Task::pending(map.get_or_init_resumable(key, async move {
                    let value = opened.await;
                    next.open();
                    value
                })));
            }
            assert_eq!(sorted(drain(&map, &first)), KEYS.map(|key| (key, key)));
            assert_eq!(Vec::from_iter(idle.iter_mut().map(Task::ready)), KEYS);
        });
    }
}

#[test]
fn it_polls_a_crowd_of_loads_that_each_wait_for_all_the_others() {
    const KEYS: u8 = size(200, 70) as u8;
    let (map, all_polled, polled) = (Pools::new(), Latch::default(), Arc::new(Counter::new()));
    let load = || {
        let (all_polled, polled) = (all_polled.clone(), Arc::clone(&polled));
        async move {
            if later(polled).await.bump() == usize::from(KEYS) {
                all_polled.open();
            }
            all_polled.then(10).await
        }
    };
    let keys = Vec::from_iter(0..KEYS);
    let start = |key| Task::pending(map.get_or_init_resumable(key, load()));
    let _idle = Vec::from_iter(keys.iter().map(start));
    let (entries, _) = run_woken(vec![Task::pending(map.drain())]);
    assert_eq!(entries[0].len(), keys.len());
}

/// The runtime holds back the wake of the `yield_now` that the drain has polled. Meanwhile the drain may be
/// parked for the other key, whose load needs that one.
#[test]
#[cfg(feature = "tokio")]
fn blocking_a_current_thread_runtime_loses_no_wake_of_another_key() {
    // Both maps then take their keys in the same order.
    type SameHashes = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;
    async fn drain_two_keys(yielding: u8, dependent: u8) -> Vec<(u8, u8)> {
        let map = OnceMap::<u8, u8, SameHashes>::default();
        let (started, resumed) = (Latch::default(), Latch::default());
        let on_resume = resumed.clone();
        let _idle = Task::pending(map.get_or_init_resumable(&yielding, async move {
            later(on_resume).await.open();
            tokio::task::yield_now().await;
            10
        }));
        thread::scope(|scope| {
            scope.spawn(|| {
                map.get_or_init_blocking(&dependent, || {
                    started.open();
                    resumed.block();
                    map.get_or_init_blocking(&yielding, || 0)
                })
            });
            started.block();
            sorted(map.drain_blocking())
        })
    }
    for (yielding, dependent) in [(1, 2), (2, 1)] {
        let entries = no_hang(move || paused().block_on(drain_two_keys(yielding, dependent)));
        assert_eq!(entries, [(1, 10), (2, 10)]);
    }
}

/// It polls every load again and again there, and must not queue those polls faster than it makes them.
#[test]
#[cfg(feature = "tokio")]
#[cfg_attr(miri, ignore = "slow")]
fn blocking_a_current_thread_runtime_takes_no_more_memory_as_it_waits() {
    const KEYS: usize = 2_000;
    let growth = no_hang(|| {
        let map = OnceMap::<usize, isize>::new();
        let load = || {
            let (mut polls, mut early) = (0, 0);
            std::future::poll_fn(move |_| {
                polls += 1;
                if polls == 5 {
                    early = crate::allocator::live_bytes();
                }
                match polls {
                    ..20 => Poll::Pending,
                    _ => Poll::Ready(crate::allocator::live_bytes() - early),
                }
            })
        };
        let keys = Vec::from_iter(0..KEYS);
        let start = |key| Task::pending(map.get_or_init_resumable(key, load()));
        let _idle = Vec::from_iter(keys.iter().map(start));
        let entries = paused().block_on(async { map.drain_blocking() });
        entries.into_iter().map(|(_, growth)| growth).max().unwrap()
    });
    assert!(growth < 100 * KEYS as isize, "{growth} bytes");
}

#[test]
fn it_keeps_a_resumable_load_alive_for_as_long_as_it_waits() {
    let (map, go) = (Pools::new(), Latch::default());
    let starter = Task::pending(map.get_or_init_resumable(&1, go.then(10)));
    let drain = Task::asleep(map.drain());
    drop(starter);
    go.open();
    assert_eq!(drained(drain), [(1, 10)]);

    let held = Arc::new(());
    let load = Latch::default().then(Err(Arc::clone(&held)));
    let starter = Task::pending(map.get_or_try_init_resumable(&1, load));
    let drain = Task::asleep(map.drain());
    drop(starter);
    assert_eq!(Arc::strong_count(&held), 2);
    drop(drain);
    assert_eq!(Arc::strong_count(&held), 1);
}

#[test]
fn the_error_of_a_load_that_it_polls_goes_to_the_callers() {
    let map = Pools::new();
    let mut starter = Task::pending(map.get_or_try_init_resumable(&1, later(Loaded::Err("503"))));
    assert_eq!(Task::new(map.drain()).ready(), []);
    assert!(starter.is_woken());
    assert_eq!(starter.ready(), Err(Arc::new("503")));
}

#[test]
fn a_load_that_is_detached_meanwhile_is_not_taken() {
    let (map, go) = (Pools::new(), Latch::default());
    let mut opening = Task::pending(map.get_or_init(&1, go.then(10)));
    let drain = Task::asleep(map.drain());
    map.insert(1, 11);
    go.open();
    assert_eq!(opening.ready(), 10);
    assert_eq!(drained(drain), [(1, 11)]);
}

#[test]
fn callers_that_start_again_after_a_removal_count_as_new() {
    let map = Pools::new();
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let mut waiter = Task::pending(map.get_or_init(&1, pending()));
    let drain = Task::asleep(map.drain());
    map.remove(&1);
    drop(cancelled);
    assert!(waiter.poll().is_pending());
    assert_eq!(drained(drain), []);
}

#[test]
fn two_drains_both_end_and_each_entry_goes_to_one() {
    let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
    let starter = Task::pending(map.get_or_init_resumable(&2, go.then(20)));
    let failing = Task::pending(map.get_or_init(&3, pending()));
    let (first, second) = (Task::asleep(map.drain()), Task::asleep(map.drain()));
    // Neither may count the other as a caller to wait for.
    drop((starter, failing));
    go.open();
    assert_eq!(drained(second), [(1, 10), (2, 20)]);
    assert_eq!(drained(first), []);
}

#[test]
fn it_waits_for_an_entry_that_retain_is_looking_at() {
    no_hang(|| {
        let map = Pools::from_iter([(1, 10)]);
        thread::scope(|scope| {
            let mut drain = None;
            map.retain(|_, _| {
                drain = Some(spawn_parked(scope, || map.drain_blocking()));
                true
            });
            assert_eq!(drain.unwrap().join().unwrap(), [(1, 10)]);
        });
    });
}

#[test]
fn it_leaves_nothing_behind_when_it_ends_or_is_dropped() {
    let (map, keys) = (OnceMap::new(), Vec::from_iter(0..size(5_000, 20)));
    let kept = bytes_kept(|| {
        for is_dropped in [true, false] {
            let start =
                |key| Task::pending(map.get_or_init_resumable(key, later_or_never(is_dropped)));
            let callers = Vec::from_iter(keys.iter().map(start));
            let mut drain = Task::new(map.drain());
            assert_eq!(drain.poll().is_pending(), is_dropped);
            drop(callers);
        }
    });
    // The shards, and the smallest tables that each keeps.
    assert!(kept < 40 << 10, "{kept} bytes");

    async fn later_or_never(never: bool) {
        if never {
            pending::<()>().await;
        }
        later(()).await;
    }
}

/// `takes` says how long each key's load sleeps. All the callers have left, so the drain makes every poll.
fn drain_sleeping_loads_in_a_few_polls_each(takes: fn(usize) -> Duration) {
    const KEYS: usize = size(5_000, 20);
    no_hang(move || {
        paused().block_on(async {
            let (map, keys) = (OnceMap::new(), Vec::from_iter(0..KEYS));
            let limit = PollLimit::new(6 * KEYS);
            let mut callers = Vec::new();
            for key in &keys {
                let load = limit.apply(sleep(takes(*key)));
                callers.push(Task::pending(map.get_or_init_resumable(key, load)));
            }
            let drain = Task::pending(limit.apply(map.drain()));
            drop(callers);
            assert_eq!(drain.future.await.len(), KEYS);
        });
    });
}

#[test]
fn loads_that_end_one_by_one_cost_a_few_polls_each() {
    drain_sleeping_loads_in_a_few_polls_each(|key| (1 + key as u32) * SECOND);
}

/// Once the drain's task is out of budget, a poll of a timer does nothing but wake it again.
#[test]
fn loads_that_end_together_cost_a_few_polls_each() {
    drain_sleeping_loads_in_a_few_polls_each(|_| SECOND);
}
