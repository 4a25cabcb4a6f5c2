//! Refreshes and drains that can never end, and those that only look so.

use std::future::{pending, ready};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use futures::future::join_all;
use once_async::{OnceAsync, OnceMap};
use tokio::time::{sleep, timeout};

use crate::common::{Latch, Task, later, no_hang, paused, size, spawn_parked};
use crate::{alarm, is_alarm, poll_woken};

type Map = OnceMap<u8, u16>;
type Loaded = Result<u16, ()>;

const SECOND: Duration = Duration::from_secs(1);

fn stale(_: &u16) -> bool {
    true
}

#[track_caller]
fn assert_names(line: u32, message: &str) {
    let place = format!("{}:{line}:", file!());
    assert!(message.contains(&place), "{message}");
    assert!(message.contains("`u16`"), "{message}");
}

#[test]
fn a_refresh_that_needs_its_own_key_refreshed() {
    static MAP: Map = Map::new();
    no_hang(|| {
        MAP.insert(1, 10);
        let ok = |_| Loaded::Ok(0);
        let soon = |_| ready(Loaded::Ok(0));

        let (inner, line) = (move |_| MAP.get_or_try_refresh(&1, stale, soon), line!());
        let call = MAP.get_or_try_refresh(&1, stale, inner);
        assert_names(line, &alarm("recursive", || block_on(call)));

        let line = line!() + 1;
        let inner = move |_| MAP.get_or_try_refresh_blocking(&1, stale, ok);
        let call = || MAP.get_or_try_refresh_blocking(&1, stale, inner);
        assert_names(line, &alarm("recursive", call));

        // The closure that makes the future is part of the load.
        let call = MAP.get_or_try_refresh(&1, stale, |old| ready(inner(old)));
        assert_names(line, &alarm("recursive", || block_on(call)));

        assert_eq!(MAP.get(&1), Some(10));
        assert_eq!(MAP.get_or_try_refresh_blocking(&1, stale, ok), Ok(0));
    });
}

#[test]
fn an_unshared_refresh_that_needs_its_own_key_refreshed() {
    no_hang(|| {
        let map = Map::from_iter([(1, 10)]);
        let soon = |_| ready(Loaded::Ok(0));

        let line = line!() + 1;
        let inner = |_| map.get_or_try_refresh_unshared(&1, stale, soon);
        let call = map.get_or_try_refresh_unshared(&1, stale, inner);
        assert_names(line, &alarm("recursive", || block_on(call)));

        let line = line!() + 1;
        let inner = |_| map.get_or_try_refresh_unshared_blocking(&1, stale, |_| Err(()));
        let call = || map.get_or_try_refresh_unshared_blocking(&1, stale, inner);
        assert_names(line, &alarm("recursive", call));
        let call = || map.get_or_try_refresh_blocking_timeout(&1, SECOND, stale, inner);
        assert_names(line, &alarm("recursive", call));

        // The closure that makes the future is part of the load.
        let call = map.get_or_try_refresh_unshared(&1, stale, |old| ready(inner(old)));
        assert_names(line, &alarm("recursive", || block_on(call)));
        assert_eq!(map.get(&1), Some(10));
    });
}

#[test]
fn two_tasks_whose_unshared_refreshes_need_each_other() {
    static MAP: Map = Map::new();
    async fn member(key: u8) {
        let load = |_| async {
            sleep(SECOND).await;
            let soon = |_| ready(Loaded::Ok(11));
            MAP.get_or_try_refresh_unshared(&(1 - key), stale, soon)
                .await
        };
        MAP.insert(key, 10);
        assert_eq!(
            MAP.get_or_try_refresh_unshared(&key, stale, load).await,
            Ok(11)
        );
    }
    let mut messages = no_hang(|| panics_of_tasks([member(0), member(1)]));
    assert_eq!(messages.len(), 1);
    is_alarm("cycle", Box::new(messages.remove(0)));
}

