//! A drain waits only for what can still store a value, and goes on past a load that panics.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use once_async::OnceMap;
use tokio::time::{sleep, timeout};

use crate::common::{
    Latch, OnDrop, Task, current_thread, fail, later, no_hang, no_hang_for, panic_of, paused,
};

type Pools = OnceMap<u8, u8>;
type Loaded = Result<u8, &'static str>;
type Drain = fn(&Pools) -> Vec<(u8, u8)>;

const SECOND: Duration = Duration::from_secs(1);

/// Each way to drain, for a map whose loads need only the drain's own polls.
const DRAINS: [Drain; 3] = [
    |map| block_on(map.drain()),
    |map| map.drain_blocking(),
    |map| map.drain_blocking_timeout(3_600 * SECOND).unwrap(),
];

#[test]
fn a_refresh_that_a_select_has_left_pinned_does_not_hold_it() {
    for (loaded, left) in [(Loaded::Ok(11), 11), (Err("503"), 10)] {
        paused().block_on(async {
            let map = Pools::from_iter([(1, 10)]);
            let load = move |_| async move {
                sleep(2 * SECOND).await;
                loaded
            };
            let mut refresh = pin!(map.get_or_try_refresh(&1, |_| true, load));
            tokio::select! {
                _ = &mut refresh => panic!("the signal comes first"),
                () = sleep(SECOND) => {}
            }
            assert_eq!(timeout(60 * SECOND, map.drain()).await, Ok(vec![(1, left)]));
            assert_eq!(refresh.await, loaded.map_err(Arc::new));
        });
    }
}

#[test]
fn nor_does_one_in_a_task_of_the_runtime_that_it_blocks() {
    no_hang_for(30 * SECOND, || {
        current_thread().block_on(async {
            let map = Arc::new(Pools::from_iter([(1, 10)]));
            let (started, go) = (Latch::default(), Latch::default());
            let (same, on_start, reply) = (Arc::clone(&map), started.clone(), go.then(Err("503")));
            let refresh = tokio::spawn(async move {
                let load = |_| {
                    on_start.open();
                    reply
                };
                same.get_or_try_refresh(&1, |_| true, load).await
            });
            started.then(()).await;
            go.open();
            assert_eq!(map.drain_blocking(), [(1, 10)]);
            assert_eq!(refresh.await.unwrap(), Err(Arc::new("503")));
        });
    });
}

#[test]
fn nor_do_waiters_that_are_owed_an_error_whenever_they_came() {
    let (map, go) = (Pools::from_iter([(2, 20)]), Latch::default());
    let waiter = || Task::pending(map.get_or_try_init(&1, pending::<Loaded>()));
    let mut failing = Task::pending(map.get_or_try_init(&1, go.then(Loaded::Err("503"))));
    let mut early = waiter();
    let mut drain = Task::asleep(map.drain());
    let mut late = waiter();
    go.open();
    assert!(failing.ready().is_err() && drain.is_woken());
    assert_eq!(drain.ready(), [(2, 20)]);
    // This one comes when they are already owed it.
    assert_eq!(Task::new(map.drain()).ready(), []);
    assert!(early.ready().is_err() && late.ready().is_err());
}

#[test]
fn it_still_waits_for_a_caller_with_another_type_of_error() {
    let (map, go) = (Pools::from_iter([(1, 10)]), Latch::default());
    let _owed = Task::pending(map.get_or_try_refresh(&1, |_| true, |_| go.then(Err("503"))));
    let mut other = Task::pending(map.get_or_try_refresh(&1, |_| true, |_| later(Ok::<_, ()>(11))));
    let mut drain = Task::asleep(map.drain());
    go.open();
    assert!(drain.poll().is_pending() && !drain.is_woken());
    assert!(other.poll().is_pending() && drain.is_woken());
    assert_eq!(drain.ready(), [(1, 11)]);
}

#[test]
fn an_idle_caller_is_owed_the_first_error_of_its_own_type() {
    let (map, go) = (Pools::new(), Latch::default());
    let mut first = Task::pending(map.get_or_try_init(&1, go.then(Err(()))));
    let mut idle = Task::pending(map.get_or_try_init(&1, ready(Loaded::Ok(10))));
    let mut second = Task::pending(map.get_or_try_init(&1, ready(Loaded::Err("503"))));
    let mut drain = Task::asleep(map.drain());
    go.open();
    assert!(first.ready().is_err() && drain.poll().is_pending());
    assert!(second.ready().is_err() && drain.is_woken());
    assert_eq!((drain.ready(), idle.ready()), (vec![], Err("503".into())));
}

