//! Calls that fail use the task's budget, as those of tokio's cell do.

use std::future::ready;
use std::time::Duration;

use futures::FutureExt;
use once_async::{Once, OnceAsync, TryLazyAsync, compat};
use tokio::time::{Instant, advance, timeout};

use crate::common::{no_hang, paused, size};

const SECOND: Duration = Duration::from_secs(1);

fn a_timeout_ends_a_loop_of(failing_call: impl AsyncFn() -> Result<(), ()>) {
    paused().block_on(async {
        // A paused clock does not move by itself while a task is busy.
        tokio::spawn(advance(2 * SECOND));
        let retries = async {
            for _ in 0..10_000 {
                assert_eq!(failing_call().await, Err(()));
            }
        };
        let result = timeout(SECOND, retries).await;
        assert!(result.is_err(), "the timeout never fired");

        // Each yield must wake the task, or the clock would jump to this timeout.
        let began = Instant::now();
        let retries = async {
            for _ in 0..size(1_000, 200) {
                assert_eq!(failing_call().await, Err(()));
            }
        };
        _ = timeout(SECOND, retries).await;
        assert!(began.elapsed() < SECOND, "a call yielded and was not woken");
    });
}

#[test]
fn a_timeout_ends_a_loop_whose_initializer_fails_at_once() {
    let cell = compat::OnceCell::new();
    a_timeout_ends_a_loop_of(async || cell.get_or_try_init(|| ready(Err(()))).await.copied());
}

#[test]
fn it_does_on_tokios_cell_too() {
    let cell = tokio::sync::OnceCell::new();
    a_timeout_ends_a_loop_of(async || cell.get_or_try_init(|| ready(Err(()))).await.copied());
}

#[test]
fn it_does_on_the_other_types_too() {
    let (cell, once) = (OnceAsync::new(), Once::new());
    a_timeout_ends_a_loop_of(async || cell.get_or_try_init(ready(Err(()))).await.copied());
    a_timeout_ends_a_loop_of(async || once.try_call_once(ready(Err(()))).await);
    let lazy = TryLazyAsync::new(|| ready(Err(())));
    a_timeout_ends_a_loop_of(async || lazy.force().await.copied().map_err(drop));
}

#[test]
#[cfg(feature = "map")]
fn it_does_on_a_key_too() {
    let (map, fail) = (once_async::OnceMap::new(), || ready(Err(())));
    a_timeout_ends_a_loop_of(async || map.get_or_try_init(&0, fail()).await.map_err(drop));
    a_timeout_ends_a_loop_of(async || map.get_or_try_init_unshared(&0, fail()).await);
    let resumable = async || map.get_or_try_init_resumable(&0, fail()).await;
    a_timeout_ends_a_loop_of(async || resumable().await.map_err(drop));
}

#[test]
#[cfg(feature = "map")]
fn a_key_that_has_a_value_needs_no_budget_and_does_not_hide_the_failures_of_another() {
    let map = once_async::OnceMap::<_, _>::from_iter([(1, ())]);
    a_timeout_ends_a_loop_of(async || {
        let hit = map.get_or_try_init_unshared(&1, ready(Err(())));
        assert_eq!(hit.now_or_never(), Some(Ok(())));
        map.get_or_try_init_unshared(&0, ready(Err(()))).await
    });
}

#[test]
fn another_executor_inside_the_task_is_not_stopped_by_its_budget() {
    no_hang(|| {
        paused().block_on(async {
            let cell = OnceAsync::<()>::new();
            for _ in 0..300 {
                let call = cell.get_or_try_init(ready(Err(())));
                assert_eq!(futures::executor::block_on(call), Err(()));
            }
        });
    });
}

#[test]
fn a_call_that_follows_no_failure_needs_no_budget() {
    paused().block_on(async {
        while tokio::task::coop::consume_budget().now_or_never().is_some() {}
        let cell = OnceAsync::new();
        let call = cell.get_or_try_init(ready(Ok::<_, ()>(1)));
        assert_eq!(call.now_or_never(), Some(Ok(&1)));
    });
}
