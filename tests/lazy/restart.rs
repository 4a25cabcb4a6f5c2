//! What a blocked thread needs in order to start an attempt again.

use std::future::pending;
use std::thread;
use std::time::Duration;

use once_async::LazyAsync;
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::common::{Counter, Latch, Task, multi_thread, no_hang, spawn_parked, yield_once};

#[test]
fn a_waiting_thread_keeps_the_runtime_of_an_aborted_attempt() {
    no_hang(|| {
        let (starts, thread_has_joined) = (Counter::new(), Latch::default());
        let lazy = LazyAsync::new(|| {
            let (is_first, thread_has_joined) = (starts.bump() == 1, thread_has_joined.clone());
            async move {
                if is_first {
                    yield_once().await;
                    thread_has_joined.open();
                    return pending().await;
                }
                sleep(Duration::from_millis(1)).await;
                Handle::current().id()
            }
        });
        let runtime = multi_thread(1);
        runtime.block_on(async { drop(Task::pending(lazy.force())) });
        thread::scope(|scope| {
            let blocked = spawn_parked(scope, || *lazy.force_blocking());
            thread_has_joined.block();
            lazy.abort_attempt();
            assert_eq!(blocked.join().unwrap(), runtime.handle().id());
        });
    });
}

#[test]
fn a_thread_that_comes_later_does_not_get_that_runtime() {
    no_hang(|| {
        let lazy = LazyAsync::new(|| async {
            yield_once().await;
            Handle::try_current().is_ok()
        });
        multi_thread(1).block_on(async { drop(Task::pending(lazy.force())) });
        lazy.abort_attempt();
        assert!(!lazy.force_blocking());
    });
}