#[test]
fn a_caller_that_leaves_with_its_error_does_not_end_the_wait_for_a_later_one() {
    let (map, go) = (Pools::new(), Latch::default());
    let mut failing = Task::pending(map.get_or_try_init(&1, later(Loaded::Err("503"))));
    let mut owed = Task::pending(map.get_or_try_init(&1, pending::<Loaded>()));
    assert!(failing.ready().is_err());
    let mut retry = Task::asleep(map.get_or_try_init(&1, go.then(Loaded::Ok(10))));
    let mut drain = Task::asleep(map.drain());
    assert!(owed.ready().is_err() && drain.poll().is_pending());
    go.open();
    assert_eq!((retry.ready(), drain.ready()), (Ok(10), vec![(1, 10)]));
}

tokio::task_local!(static REQUEST: u8);

#[test]
fn a_load_that_reads_its_requests_task_local_has_failed() {
    for drain in DRAINS {
        no_hang(move || {
            let map = Pools::from_iter([(1, 10)]);
            let needs_request = async { later(&REQUEST).await.get() };
            let request = REQUEST.scope(20, map.get_or_init_resumable(&2, needs_request));
            let mut request = Task::pending(request);
            let _healthy = Task::pending(map.get_or_init_resumable(&3, later(30)));
            let mut entries = drain(&map);
            entries.sort();
            assert_eq!(entries, [(1, 10), (3, 30)]);
            assert!(panic_of(|| request.poll()).contains("its resumable load panicked"));
        });
    }
}

#[test]
fn so_has_one_whose_runtime_has_shut_down() {
    for drain in DRAINS {
        no_hang(move || {
            let (map, runtime) = (Pools::from_iter([(1, 10)]), current_thread());
            let load = |_| async {
                sleep(3_600 * SECOND).await;
                Loaded::Ok(11)
            };
            let context = runtime.enter();
            let _idle = Task::pending(map.get_or_try_refresh(&1, |_| true, load));
            drop(context);
            drop(runtime);
            assert_eq!(drain(&map), [(1, 10)]);
        });
    }
}

#[test]
fn after_a_panic_it_waits_for_the_load_of_a_waiter() {
    let (map, go) = (Pools::new(), Latch::default());
    let message = go.then("load");
    let _starter = Task::pending(map.get_or_init_resumable(&1, async { fail(message.await) }));
    let mut waiter = Task::pending(map.get_or_init(&1, ready(10)));
    go.open();
    let mut drain = Task::asleep(map.drain());
    assert_eq!((waiter.ready(), drain.ready()), (10, vec![(1, 10)]));
}

#[test]
fn a_panic_in_the_destructor_of_a_load_that_it_ends_loses_nothing() {
    for drain in DRAINS {
        no_hang(move || {
            let map = Pools::new();
            let (bomb, mut load) = (OnDrop(|| fail("drop")), Box::pin(later(10)));
            let load = std::future::poll_fn(move |cx| {
                let _held = &bomb;
                load.as_mut().poll(cx)
            });
            let mut starter = Task::pending(map.get_or_init_resumable(&1, load));
            assert_eq!((drain(&map), starter.ready()), (vec![(1, 10)], 10));
        });
    }
}

#[test]
fn nor_does_one_in_a_detached_load_that_it_is_the_last_to_leave() {
    let (map, bomb) = (Pools::from_iter([(2, 20)]), OnDrop(|| fail("drop")));
    let starter = Task::pending(map.get_or_init_resumable(&1, async move {
        let _held = bomb;
        pending().await
    }));
    let mut drain = Task::asleep(map.drain());
    drop(starter);
    map.remove(&1);
    assert_eq!(drain.ready(), [(2, 20)]);
}

#[test]
fn a_timed_drain_that_is_the_last_to_leave_such_loads_just_times_out() {
    no_hang(|| {
        let (map, go) = (Arc::new(Pools::new()), Latch::default());
        let starters = Arc::new(Mutex::new(Vec::new()));
        for key in [1, 2] {
            let (map, all, woken) = (Arc::clone(&map), Arc::clone(&starters), go.then(()));
            // Once the drain polls it, it has no other caller.
            let load = async move {
                let _bomb = OnDrop(|| fail("drop"));
                woken.await;
                drop(std::mem::take(&mut *all.lock().unwrap()));
                pending().await
            };
            let call = async move { map.get_or_init_resumable(&key, load).await };
            let starter = Task::pending(call.boxed());
            starters.lock().unwrap().push(starter);
        }
        go.open();
        assert_eq!(map.drain_blocking_timeout(Duration::ZERO), None);
    });
}

#[test]
fn it_does_not_wait_for_a_caller_that_has_started_again_without_its_load() {
    let (map, go) = (Pools::new(), Latch::default());
    let message = go.then("load");
    let mut starter = Task::pending(map.get_or_init_resumable(&1, async { fail(message.await) }));
    let mut poller = Task::pending(map.get_or_init(&1, pending()));
    map.remove(&1);
    go.open();
    assert_eq!(panic_of(|| poller.poll()), "load");
    let cancelled = Task::pending(map.get_or_init(&1, pending()));
    assert!(starter.poll().is_pending());
    let mut drain = Task::asleep(map.drain());
    drop(cancelled);
    assert_eq!(drain.ready(), []);
}
