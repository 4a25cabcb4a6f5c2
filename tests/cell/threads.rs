//! Blocking callers, alone and mixed with tasks.

use std::future::pending;
use std::sync::{Arc, Barrier};
use std::thread;

use once_async::{Once, OnceAsync};

use crate::common::{
    Counter, Latch, OnDrop, Task, current_thread, fail, multi_thread, no_hang, panic_of, size,
    spawn_parked,
};

/// `.ci/syscalls` runs this and the next under strace, and reads the addresses that they print.
#[test]
fn parked_threads_are_all_woken() {
    static ONCE: Once = Once::new();
    println!("word at {:p}", &ONCE);
    no_hang(|| {
        thread::scope(|scope| {
            ONCE.call_once_blocking(|| {
                for _ in 0..size(32, 3) {
                    spawn_parked(scope, || ONCE.call_once_blocking(|| unreachable!()));
                }
            });
        });
    });
}

#[test]
fn no_thread_is_parked() {
    let once = Once::new();
    println!("word at {:p}", &once);
    let waiter = Task::pending(once.wait());
    assert!(!once.wait_blocking_timeout(std::time::Duration::ZERO));
    assert_eq!(once.try_call_once_blocking(|| Err(())), Err(()));
    once.call_once_blocking(|| ());
    assert!(waiter.is_woken());
}

#[test]
fn a_thread_initializes_while_tasks_wait() {
    for runtime in [current_thread(), multi_thread(2)] {
        no_hang(move || {
            let (cell, claimed, joined) = (
                Arc::new(OnceAsync::new()),
                Latch::default(),
                Latch::default(),
            );
            let pending = Arc::new(Counter::new());
            let task = |_| {
                let (cell, pending, joined) = (cell.clone(), pending.clone(), joined.clone());
                runtime.spawn(async move {
                    let mut call = std::pin::pin!(cell.get_or_init(async { 0 }));
                    assert!(futures::poll!(&mut call).is_pending());
                    if pending.bump() == 10 {
                        joined.open();
                    }
                    *call.await
                })
            };
            thread::scope(|scope| {
                scope.spawn(|| {
                    cell.get_or_init_blocking(|| {
                        claimed.open();
                        joined.block();
                        1
                    })
                });
                claimed.block();
                let values = runtime.block_on(futures::future::try_join_all((0..10).map(task)));
                assert_eq!(values.unwrap(), [1; 10]);
            });
        });
    }
}

#[test]
fn a_task_initializes_while_threads_wait() {
    for runtime in [current_thread(), multi_thread(2)] {
        no_hang(move || {
            let (cell, claimed, go) = (
                Arc::new(OnceAsync::new()),
                Latch::default(),
                Latch::default(),
            );
            let (shared, started, value) = (cell.clone(), claimed.clone(), go.then(1));
            let task = runtime.spawn(async move {
                shared
                    .get_or_init(async {
                        started.open();
                        value.await
                    })
                    .await;
            });
            runtime.block_on(claimed.then(()));
            thread::scope(|scope| {
                spawn_parked(scope, || assert_eq!(cell.wait_blocking(), &1));
                spawn_parked(scope, || assert_eq!(cell.get_or_init_blocking(|| 0), &1));
                spawn_parked(scope, || {
                    assert_eq!(cell.try_insert_blocking(2), Err((&1, 2)))
                });
                go.open();
                runtime.block_on(task).unwrap();
            });
        });
    }
}

#[test]
fn two_runtimes_share_one_static() {
    static CELL: OnceAsync<usize> = OnceAsync::new();
    static RUNS: Counter = Counter::new();
    no_hang(|| {
        let both_polled = Barrier::new(2);
        thread::scope(|scope| {
            for runtime in [current_thread(), multi_thread(2)] {
                let both_polled = &both_polled;
                scope.spawn(move || {
                    let init = async {
                        tokio::task::yield_now().await;
                        RUNS.bump()
                    };
                    let mut call = Box::pin(CELL.get_or_init(init));
                    assert!(
                        runtime
                            .block_on(async { futures::poll!(&mut call) })
                            .is_pending()
                    );
                    both_polled.wait();
                    assert_eq!(runtime.block_on(runtime.spawn(call)).unwrap(), &1);
                });
            }
        });
    });
    assert_eq!(RUNS.get(), 1);
}

#[test]
fn failures_go_to_their_own_threads_until_one_succeeds() {
    no_hang(|| {
        let (cell, attempts) = (OnceAsync::new(), Counter::new());
        let call = || {
            cell.get_or_try_init_blocking(|| match attempts.bump() {
                1 => Err("error"),
                2 => fail("panic"),
                attempt => Ok(attempt),
            })
        };
        let mut results: Vec<_> = thread::scope(|scope| {
            let holder = Task::pending(cell.get_or_init(pending()));
            spawn_parked(scope, || assert_eq!(cell.wait_blocking(), &3));
            let threads: Vec<_> = (0..4).map(|_| spawn_parked(scope, call)).collect();
            drop(holder);
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or(Err("panic")))
                .collect()
        });
        results.sort();
        assert_eq!(results, [Ok(&3), Ok(&3), Err("error"), Err("panic")]);
    });
}

#[test]
fn each_closure_is_dropped_once_and_before_a_release() {
    let (cell, drops, held_drops) = (OnceAsync::new(), Counter::new(), Counter::new());
    let call = |result: fn() -> Result<u8, ()>| {
        let guard = OnDrop(|| {
            drops.bump();
            if cell.set(0) == Err(once_async::SetError::Initializing(0)) {
                held_drops.bump();
            }
        });
        cell.get_or_try_init_blocking(move || {
            let _guard = &guard;
            result()
        })
    };
    assert_eq!(call(|| Err(())), Err(()));
    assert_eq!(panic_of(|| call(|| fail("init"))), "init");
    assert_eq!((call(|| Ok(1)), call(|| Ok(2))), (Ok(&1), Ok(&1)));
    assert_eq!((drops.get(), held_drops.get()), (4, 3));
}

#[test]
fn cells_work_in_a_thread_local_destructor() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    thread_local!(static LAST: OnDrop<fn()> = const {
        OnDrop(|| _ = CELL.get_or_init_blocking(|| 1))
    });
    no_hang(|| LAST.with(|_| ()));
    assert_eq!(CELL.get(), Some(&1));
}
