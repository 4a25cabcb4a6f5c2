//! Loads that belong to their key.

use std::future::{pending, ready};
use std::sync::Arc;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use futures::{FutureExt, StreamExt, stream};
use once_async::{OnceMap, SingleFlight};
use tokio::time::{Instant, sleep, timeout};

use crate::Map;
use crate::allocator::bytes_kept;
use crate::common::{
    Counter, Latch, OnDrop, Task, fail, later, no_hang, panic_of, paused, run_woken, size,
    spawn_parked, yield_once,
};

const SECOND: Duration = Duration::from_secs(1);

async fn counted(starts: Arc<Counter>, takes: Duration) -> u8 {
    let start = starts.bump();
    sleep(takes).await;
    start as u8
}

#[test]
fn a_load_outlasts_the_timeouts_of_all_its_callers() {
    paused().block_on(async {
        let (map, starts) = (Arc::new(Map::new()), Arc::new(Counter::new()));
        let mut requests = Vec::new();
        for _ in 0..size(60, 6) {
            let (map, load) = (Arc::clone(&map), counted(Arc::clone(&starts), 3 * SECOND));
            let request = async move { map.get_or_init_resumable("a", load).await };
            requests.push(tokio::spawn(timeout(2 * SECOND, request)));
            sleep(SECOND).await;
        }
        let results = futures::future::try_join_all(requests).await.unwrap();
        assert!(results[0].is_err() && results[2..].iter().all(|it| *it == Ok(1)));
        assert_eq!(starts.get(), 1);
    });
}

#[test]
fn an_abort_of_the_first_caller_loses_no_time() {
    paused().block_on(async {
        let (flights, starts) = (Arc::new(SingleFlight::new()), Arc::new(Counter::new()));
        let began = Instant::now();
        let [first, second] = [(); 2].map(|()| {
            let (flights, work) = (Arc::clone(&flights), counted(Arc::clone(&starts), SECOND));
            tokio::spawn(async move { flights.run_resumable(&0, work).await })
        });
        sleep(SECOND * 9 / 10).await;
        first.abort();
        assert_eq!((second.await.unwrap(), began.elapsed()), (1, SECOND));
    });
}

#[test]
fn a_prefetch_that_is_not_being_polled_holds_nobody_up() {
    paused().block_on(async {
        let (map, starts) = (OnceMap::new(), Arc::new(Counter::new()));
        let get = |key: &'static u32| {
            map.get_or_init_resumable(key, counted(Arc::clone(&starts), *key * SECOND))
        };
        let mut prefetched = stream::iter([&1, &2]).map(get).buffered(2);
        assert_eq!(prefetched.next().await, Some(1));
        assert_eq!(timeout(60 * SECOND, get(&2)).await, Ok(2));
        assert_eq!(prefetched.next().await, Some(2));
    });
}

#[test]
fn a_caller_of_any_kind_carries_the_load_on_past_idle_ones() {
    let calls: [fn(&Map) -> u8; 6] = [
        |map| block_on(map.get_or_init("a", ready(0))),
        |map| block_on(map.get_or_try_init("a", ready(Err(())))).unwrap(),
        |map| block_on(map.get_or_try_init_unshared("a", ready(Err(())))).unwrap(),
        |map| map.get_or_init_blocking("a", || 0),
        |map| map.get_or_try_init_blocking("a", || Err(())).unwrap(),
        |map| {
            map.get_or_try_init_unshared_blocking("a", || Err(()))
                .unwrap()
        },
    ];
    for call in calls {
        no_hang(move || {
            let (map, go) = (Map::new(), Latch::default());
            let idle = || Task::pending(map.get_or_init_resumable("a", go.then(1).then(later)));
            let _idle: Vec<_> = (0..size(20, 2)).map(|_| idle()).collect();
            thread::scope(|scope| {
                let caller = spawn_parked(scope, || call(&map));
                go.open();
                assert_eq!(caller.join().unwrap(), 1);
            });
        });
    }
}

#[test]
fn the_last_caller_to_leave_drops_the_load_and_leaves_nothing() {
    for detach in [false, true] {
        let map = Map::from_iter([("b".to_owned(), 0)]);
        let history = || {
            let (token, go) = (Arc::new(1), Latch::default());
            let load = go.then(Arc::clone(&token)).map(|token| *token);
            let first = Task::pending(map.get_or_init_resumable("a", load));
            let second = Task::pending(map.get_or_init("a", pending()));
            if detach {
                map.remove("a");
            }
            drop(first);
            assert_eq!(Arc::strong_count(&token), 2);
            drop(second);
            assert_eq!(Arc::strong_count(&token), 1);
        };
        history();
        assert_eq!(bytes_kept(history), 0);
    }
}