#[test]
fn no_alarm_for_a_timed_call_inside_the_load_that_it_waits_for() {
    no_hang(|| {
        let (map, brief) = (Map::from_iter([(1, 10)]), Duration::from_millis(1));
        let load = |_| {
            let inner = map.get_or_try_refresh_blocking_timeout(&1, brief, stale, |_| Err(()));
            assert_eq!((inner, map.drain_blocking_timeout(brief)), (None, None));
            Loaded::Ok(11)
        };
        assert_eq!(map.get_or_try_refresh_blocking(&1, stale, load), Ok(11));
    });
}

#[test]
fn a_predicate_that_needs_its_own_key_refreshed_in_its_turn() {
    no_hang(|| {
        let map = Map::from_iter([(1, 10)]);
        let is_stale = |_: &u16| {
            let inner = map.get_or_try_refresh_blocking(&1, stale, |_| Err(()));
            inner.is_err()
        };
        let call = map.get_or_try_refresh(&1, is_stale, |_| ready(Loaded::Ok(0)));
        alarm("recursive", || block_on(call));
        assert_eq!(map.get(&1), Some(10));
    });
}

#[test]
fn a_refresh_may_read_its_own_key_only_if_that_has_a_value() {
    static MAP: Map = Map::new();
    no_hang(|| {
        let load = |_| async { Loaded::Ok(MAP.get_or_init(&1, ready(0)).await + 1) };
        alarm("recursive", || {
            block_on(MAP.get_or_try_refresh(&1, stale, load))
        });
        MAP.insert(1, 10);
        assert_eq!(block_on(MAP.get_or_try_refresh(&1, stale, load)), Ok(11));

        // This is how a request for a new token gets the old one, from the client that it refreshes.
        let content = |_| MAP.get_or_try_refresh_blocking(&1, |_| false, |_| Err(()));
        assert_eq!(MAP.get_or_try_refresh_blocking(&1, stale, content), Ok(11));
    });
}

#[test]
fn two_threads_whose_refreshes_need_each_other() {
    no_hang(|| {
        let (map, both_claimed) = (&Map::from_iter([(0, 10), (1, 10)]), &Barrier::new(2));
        let member = move |key: u8| {
            map.get_or_try_refresh_blocking(&key, stale, |_| {
                both_claimed.wait();
                map.get_or_try_refresh_blocking(&(1 - key), stale, |_| Loaded::Ok(11))
            })
        };
        let results = thread::scope(|scope| {
            let threads = [0, 1].map(|key| scope.spawn(move || member(key)));
            threads.map(|thread| thread.join())
        });
        let mut panics = Vec::from_iter(results.into_iter().filter_map(Result::err));
        assert_eq!(panics.len(), 1);
        is_alarm("cycle", panics.remove(0));
        assert_eq!([map.get(&0), map.get(&1)], [Some(11); 2]);
    });
}

/// Runs the tasks, and returns the messages of those that panic.
fn panics_of_tasks<F>(tasks: impl IntoIterator<Item = F>) -> Vec<String>
where
    F: Future<Output: Send> + Send + 'static,
{
    let runtime = paused();
    let tasks = Vec::from_iter(tasks.into_iter().map(|task| runtime.spawn(task)));
    let results = runtime.block_on(async { timeout(3_600 * SECOND, join_all(tasks)).await });
    let mut messages = Vec::new();
    for result in results.expect("every task ends") {
        if let Err(error) = result {
            messages.push(*error.into_panic().downcast().unwrap());
        }
    }
    messages
}

#[test]
fn two_tasks_whose_refreshes_need_each_other() {
    static MAP: Map = Map::new();
    async fn member(key: u8) {
        let load = move |_| async move {
            sleep(SECOND).await;
            let soon = |_| ready(Loaded::Ok(11));
            MAP.get_or_try_refresh(&(1 - key), stale, soon).await
        };
        MAP.insert(key, 10);
        assert_eq!(MAP.get_or_try_refresh(&key, stale, load).await, Ok(11));
    }
    let messages = no_hang(|| panics_of_tasks([member(0), member(1)]));
    assert_some_name_a_ring(&messages);
}

