//! Crowds of tasks on real executors.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use futures::FutureExt;
use once_async::{Once, OnceAsync};

use crate::common::{Counter, OnDrop, fail, later, on_every_executor, size, yield_once};

const TASKS: usize = size(48, 6);

#[test]
fn one_initializer_runs_and_everyone_gets_its_value() {
    on_every_executor(|run| {
        let shared = Arc::new((OnceAsync::new(), Counter::new()));
        let task = |index| {
            let shared = Arc::clone(&shared);
            async move {
                let (cell, runs) = &*shared;
                let init = async {
                    yield_once().await;
                    runs.bump() * 100
                };
                match index % 3 {
                    0 => *cell.wait().await,
                    1 => *cell.get_or_init(init).await,
                    _ => *cell.get_or_init_with(|| init).await,
                }
            }
            .boxed()
        };
        assert_eq!(run((0..TASKS).map(task).collect()), [100; TASKS]);
        assert_eq!(shared.1.get(), 1);
    });
}

#[test]
fn attempts_take_turns_through_errors_panics_and_cancellations() {
    #[derive(Default)]
    struct Shared {
        once: Once,
        running: AtomicBool,
        /// Counted with a load and a store, so an overlap or a stale read loses a count.
        attempts: AtomicUsize,
    }
    const FAILURES: usize = TASKS / 2;

    on_every_executor(|run| {
        let shared = Arc::new(Shared::default());
        let task = |_| {
            let shared = Arc::clone(&shared);
            async move {
                let (cancel, cancelled) = futures::future::AbortHandle::new_pair();
                let init = async {
                    assert!(!shared.running.swap(true, Relaxed));
                    let _running = OnDrop(|| shared.running.store(false, Relaxed));
                    let attempt = shared.attempts.load(Relaxed);
                    yield_once().await;
                    shared.attempts.store(attempt + 1, Relaxed);
                    match attempt % 3 {
                        _ if attempt == FAILURES => Ok(()),
                        0 => Err(()),
                        1 => fail("init"),
                        _ => {
                            cancel.abort();
                            std::future::pending().await
                        }
                    }
                };
                let call = shared.once.try_call_once(init);
                let call = futures::future::Abortable::new(call, cancelled);
                matches!(
                    std::panic::AssertUnwindSafe(call).catch_unwind().await,
                    Ok(Ok(Ok(())))
                )
            }
            .boxed()
        };
        let succeeded = run((0..TASKS).map(task).collect());
        assert_eq!(succeeded.iter().filter(|&&ok| !ok).count(), FAILURES);
        assert_eq!(shared.attempts.load(Relaxed), FAILURES + 1);
    });
}

#[test]
fn waiters_that_give_up_strand_nobody() {
    on_every_executor(|run| {
        let cell = Arc::new(OnceAsync::new());
        let task = |index| {
            let cell = Arc::clone(&cell);
            async move {
                let init = || later(1);
                for _ in 0..index % 4 {
                    _ = futures::poll!(Box::pin(cell.get_or_init_with(init)));
                }
                *cell.get_or_init_with(init).await
            }
            .boxed()
        };
        assert_eq!(run((0..TASKS).map(task).collect()), [1; TASKS]);
    });
}
