//! Blocking callers of attempts that need tokio.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use once_async::{LazyAsync, OnceAsync};
use tokio::runtime::{Handle, Id, Runtime};

use crate::common::{
    Counter, Latch, OnDrop, Task, current_thread, multi_thread, no_hang, yield_once,
};

const TICK: Duration = Duration::from_millis(1);

#[test]
fn a_plain_thread_finishes_an_attempt_in_its_runtimes_context() {
    no_hang(|| {
        let runtime = multi_thread(1);
        let lazy = begun_on(&runtime);
        assert_eq!(*lazy.force_blocking(), runtime.handle().id());
        assert!(Handle::try_current().is_err());
    });
}

fn on_one_worker<Fut: Future<Output = ()> + Send + 'static>(init: fn() -> Fut) {
    no_hang(move || {
        let runtime = multi_thread(1);
        let blocker = runtime.spawn(async move { *LazyAsync::new(init).force_blocking() });
        runtime.block_on(blocker).unwrap();
    });
}

#[test]
fn the_only_worker_hands_off_for_timers_tasks_and_yields() {
    on_one_worker(|| tokio::time::sleep(TICK));
    on_one_worker(|| async { tokio::spawn(async {}).await.unwrap() });
    on_one_worker(tokio::task::yield_now);
    on_one_worker(|| async {
        let task = tokio::spawn(async {});
        while !task.is_finished() {
            yield_once().await;
        }
    });
}

#[test]
fn a_blocking_caller_is_not_stopped_by_its_tasks_budget() {
    for runtime in [current_thread(), multi_thread(1)] {
        let lazy = LazyAsync::new(|| async {
            for _ in 0..1_000 {
                tokio::task::coop::consume_budget().await;
            }
        });
        no_hang(move || runtime.block_on(async { *lazy.force_blocking() }));
    }
}

#[test]
fn a_blocking_call_in_a_visiting_attempt_hands_off_the_real_worker() {
    no_hang(|| {
        let (home, host) = (current_thread(), multi_thread(1));
        let (cell, polled) = (Arc::new(OnceAsync::new()), Latch::default());
        let (needed, announce) = (cell.clone(), polled.clone());
        let lazy = Arc::new(LazyAsync::new(move || {
            let (needed, announce) = (needed.clone(), announce.clone());
            async move {
                yield_once().await;
                announce.open();
                *needed.wait_blocking()
            }
        }));
        home.block_on(async { drop(Task::pending(lazy.force())) });
        drop(home);
        host.spawn(async move { cell.set(polled.then(1).await) });
        assert_eq!(
            host.block_on(host.spawn(async move { *lazy.force().await }))
                .unwrap(),
            1
        );
    });
}

#[test]
fn a_blocked_current_thread_runtime_cannot_hold_a_yield_back() {
    let lazy = LazyAsync::new(|| async {
        tokio::task::yield_now().await;
        1
    });
    assert_eq!(
        no_hang(move || current_thread().block_on(async { *lazy.force_blocking() })),
        1
    );
}

#[test]
fn an_attempt_is_dropped_in_its_runtimes_context() {
    static IN_CONTEXT: Counter = Counter::new();
    let lazy = LazyAsync::new(|| async {
        let _guard = OnDrop(|| _ = Handle::try_current().map(|_| IN_CONTEXT.bump()));
        std::future::pending::<()>().await;
    });
    let runtime = current_thread();
    runtime.block_on(async { drop(Task::pending(lazy.force())) });
    lazy.abort_attempt();
    runtime.block_on(async { drop(Task::pending(lazy.force())) });
    drop(lazy);
    assert_eq!(IN_CONTEXT.get(), 2);
}

/// An attempt that has been begun on `runtime`, holds nothing of it, and will sleep when resumed.
fn begun_on(runtime: &Runtime) -> LazyAsync<Id, impl Fn() -> BoxFuture<'static, Id> + use<>> {
    let lazy = LazyAsync::new(|| {
        let attempt = async {
            yield_once().await;
            tokio::time::sleep(TICK).await;
            Handle::current().id()
        };
        attempt.boxed()
    });
    runtime.block_on(async { drop(Task::pending(lazy.force())) });
    lazy
}

#[test]
fn a_task_resumes_an_attempt_on_its_own_runtime() {
    for drops_the_first in [false, true] {
        no_hang(move || {
            for second in [current_thread(), multi_thread(1)] {
                let first = current_thread();
                let lazy = begun_on(&first);
                let _idle = (!drops_the_first).then_some(first);
                let task = second.spawn(async move { *lazy.force().await });
                assert_eq!(second.block_on(task).unwrap(), second.handle().id());
            }
        });
    }
}

#[test]
fn a_thread_that_blocks_its_own_runtime_uses_the_attempts() {
    no_hang(|| {
        let home = multi_thread(1);
        let lazy = begun_on(&home);
        let used = current_thread().block_on(async { *lazy.force_blocking() });
        assert_eq!(used, home.handle().id());
    });
}

#[test]
fn a_yield_is_not_held_back_behind_an_entered_handle() {
    for in_a_task in [false, true] {
        no_hang(move || {
            let (runtime, other) = (current_thread(), multi_thread(1));
            let handle = other.handle().clone();
            let call = async move {
                let _context = handle.enter();
                *LazyAsync::new(tokio::task::yield_now).force_blocking()
            };
            match in_a_task {
                true => runtime.block_on(runtime.spawn(call)).unwrap(),
                false => runtime.block_on(call),
            }
        });
    }
}

#[test]
fn a_thread_that_blocks_its_own_runtime_uses_an_inner_attempts_too() {
    no_hang(|| {
        let home = multi_thread(1);
        let inner = begun_on(&home);
        let outer = LazyAsync::from_future(async move { *inner.force().await });
        let used = current_thread().block_on(async { *outer.force_blocking() });
        assert_eq!(used, home.handle().id());
    });
}

#[test]
fn a_passing_runtime_does_not_become_the_attempts_home() {
    no_hang(|| {
        let lazy = LazyAsync::new(|| async {
            yield_once().await;
            yield_once().await;
            Handle::current().id()
        });
        let home = multi_thread(1);
        for runtime in [&home, &multi_thread(1)] {
            runtime.block_on(async { drop(Task::pending(lazy.force())) });
        }
        assert_eq!(*lazy.force_blocking(), home.handle().id());
    });
}
