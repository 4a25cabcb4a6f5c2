//! What allocates, as seen by a counting allocator.

#![cfg(all(feature = "std", not(loom)))]

#[path = "common/allocator.rs"]
mod allocator;
mod common;

use std::future::{pending, ready};
use std::time::Duration;

use allocator::allocations;
use common::{Task, size, yield_once};
use once_async::{LazyAsync, OnceAsync};

const WAITERS: usize = size(1_000, 50);

#[test]
fn futures_wait_fail_and_wake_without_allocating() {
    assert_eq!(allocations(|| drop(std::hint::black_box(Box::new(1)))), 1);
    // Inside a runtime, where the `tokio` feature records where an initializer is suspended.
    common::current_thread().block_on(async {
        let cell = OnceAsync::new();
        let mut holder = Task::new(cell.get_or_init(pending()));
        let call = |_| {
            (
                Task::new(cell.get_or_init(ready(1))),
                Task::new(cell.wait()),
            )
        };
        let mut tasks: Vec<_> = (0..WAITERS).map(call).collect();
        let count = allocations(|| {
            assert!(holder.poll().is_pending());
            for (contender, observer) in &mut tasks {
                assert!(contender.poll().is_pending() && observer.poll().is_pending());
            }
            drop(holder);
            for (contender, observer) in tasks.iter_mut().rev() {
                assert!(contender.is_woken());
                assert_eq!((contender.ready(), observer.ready()), (&1, &1));
            }
        });
        assert_eq!(count, 0);
    });
}

#[test]
fn a_thread_parks_and_initializes_without_allocating() {
    let (outer, inner) = (OnceAsync::new(), OnceAsync::new());
    let count = allocations(|| {
        assert_eq!(outer.wait_blocking_timeout(Duration::from_millis(1)), None);
        outer.get_or_init_blocking(|| *inner.get_or_init_blocking(|| 1));
    });
    assert_eq!(count, 0);
}

#[test]
#[cfg(feature = "tokio")]
fn blocking_a_current_thread_runtime_allocates_only_on_an_older_tokio_and_once() {
    #[allow(dead_code)]
    fn worker_index() -> Option<usize> {
        None
    }
    common::current_thread().block_on(async {
        // From tokio 1.54 this hides the function above.
        #[allow(unused_imports)]
        use tokio::runtime::*;
        let is_older = worker_index().is_none();
        let lazy = LazyAsync::new(pending::<()>);
        let _caller = Task::pending(lazy.force());
        let count = allocations(|| {
            for _ in 0..10 {
                assert_eq!(lazy.force_blocking_timeout(Duration::from_millis(1)), None);
            }
        });
        assert_eq!(count, usize::from(is_older));
    });
}

#[test]
fn a_lazy_allocates_for_its_attempt_but_not_for_waiters_or_polls() {
    let count = |waiters, suspensions| {
        let lazy = LazyAsync::new(|| async move {
            for _ in 0..suspensions {
                yield_once().await;
            }
        });
        let mut tasks: Vec<_> = (0..waiters)
            .map(|_| Some(Task::new(lazy.force())))
            .collect();
        allocations(|| {
            while tasks.iter().any(Option::is_some) {
                for task in &mut tasks {
                    task.take_if(|task| task.poll().is_ready());
                }
            }
        })
    };
    assert_eq!(count(WAITERS, 3 * WAITERS), count(1, 0));
}