#[test]
fn the_next_load_starts_only_once_the_last_has_been_dropped() {
    static MAP: OnceMap<u8, u8> = OnceMap::new();
    let (send, newcomer) = std::sync::mpsc::channel();
    let on_drop = OnDrop(move || {
        send.send(Task::pending(MAP.get_or_init(&0, ready(2))))
            .unwrap();
        fail("drop");
    });
    let load = async move {
        let _on_drop = on_drop;
        pending().await
    };
    let last = Task::pending(MAP.get_or_init_resumable(&0, load));
    assert_eq!(panic_of(|| drop(last)), "drop");
    assert_eq!(run_woken(vec![newcomer.recv().unwrap()]).0, [2]);
}

#[test]
fn it_waits_for_an_ordinary_load_and_starts_if_that_is_cancelled() {
    let map = Map::new();
    let ordinary = Task::pending(map.get_or_init("a", pending()));
    let resumable = Task::pending(map.get_or_init_resumable("a", ready(2)));
    drop(ordinary);
    assert_eq!(run_woken(vec![resumable]).0, [2]);
}

#[test]
fn an_error_reaches_those_who_can_return_it_and_the_others_load_for_themselves() {
    let (map, go) = (Map::new(), Latch::default());
    let mut first = Task::pending(map.get_or_try_init_resumable("a", go.then(Err("failed"))));
    let mut same = Task::pending(map.get_or_try_init("a", pending::<Result<_, &str>>()));
    let mut unshared = Task::pending(map.get_or_try_init_unshared("a", ready(Ok::<_, &str>(2))));
    go.open();
    assert_eq!(unshared.ready(), Ok(2));
    assert!(first.is_woken() && same.is_woken());
    assert!(Arc::ptr_eq(
        &first.ready().unwrap_err(),
        &same.ready().unwrap_err()
    ));
}

#[test]
fn a_panic_goes_to_the_poller_and_a_waiter_starts_its_own() {
    let (map, go) = (Map::new(), Latch::default());
    let mut starter =
        Task::pending(map.get_or_init_resumable("a", go.then(()).map(|()| fail("load")).boxed()));
    let [mut poller, waiter] =
        [2, 3].map(|value| Task::pending(map.get_or_init_resumable("a", later(value).boxed())));
    go.open();
    assert_eq!(panic_of(|| poller.poll()), "load");
    assert_eq!(starter.poll(), Poll::Pending);
    assert_eq!(run_woken(vec![starter, waiter]).0, [3, 3]);
}

#[test]
fn starters_whose_loads_have_all_panicked_elsewhere_do_not_wait_for_each_other() {
    let (map, go) = (Map::new(), [Latch::default(), Latch::default()]);
    let load = |go: &Latch| go.then(()).map(|()| fail("load"));
    let mut starters = go
        .each_ref()
        .map(|go| Task::pending(map.get_or_init_resumable("a", load(go))));
    for go in &go {
        assert!(starters[1].poll().is_pending());
        let mut poller = Task::pending(map.get_or_init("a", pending()));
        go.open();
        // The starters are not polled, so this may first have to wait out an offer to them.
        let poll = || (0..1_000).any(|_| poller.poll().is_ready());
        assert_eq!(panic_of(poll), "load");
    }
    let poll_both = || {
        for _ in 0..10 {
            assert!(starters.iter_mut().all(|it| it.poll().is_pending()));
        }
    };
    assert!(panic_of(poll_both).contains("its resumable load panicked"));
}

#[test]
fn a_starter_that_has_left_does_not_count_against_those_that_stay() {
    let (map, go) = (Map::new(), [Latch::default(), Latch::default()]);
    let mut waiter = None;
    let mut lose_a_load = |go: &Latch| {
        let load = go.then(()).map(|()| fail("load"));
        let mut starter = Task::pending(map.get_or_init_resumable("a", load));
        waiter.get_or_insert_with(|| Task::pending(map.get_or_init("a", ready(3))));
        let mut poller = Task::pending(map.get_or_init("a", pending()));
        go.open();
        let poll = || (0..1_000).any(|_| poller.poll().is_ready());
        assert_eq!(panic_of(poll), "load");
        assert!(starter.poll().is_pending());
        starter
    };
    drop(lose_a_load(&go[0]));
    let starter = lose_a_load(&go[1]);
    assert_eq!(
        (waiter.unwrap().ready(), run_woken(vec![starter]).0),
        (3, vec![3])
    );
}

