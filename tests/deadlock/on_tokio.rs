//! Blocking calls inside a tokio runtime.

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake};
use std::thread;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use once_async::{LazyAsync, Once, OnceAsync};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_blocking, spawn_local};

use crate::common::{Latch, OnDrop, Task, current_thread, multi_thread, no_hang};
use crate::{GRACE, alarm, is_alarm, outlast_the_grace};

#[test]
fn one_worker_finishes_the_initializer_that_it_blocks_on() {
    type Call = fn(&OnceAsync<u8>) -> Option<&u8>;
    let calls: [Call; 3] = [
        |cell| Some(cell.wait_blocking()),
        |cell| Some(cell.get_or_init_blocking(|| 0)),
        |cell| cell.wait_blocking_timeout(Duration::from_secs(60)),
    ];
    for call in calls {
        no_hang(move || {
            let runtime = multi_thread(1);
            let (cell, claimed, go) = (
                Arc::new(OnceAsync::new()),
                Latch::default(),
                Latch::default(),
            );
            let (shared, announce, value) = (cell.clone(), claimed.clone(), go.then(1));
            runtime.spawn(async move {
                *shared
                    .get_or_init(async {
                        announce.open();
                        value.await
                    })
                    .await
            });
            claimed.block();
            let blocker = runtime.spawn(async move {
                go.open();
                call(&cell).copied()
            });
            assert_eq!(runtime.block_on(blocker).unwrap(), Some(1));
        });
    }
}

fn is_reported(run: fn(Arc<OnceAsync<u8>>) -> String) {
    no_hang(move || {
        let (cell, start) = (Arc::new(OnceAsync::new()), Instant::now());
        let message = run(Arc::clone(&cell));
        assert!(start.elapsed() >= GRACE);
        for part in ["`u8`", file!(), "async twin"] {
            assert!(message.contains(part), "{message}");
        }
        assert_eq!(cell.set(1), Ok(()));
    });
}

async fn hold_and_block(cell: Arc<OnceAsync<u8>>) {
    futures::join!(cell.get_or_init(pending()), async { cell.wait_blocking() });
}

#[test]
fn blocking_a_current_thread_runtime_that_has_the_holder() {
    is_reported(|cell| {
        let (runtime, shared) = (current_thread(), cell.clone());
        runtime.spawn(async move { *shared.get_or_init(pending()).await });
        let blocker = runtime.spawn(async move { *cell.get_or_init_blocking(|| 0) });
        is_alarm(
            "deadlock",
            runtime.block_on(blocker).unwrap_err().into_panic(),
        )
    });
}

#[test]
fn blocking_the_holders_own_task() {
    is_reported(|cell| {
        let runtime = multi_thread(2);
        let task = runtime.spawn(hold_and_block(cell));
        is_alarm("deadlock", runtime.block_on(task).unwrap_err().into_panic())
    });
}

#[test]
fn blocking_the_holders_own_block_on() {
    is_reported(|cell| {
        alarm("deadlock", || {
            multi_thread(1).block_on(hold_and_block(cell))
        })
    });
}

#[test]
fn a_timed_call_just_times_out() {
    no_hang(|| {
        current_thread().block_on(async {
            let cell = OnceAsync::<u8>::new();
            let _holder = Task::pending(cell.get_or_init(pending()));
            assert_eq!(
                cell.wait_blocking_timeout(GRACE + Duration::from_millis(200)),
                None
            );
        });
    });
}

#[test]
fn the_alarm_stands_down_when_the_holder_moves() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        current_thread().block_on(async {
            let mut holder = Task::pending(CELL.get_or_init(async {
                crate::common::yield_once().await;
                crate::common::yield_once().await;
                1
            }));
            thread::spawn(move || {
                Once::new().wait_blocking_timeout(GRACE / 20);
                assert!(holder.poll().is_pending());
                outlast_the_grace();
                holder.ready();
            });
            assert_eq!(CELL.wait_blocking(), &1);
        });
    });
}