/// An alarm goes to whoever is polling a resumable load, and its starter may then have nothing to run.
#[track_caller]
fn assert_some_name_a_ring(messages: &[String]) {
    let is_ring =
        |message: &String| message.contains("in a cycle") || message.contains("recursive");
    assert!(messages.iter().any(is_ring), "{messages:?}");
    for message in messages {
        let has_lost_its_load = message.contains("its resumable load panicked");
        assert!(is_ring(message) || has_lost_its_load, "{message}");
    }
}

#[test]
fn a_drain_inside_a_load_of_its_map() {
    static MAP: Map = Map::new();
    no_hang(|| {
        MAP.insert(2, 20);
        let (drain, line) = (|| async { MAP.drain().await.len() as u16 }, line!());
        let call = MAP.get_or_init(&1, drain());
        assert_names(line, &alarm("recursive", || block_on(call)));
        let call = MAP.get_or_init_resumable(&1, drain());
        assert_names(line, &alarm("recursive", || block_on(call)));
        let call = MAP.get_or_try_refresh(&2, stale, |_| async move { Loaded::Ok(drain().await) });
        assert_names(line, &alarm("recursive", || block_on(call)));

        let (drain, line) = (|| MAP.drain_blocking().len() as u16, line!());
        let call = || MAP.get_or_init_blocking(&1, drain);
        assert_names(line, &alarm("recursive", call));
        let call = MAP.get_or_init_resumable(&1, async move { drain() });
        assert_names(line, &alarm("recursive", || block_on(call)));
        let call = || MAP.get_or_try_refresh_blocking(&2, stale, |_| Loaded::Ok(drain()));
        assert_names(line, &alarm("recursive", call));

        assert_eq!(MAP.drain_blocking(), [(2, 20)]);
    });
}

/// The drain comes to its own key at any place among the others.
#[test]
fn a_drain_inside_a_load_panics_at_the_latest_when_the_other_loads_have_ended() {
    async fn load(map: Arc<Map>, key: u8, drainer: u8) {
        let init = async {
            sleep(SECOND).await;
            if key == drainer {
                map.drain().await;
            }
            sleep(u32::from(key) * SECOND).await;
            0
        };
        map.get_or_init(&key, init).await;
    }
    for drainer in 1..=8 {
        let map = Arc::new(Map::new());
        let tasks = Vec::from_iter((1..=8).map(|key| load(Arc::clone(&map), key, drainer)));
        let mut messages = no_hang(|| panics_of_tasks(tasks));
        assert_eq!((messages.len(), map.len()), (1, 7));
        is_alarm("recursive", Box::new(messages.remove(0)));
    }
}

#[derive(Default)]
struct Service {
    pools: Map,
    closed: OnceAsync<usize>,
}

impl Service {
    async fn close(&self) -> usize {
        let drain = async { self.pools.drain().await.len() };
        *self.closed.get_or_init(drain).await
    }
}

#[test]
fn a_cycle_of_tasks_through_a_drain() {
    /// Key 0 is the one that closes, and key 1 the one that needs that.
    async fn member(service: Arc<Service>, key: u8, is_resumable: bool) {
        let inner = Arc::clone(&service);
        let load = async move {
            sleep(u32::from(key) * 2 * SECOND).await;
            if key == 1 {
                inner.closed.get_or_init(ready(0)).await;
            }
            0
        };
        if key == 0 {
            sleep(SECOND).await;
            service.close().await;
        } else if is_resumable {
            service.pools.get_or_init_resumable(&key, load).await;
        } else {
            service.pools.get_or_init(&key, load).await;
        }
    }
    for is_resumable in [false, true] {
        // With healthy keys too, the drain is often waiting for one of those when the cycle closes.
        for keys in [2, 8, 8, 8] {
            let service = Arc::new(Service::default());
            let member = |key| member(Arc::clone(&service), key, is_resumable);
            let tasks = Vec::from_iter((0..keys).map(member));
            assert_some_name_a_ring(&no_hang(|| panics_of_tasks(tasks)));
        }
    }
}

