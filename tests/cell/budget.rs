//! Calls on the stand-in for tokio's cell use the task's budget, as the original's do.

use std::future::ready;
use std::time::Duration;

use once_async::compat;
use tokio::time::{advance, timeout};

use crate::common::paused;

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