#[test]
fn one_run_may_follow_another_that_had_a_single_caller() {
    no_hang(|| {
        let flights = SingleFlight::<u8, u8>::new();
        for value in 0..3 {
            assert_eq!(
                Task::new(flights.run_resumable(&0, ready(value))).ready(),
                value
            );
        }
    });
}

#[test]
fn loops_of_failing_loads_starve_nobody() {
    no_hang(|| {
        let (map, failures) = (Map::new(), Arc::new(Counter::new()));
        let retry = || async {
            loop {
                let failures = Arc::clone(&failures);
                let load = async move {
                    yield_once().await;
                    assert!(failures.bump() < 20);
                    Err(())
                };
                if let Ok(value) = map.get_or_try_init_resumable("a", load).await {
                    return value;
                }
            }
        };
        let patient = async {
            while failures.get() < 5 {
                yield_once().await;
            }
            map.get_or_init("a", ready(1)).await
        };
        let mut tasks = Vec::from_iter((0..3).map(|_| Task::pending(retry().boxed_local())));
        tasks.push(Task::pending(patient.boxed_local()));
        assert_eq!(run_woken(tasks).0, [1; 4]);
    });
}

#[test]
fn a_starter_whose_load_panicked_elsewhere_says_so_if_nobody_starts_another() {
    for idle in 0..size(2, 1) {
        let (map, go) = (Map::new(), Latch::default());
        let starter =
            Task::pending(map.get_or_init_resumable("a", go.then(()).map(|()| fail("load"))));
        let mut poller = Task::pending(map.get_or_init("a", ready(2)));
        let _idle =
            Vec::from_iter((0..idle).map(|_| Task::pending(map.get_or_init("a", ready(3)))));
        go.open();
        assert_eq!(panic_of(|| poller.poll()), "load");
        let (wakes, woken_before) = (Arc::clone(&starter.wakes), starter.wakes.get());
        let message = panic_of(|| run_woken(vec![starter]));
        // It wakes itself for each turn that it passes on, and passes none on if nobody could take it.
        assert_eq!(wakes.get() - woken_before, 128 * idle);
        assert!(message.contains("its resumable load panicked"), "{message}");
    }
}

#[test]
fn a_detached_load_serves_its_callers_and_is_not_stored() {
    let (map, go) = (Map::new(), Latch::default());
    let [first, second] =
        [1, 2].map(|value| Task::pending(map.get_or_init_resumable("a", go.then(value))));
    map.insert("a".to_owned(), 9);
    drop(first);
    go.open();
    assert_eq!(
        (run_woken(vec![second]).0, map.get("a")),
        (vec![1], Some(9))
    );
}

#[test]
fn a_loop_of_failing_loads_does_not_starve_a_caller_that_ignores_their_errors() {
    let map = Map::new();
    let failing = |go: &Latch| Task::new(map.get_or_try_init_resumable("a", go.then(Err(()))));
    let mut go = Latch::default();
    let mut retrier = failing(&go);
    assert!(retrier.poll().is_pending());
    let mut patient = Task::pending(map.get_or_init("a", ready(1)));
    let is_served = |_| {
        std::mem::take(&mut go).open();
        // The loop is always polled first, and retries in the poll in which it failed.
        if retrier.poll().is_ready() {
            retrier = failing(&go);
            assert!(retrier.poll().is_pending());
        }
        patient.poll().is_ready()
    };
    assert!((0..2).any(is_served));
}

#[test]
fn a_lone_caller_gets_the_value_itself() {
    struct NeverCloned;

    impl Clone for NeverCloned {
        fn clone(&self) -> Self {
            fail("clone")
        }
    }
    let flights = SingleFlight::<u8, (NeverCloned, u8)>::new();
    let (_, value) = block_on(flights.run_resumable(&0, later((NeverCloned, 1))));
    assert_eq!(value, 1);
}

/// The gate is not given a waker that it has already.
#[test]
fn a_caller_that_has_changed_its_waker_and_back_is_woken_for_its_turn() {
    let (map, go) = (Map::new(), Latch::default());
    let _starter = Task::pending(map.get_or_try_init_resumable("a", go.then(Err(()))));
    let mut poller = Task::pending(map.get_or_try_init("a", pending::<Result<_, ()>>()));
    let mut waiter = Task::pending(map.get_or_init("a", ready(1)));
    assert!(waiter.poll_with(std::task::Waker::noop()).is_pending() && waiter.poll().is_pending());
    go.open();
    assert!(waiter.is_woken() && poller.poll().is_ready());
    assert_eq!(waiter.wakes.get(), 2);
    assert_eq!(waiter.ready(), 1);
}