/// The load's caller is idle, so the drain makes the poll that closes the cycle.
#[test]
fn a_cycle_through_a_drain_and_a_load_that_it_polls_is_the_drains_panic() {
    let closes: [fn(&Service); 2] = [
        |service| _ = block_on(service.close()),
        |service| {
            _ = service
                .closed
                .get_or_init_blocking(|| service.pools.drain_blocking().len())
        },
    ];
    for close in closes {
        no_hang(move || {
            let service = Arc::new(Service::default());
            let inner = later(Arc::clone(&service));
            let load = async { *inner.await.closed.get_or_init(ready(7)).await as u16 };
            let mut idle = Task::pending(service.pools.get_or_init_resumable(&1, load));
            alarm("recursive", || close(&service));
            assert_eq!(idle.ready(), 7);
        });
    }
}

#[test]
fn an_alarm_that_is_only_about_a_load_does_not_stop_the_drain() {
    static MAP: Map = Map::new();
    no_hang(|| {
        MAP.insert(2, 20);
        let load = async { later(&MAP).await.get_or_init(&1, ready(0)).await };
        let _idle = Task::pending(MAP.get_or_init_resumable(&1, load));
        assert_eq!(block_on(MAP.drain()), [(2, 20)]);
    });
}

#[test]
fn a_waiter_starts_a_load_that_needs_the_draining_cell() {
    let (map, cell) = (OnceMap::<u8, u8>::new(), OnceAsync::new());
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    let mut waiter = Task::pending(map.get_or_init(&1, async { *cell.wait().await }));
    drop(cancelled);
    let mut drain = Task::asleep(cell.get_or_init(async { map.drain().await.len() as u8 }));
    assert!(waiter.poll().is_pending());
    alarm("cycle", || poll_woken(&mut drain, &mut waiter));
}

#[test]
fn a_cycle_of_threads_through_a_drain() {
    no_hang(|| {
        let (service, both_claimed) = (Service::default(), Barrier::new(2));
        let results = thread::scope(|scope| {
            let opener = scope.spawn(|| {
                service.pools.get_or_init_blocking(&1, || {
                    both_claimed.wait();
                    *service.closed.get_or_init_blocking(|| 0) as u16
                });
            });
            let closer = scope.spawn(|| {
                service.closed.get_or_init_blocking(|| {
                    both_claimed.wait();
                    service.pools.drain_blocking().len()
                });
            });
            [opener.join(), closer.join()]
        });
        let mut panics = Vec::from_iter(results.into_iter().filter_map(Result::err));
        assert_eq!(panics.len(), 1);
        let message = is_alarm("cycle", panics.remove(0));
        assert_eq!(message.matches(file!()).count(), 2, "{message}");
    });
}

#[test]
#[cfg(feature = "tokio")]
#[cfg_attr(miri, ignore = "slow")]
fn blocking_the_task_on_which_a_load_is_suspended() {
    let calls: [fn(&Map); 2] = [
        |map| _ = map.drain_blocking(),
        |map| _ = map.get_or_try_refresh_blocking(&1, stale, |_| Err(())),
    ];
    let blocked = |call: fn(&Map)| {
        paused().block_on(async {
            let map = Map::new();
            let _suspended = Task::pending(map.get_or_init(&1, pending()));
            alarm("deadlock", || call(&map));
        });
    };
    // Each takes two seconds.
    no_hang(move || {
        thread::scope(|scope| {
            for call in calls {
                scope.spawn(move || blocked(call));
            }
        });
    });
}

#[test]
fn no_alarm_for_a_drain_of_another_map_or_inside_a_detached_load() {
    no_hang(|| {
        let (outer, inner) = (Map::new(), Map::new());
        let _idle = Task::pending(inner.get_or_init_resumable(&1, later(10)));
        let call = outer.get_or_init(&1, async { inner.drain().await[0].1 });
        assert_eq!(block_on(call), 10);

        let drained = outer.get_or_init_blocking(&2, || {
            outer.remove(&2);
            outer.drain_blocking()[0].1
        });
        assert_eq!(drained, 10);
    });
}