/// The blocking call takes the holder's waker when it begins and again when it checks, and owes a wake
/// each time.
#[test]
fn a_holder_that_its_waker_polls_is_not_stuck() {
    struct Inline(Mutex<BoxFuture<'static, &'static u8>>);
    impl Wake for Inline {
        fn wake(self: Arc<Self>) {
            let waker = Arc::clone(&self).into();
            _ = (self.0.lock().unwrap()).poll_unpin(&mut Context::from_waker(&waker));
        }
    }

    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        current_thread().block_on(async {
            let holder = CELL.get_or_init(async {
                futures::pending!();
                futures::pending!();
                1
            });
            Arc::new(Inline(Mutex::new(holder.boxed()))).wake();
            assert_eq!(CELL.wait_blocking(), &1);
        });
    });
}

#[test]
fn a_holder_that_is_being_dropped_elsewhere_is_not_stuck() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        let (dropping, is_dropping) = std::sync::mpsc::channel();
        let slow = OnDrop(move || {
            dropping.send(()).unwrap();
            outlast_the_grace();
        });
        current_thread().block_on(async {
            let holder = Task::pending(CELL.get_or_init(async {
                let _slow = slow;
                pending().await
            }));
            thread::spawn(|| drop(holder));
            is_dropping.recv().unwrap();
            assert_eq!(CELL.get_or_init_blocking(|| 1), &1);
        });
    });
}

#[test]
fn a_holder_that_another_task_can_poll_is_not_stuck() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        let (runtime, go) = (multi_thread(1), Latch::default());
        let mut shared = CELL.get_or_init(go.then(1)).shared();
        let (mut clone, (polled, is_polled)) = (shared.clone(), oneshot::channel());
        runtime.spawn(async move {
            assert!(futures::poll!(&mut clone).is_pending());
            polled.send(()).unwrap();
            clone.await
        });
        runtime.block_on(async {
            is_polled.await.unwrap();
            assert!(futures::poll!(&mut shared).is_pending());
            thread::scope(|scope| {
                scope.spawn(|| {
                    outlast_the_grace();
                    go.open();
                });
                assert_eq!(CELL.wait_blocking(), &1);
            });
        });
    });
}

#[test]
fn a_holder_inside_a_lazy_is_not_tied_to_its_last_caller() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        let go = Latch::default();
        let lazy = LazyAsync::new(|| CELL.get_or_init(go.then(1)));
        thread::scope(|scope| {
            current_thread().block_on(async {
                let _caller = Task::pending(lazy.force());
                scope.spawn(|| lazy.force_blocking());
                scope.spawn(|| (outlast_the_grace(), go.open()));
                assert_eq!(CELL.wait_blocking(), &1);
            });
        });
    });
}

#[test]
fn every_other_context_just_waits() {
    type Call = Box<dyn FnOnce() -> u8 + Send>;
    let contexts: [fn(&Runtime, Call) -> u8; 9] = [
        |_, call| call(),
        |runtime, call| {
            let _guard = runtime.enter();
            call()
        },
        |runtime, call| runtime.block_on(async { call() }),
        |runtime, call| runtime.handle().block_on(async { call() }),
        |runtime, call| runtime.block_on(runtime.spawn(async { call() })).unwrap(),
        |runtime, call| {
            runtime
                .block_on(async { spawn_blocking(call).await })
                .unwrap()
        },
        |runtime, call| LocalSet::new().block_on(runtime, async { call() }),
        |runtime, call| {
            LocalSet::new()
                .block_on(runtime, async { spawn_local(async { call() }).await })
                .unwrap()
        },
        |runtime, call| {
            let other = multi_thread(1);
            let handle = other.handle().clone();
            // Its pool may be running the other's worker by then, which a plain drop would wait for.
            let mut other = Some(other);
            let _other = OnDrop(|| other.take().unwrap().shutdown_background());
            runtime
                .block_on(runtime.spawn(async move {
                    let _guard = handle.enter();
                    call()
                }))
                .unwrap()
        },
    ];
    no_hang(move || {
        let (cell, elsewhere) = (Arc::new(OnceAsync::new()), current_thread());
        let mut holder = Task::new(cell.get_or_init(async {
            crate::common::yield_once().await;
            1
        }));
        assert!(elsewhere.block_on(async { holder.poll() }).is_pending());
        thread::scope(|scope| {
            for context in contexts {
                for runtime in [current_thread(), multi_thread(1)] {
                    let cell = Arc::clone(&cell);
                    let call = Box::new(move || *cell.get_or_init_blocking(|| 0));
                    scope.spawn(move || assert_eq!(context(&runtime, call), 1));
                }
            }
            outlast_the_grace();
            holder.ready();
        });
    });
}
