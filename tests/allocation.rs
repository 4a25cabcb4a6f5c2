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
fn a_thread_that_naps_on_a_lazy_allocates_once_for_each_call() {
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
        drop(Task::pending(lazy.force()));
        let count = allocations(|| {
            for _ in 0..10 {
                assert_eq!(lazy.force_blocking_timeout(Duration::from_millis(20)), None);
            }
        });
        assert_eq!(count, 10 + usize::from(is_older));
    });
}

/// The allocations of a lazy whose future wakes itself `suspensions` times.
fn lazy_allocations(waiters: usize, suspensions: usize) -> usize {
    let lazy = LazyAsync::new(|| async move {
        for _ in 0..suspensions {
            yield_once().await;
        }
    });
    let mut tasks: Vec<_> = (0..waiters).map(|_| Task::new(lazy.force())).collect();
    allocations(|| {
        while !tasks.is_empty() {
            tasks.retain_mut(|task| task.poll().is_pending());
        }
    })
}

#[test]
fn a_lone_caller_of_a_lazy_does_not_allocate_for_its_polls() {
    assert_eq!(lazy_allocations(1, WAITERS), lazy_allocations(1, 0));
}

#[test]
fn a_crowd_waits_for_a_lazy_in_one_list_that_doubles() {
    let lazy = LazyAsync::new(pending::<()>);
    let _starter = Task::pending(lazy.force());
    let mut tasks: Vec<_> = (0..WAITERS).map(|_| Task::new(lazy.force())).collect();
    let count = allocations(|| {
        for _ in 0..10 {
            assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
        }
    });
    assert!(count <= WAITERS.ilog2() as usize + 1, "{count}");
}