#[test]
fn no_alarm_when_a_later_load_of_another_key_waits_for_the_drain() {
    no_hang(|| {
        let (service, go) = (Service::default(), Latch::default());
        let mut opening = Task::pending(service.pools.get_or_init(&1, go.then(10)));
        let mut closer = Task::pending(service.close());
        let load = async { service.close().await as u16 };
        let mut late = Task::pending(service.pools.get_or_init(&2, load));
        poll_woken(&mut closer, &mut late);
        go.open();
        assert_eq!((opening.ready(), closer.ready(), late.ready()), (10, 1, 1));
    });
}

#[test]
fn no_alarm_when_a_later_load_of_the_same_key_waits_for_the_drain() {
    no_hang(|| {
        let service = Service::default();
        let cancelled = Task::pending(service.pools.get_or_init(&1, pending()));
        let mut closer = Task::asleep(service.close());
        drop(cancelled);
        let load = async { service.close().await as u16 };
        let mut late = Task::asleep(service.pools.get_or_init(&1, load));
        assert_eq!((closer.ready(), late.ready()), (0, 0));
    });
}

/// The drain is waiting for a caller that may yet load, and that can leave whatever the later load does.
fn a_later_load_waits_for_a_drain_that_waits_for_a_slow_caller(is_resumable: bool) {
    no_hang(move || {
        let (service, go) = (Arc::new(Service::default()), Latch::default());
        let pools = &service.pools;
        let mut failing = Task::pending(pools.get_or_try_init(&1, go.then(Err(()))));
        let slow = Task::pending(pools.get_or_init(&1, ready(0)));
        let mut closer = Task::asleep(service.close());
        go.open();
        assert!(failing.ready().is_err());

        let inner = Arc::clone(&service);
        let load = async move { later(inner).await.close().await as u16 };
        let mut late = Task::new(async {
            if is_resumable {
                pools.get_or_init_resumable(&1, load).await
            } else {
                pools.get_or_init(&1, load).await
            }
        });
        // It first makes way for the slow caller.
        for _ in 0..1_000 {
            assert!(late.poll().is_pending());
            if closer.is_woken() {
                assert!(closer.poll().is_pending());
            }
        }
        drop(slow);
        assert_eq!((closer.ready(), late.ready()), (0, 0));
    });
}

#[test]
fn no_alarm_when_the_drain_waits_only_for_a_slow_caller() {
    a_later_load_waits_for_a_drain_that_waits_for_a_slow_caller(false);
}

#[test]
fn nor_if_the_later_load_is_resumable() {
    a_later_load_waits_for_a_drain_that_waits_for_a_slow_caller(true);
}

/// A thread is blocked in `wait` inside a cell's initializer. The load that it waits for fails, and before the
/// thread has woken up, the key's next load waits for the cell.
fn the_next_load_waits_for_a_thread_that_has_yet_to_wake_up(wait: fn(&OnceMap<u8, u16>)) {
    no_hang(move || {
        for _ in 0..size(20, 1) {
            let (map, cell) = (OnceMap::new(), OnceAsync::new());
            let mut failing = Task::pending(map.get_or_try_init(&0, later(Err(()))));
            let started = Latch::default();
            thread::scope(|scope| {
                spawn_parked(scope, || {
                    cell.get_or_init_blocking(|| {
                        started.open();
                        wait(&map);
                    });
                });
                started.block();
                assert!(failing.ready().is_err());
                map.get_or_init_blocking(&0, || {
                    cell.wait_blocking();
                    1
                });
            });
        }
    });
}

#[test]
#[cfg_attr(
    any(miri, not(target_os = "linux")),
    ignore = "needs to see that the thread has parked"
)]
fn no_alarm_for_a_thread_whose_drain_is_over() {
    the_next_load_waits_for_a_thread_that_has_yet_to_wake_up(|map| drop(map.drain_blocking()));
}

#[test]
#[cfg_attr(
    any(miri, not(target_os = "linux")),
    ignore = "needs to see that the thread has parked"
)]
fn no_alarm_for_a_thread_that_is_owed_an_error() {
    the_next_load_waits_for_a_thread_that_has_yet_to_wake_up(|map| {
        assert!(map.get_or_try_init_blocking(&0, || Err(())).is_err());
    });
}
