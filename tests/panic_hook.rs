//! A panic that the crate catches still runs the hook, which may log it or report a crash. The hook
//! is global, so this is a binary of its own.

#![cfg(all(feature = "tokio", not(loom)))]

mod common;

use std::panic;
use std::time::Duration;

use common::{Counter, current_thread, multi_thread, no_hang, size};
use once_async::LazyAsync;
use tokio::time::sleep;

/// tokio refuses to hand off such a task's thread, and says so only by panicking.
#[test]
fn a_long_blocking_call_behind_an_entered_handle_runs_the_hook_at_most_once() {
    static PANICS: Counter = Counter::new();
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        PANICS.bump();
        print(panic);
    }));

    no_hang(|| {
        let (runtime, other) = (current_thread(), multi_thread(1));
        let handle = other.handle().clone();
        let task = runtime.spawn(async move {
            let _context = handle.enter();
            let lazy = LazyAsync::new(|| async {
                for _ in 0..size(10, 3) {
                    sleep(Duration::from_millis(10)).await;
                }
            });
            lazy.force_blocking();
        });
        runtime.block_on(task).unwrap();
    });
    let panics = PANICS.get();
    assert!(panics <= 1, "the hook ran {panics} times");
}
