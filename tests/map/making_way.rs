//! Making way for another caller is brief, and only a failure leads to it.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::sleep;

use crate::Map;
use crate::common::{
    Latch, PollLimit, Task, fail, no_hang, panic_of, paused, prompt_beside_busy_threads, run_woken,
    size, slow_waiter_with_an_offer,
};

const MILLISECOND: Duration = Duration::from_millis(1);

#[test]
#[cfg_attr(miri, ignore = "measures real time")]
fn a_thread_keeps_its_timeout_on_a_busy_machine() {
    no_hang(|| {
        let map = Map::new();
        let _slow = slow_waiter_with_an_offer(|| map.get_or_init("a", pending()));
        let call = || map.get_or_init_blocking_timeout("a", 10 * MILLISECOND, || 1);
        // No other load is running, so the call has no reason to give up.
        assert_eq!(prompt_beside_busy_threads(call), Some(1));
    });
}

#[test]
#[cfg_attr(miri, ignore = "measures real time")]
fn a_thread_without_a_timeout_makes_way_briefly_on_a_busy_machine() {
    no_hang(|| {
        let map = Map::new();
        let mut slow = slow_waiter_with_an_offer(|| map.get_or_init("a", pending()));
        let value = prompt_beside_busy_threads(|| map.get_or_init_blocking("a", || 1));
        assert_eq!((value, slow.ready()), (1, 1));
    });
}

#[test]
fn a_starter_whose_load_panicked_elsewhere_makes_way_briefly_for_an_idle_waiter() {
    let (map, go) = (Map::new(), Latch::default());
    let call = map.get_or_init_resumable("a", go.then(()).map(|()| fail("load")));
    let starter = Task::pending(PollLimit::new(300).apply(call));
    let wakes = Arc::clone(&starter.wakes);
    let mut poller = Task::pending(map.get_or_init("a", pending()));
    let _idle = Task::pending(map.get_or_init("a", pending()));
    go.open();
    assert_eq!(panic_of(|| poller.poll()), "load");
    let before = wakes.get();
    let message = panic_of(|| run_woken(vec![starter]));
    assert!(message.contains("its resumable load panicked"), "{message}");
    assert_eq!(wakes.get() - before, 128);
}

const WAKES: usize = size(200, 10);

async fn download() -> u8 {
    for _ in 0..WAKES {
        sleep(10 * MILLISECOND).await;
    }
    1
}

/// Awaits two calls that share a download. The older one is often left unpolled for a while.
async fn each_wake_costs_a_poll_for_each_caller(call: impl Fn() -> BoxFuture<'static, u8>) {
    // The rest is room for the one offer that a failure may make.
    let limit = PollLimit::new(3 * WAKES + 200);
    let older = limit.apply(call());
    let older = tokio::spawn(async move {
        let mut older = pin!(older);
        loop {
            tokio::select! {
                biased;
                value = &mut older => return value,
                () = sleep(3 * MILLISECOND) => sleep(17 * MILLISECOND).await,
            }
        }
    });
    let newer = tokio::spawn(limit.apply(call()));
    assert_eq!((newer.await.unwrap(), older.await.unwrap()), (1, 1));
}

fn download_through(map: &Arc<Map>) -> BoxFuture<'static, u8> {
    let map = Arc::clone(map);
    async move { map.get_or_init_resumable("a", download()).await }.boxed()
}

#[test]
fn nobody_makes_way_during_a_healthy_load_that_follows_a_failure() {
    paused().block_on(async {
        let map = Arc::new(Map::new());
        // After this delay, the download's wakes all come while the older caller is in its other branch.
        let failing = map.get_or_try_init_resumable("a", sleep(5 * MILLISECOND).map(Err));
        let callers = each_wake_costs_a_poll_for_each_caller(|| download_through(&map));
        let (failed, ()) = futures::join!(failing, callers);
        assert!(failed.is_err());
    });
}

#[test]
fn nor_during_a_first_load() {
    let map = Arc::new(Map::new());
    paused().block_on(each_wake_costs_a_poll_for_each_caller(|| {
        download_through(&map)
    }));
}

#[test]
fn nor_with_shared() {
    let shared = download().shared();
    paused().block_on(each_wake_costs_a_poll_for_each_caller(|| {
        shared.clone().boxed()
    }));
}
