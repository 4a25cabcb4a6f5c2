//! Any caller carries the attempt on.

use std::future::{pending, ready};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{BoxFuture, FusedFuture};
use once_async::future::{Force, TryForce};
use once_async::{LazyAsync, TryLazyAsync};

use crate::common::{
    Counter, Latch, Task, no_hang, on_every_executor, panic_of, run_woken, spawn_parked, yield_once,
};

#[test]
fn statics_and_their_futures_can_be_named() {
    static LAZY: LazyAsync<u8> = LazyAsync::new(|| Box::pin(ready(1)));
    static TRY: TryLazyAsync<u8, ()> = TryLazyAsync::new(|| Box::pin(ready(Ok(2))));
    fn check<F: FusedFuture + Send + std::fmt::Debug>(future: F) -> F::Output {
        let mut task = Task::new(future);
        assert!(!task.future.is_terminated());
        let output = task.ready();
        assert!(task.future.is_terminated());
        assert!(panic_of(|| task.poll()).contains("polled after it had completed"));
        output
    }
    let (force, try_force): (Force<'_, u8>, TryForce<'_, u8, ()>) = (LAZY.force(), TRY.force());
    assert_eq!(
        format!("{LAZY:?} {TRY:?}"),
        "LazyAsync(<uninit>) TryLazyAsync(<uninit>)"
    );
    assert_eq!((check(force), check(try_force)), (&1, Ok(&2)));
    assert_eq!(
        (check((&LAZY).into_future()), check((&TRY).into_future())),
        (&1, Ok(&2))
    );
}

#[test]
fn exclusive_access() {
    let mut lazy = LazyAsync::new(|| ready(1));
    assert_eq!(lazy.get_mut(), None);
    lazy.force_blocking();
    *lazy.get_mut().unwrap() += 1;
    assert_eq!(lazy.get(), Some(&2));
    assert_eq!(lazy.into_inner(), Some(2));
    assert_eq!(
        TryLazyAsync::new(|| ready(Ok::<u8, ()>(1))).into_inner(),
        None
    );
}

#[test]
fn one_attempt_serves_a_crowd() {
    on_every_executor(|run| {
        let starts = Counter::new();
        let lazy = Arc::new(LazyAsync::new(move || {
            let start = starts.bump();
            async move {
                yield_once().await;
                yield_once().await;
                start
            }
        }));
        let task = |lazy: Arc<LazyAsync<_, _>>| async move { *lazy.force().await }.boxed();
        assert_eq!(run((0..20).map(|_| task(lazy.clone())).collect()), [1; 20]);
    });
}

#[tokio::test(start_paused = true)]
async fn impatient_callers_add_up_to_one_attempt() {
    let (ms, starts) = (Duration::from_millis, Counter::new());
    let lazy = LazyAsync::new(|| {
        starts.bump();
        async move {
            for _ in 0..10 {
                tokio::time::sleep(ms(10)).await;
            }
        }
    });
    let mut timeouts = 0;
    while tokio::time::timeout(ms(15), lazy.force()).await.is_err() {
        timeouts += 1;
        assert!(timeouts < 20);
    }
    assert_eq!((starts.get(), timeouts), (1, 6));
}

#[test]
fn a_wake_is_remembered_during_a_poll_and_when_nobody_waits() {
    let go = Latch::default();
    let lazy = LazyAsync::new(|| yield_once().then(|()| Latch::default().then(())));
    assert!(Task::pending(lazy.force()).is_woken());

    let lazy = Box::new(LazyAsync::new(|| go.then(1)));
    drop(Task::pending(lazy.force()));
    go.open();
    let moved = *lazy;
    assert_eq!(Task::new(moved.force()).ready(), &1);
}

#[test]
fn a_wake_that_dies_with_the_last_pollers_runtime_is_made_up_for() {
    // From tokio 1.55 a runtime that stops delivers the wake of `yield_now`, so the second loses one itself.
    let steps: [fn() -> BoxFuture<'static, ()>; 2] = [
        || tokio::task::yield_now().boxed(),
        || async { futures::pending!() }.boxed(),
    ];
    for step in steps {
        let go = Latch::default();
        let lazy = LazyAsync::new(|| go.then(()).then(move |()| step()));
        let mut waiter = Task::pending(lazy.force());
        go.open();
        crate::common::current_thread().block_on(async {
            let poller = Task::pending(lazy.force());
            assert!(waiter.poll().is_pending());
            drop(poller);
        });
        assert_eq!(run_woken(vec![waiter]).0.len(), 1);
    }
}

#[test]
fn threads_drive_the_attempt_of_an_idle_future() {
    no_hang(|| {
        let go = Latch::default();
        let lazy = LazyAsync::new(|| go.then(1));
        let mut idle = Task::pending(lazy.force());
        thread::scope(|scope| {
            for _ in 0..3 {
                spawn_parked(scope, || assert_eq!(lazy.force_blocking(), &1));
            }
            go.open();
        });
        assert_eq!(idle.ready(), &1);
    });
}

#[test]
fn a_timed_out_thread_leaves_the_attempt_for_others() {
    no_hang(|| {
        let (go, starts) = (Latch::default(), Counter::new());
        let lazy = LazyAsync::new(|| go.then(starts.bump()));
        for timeout in [Duration::ZERO, Duration::from_millis(5)] {
            assert_eq!(lazy.force_blocking_timeout(timeout), None);
        }
        go.open();
        assert_eq!(block_on(lazy.force()), &1);
        assert_eq!(lazy.force_blocking_timeout(Duration::MAX), Some(&1));
    });
}

#[test]
fn a_timeout_ends_an_attempt_that_never_sleeps() {
    no_hang(|| {
        let spin = |cx: &mut std::task::Context<'_>| {
            cx.waker().wake_by_ref();
            pending::<u8>().poll_unpin(cx)
        };
        let lazy = LazyAsync::new(|| std::future::poll_fn(spin));
        assert_eq!(lazy.force_blocking_timeout(Duration::from_millis(5)), None);
    });
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn joined_lazies_can_be_spawned() {
    type Error = Box<dyn std::error::Error + Send + Sync>;
    static NAME: LazyAsync<&str> = LazyAsync::new(|| Box::pin(ready("name")));
    static PORT: TryLazyAsync<u8, Error> = TryLazyAsync::new(|| Box::pin(ready(Ok(1))));
    static BOTH: LazyAsync<String> = LazyAsync::new(|| {
        Box::pin(async { format!("{:?}", futures::join!(NAME.force(), PORT.force())) })
    });
    let task = tokio::spawn(async { tokio::join!(&BOTH, &NAME, &PORT).0 });
    assert_eq!(task.await.unwrap(), r#"("name", Ok(1))"#);
}
