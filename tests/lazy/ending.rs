//! Errors, panics, aborts and drops.

use std::future::{pending, ready};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use once_async::{LazyAsync, TryLazyAsync};

use crate::common::{
    Counter, Latch, OnDrop, Task, fail, later, no_hang, panic_of, run_woken, waker_fn,
};

#[derive(Debug, PartialEq)]
struct NotClone(usize);

#[test]
fn one_error_reaches_everyone_waiting_and_is_not_kept() {
    no_hang(|| {
        let (started, go, starts) = (Latch::default(), Latch::default(), Counter::new());
        let lazy = TryLazyAsync::new(|| {
            started.open();
            let start = starts.bump();
            go.then(if start == 1 {
                Err(NotClone(start))
            } else {
                Ok(NotClone(start))
            })
        });
        let (error, futures) = thread::scope(|scope| {
            let thread = scope.spawn(|| lazy.force_blocking().unwrap_err());
            started.block();
            let futures: Vec<_> = (0..20).map(|_| Task::pending(lazy.force())).collect();
            go.open();
            (thread.join().unwrap(), futures)
        });
        // The futures get their own attempt's error, even when polled after a later success.
        assert_eq!(lazy.force_blocking(), Ok(&NotClone(2)));
        for result in run_woken(futures).0 {
            assert!(Arc::ptr_eq(&result.unwrap_err(), &error));
        }
        assert_eq!(Arc::into_inner(error), Some(NotClone(1)));
    });
}

#[test]
fn a_panic_goes_to_the_poller_and_the_others_start_again() {
    let (go, starts) = (Latch::default(), Counter::new());
    let lazy = LazyAsync::new(|| match starts.bump() {
        1 => fail("closure"),
        start => go
            .then(start)
            .map(|start| if start == 2 { fail("future") } else { start }),
    });
    assert_eq!(panic_of(|| Task::new(lazy.force()).poll()), "closure");
    let others: Vec<_> = (0..20).map(|_| Task::pending(lazy.force())).collect();
    let mut poller = Task::pending(lazy.force());
    go.open();
    assert_eq!(panic_of(|| poller.poll()), "future");
    assert_eq!(run_woken(others).0, [&3; 20]);
}

/// A lazy whose first attempt is `first`, and whose second returns what is in `log` by then.
fn logging<F: Future<Output = ()> + Send + 'static>(
    first: F,
) -> LazyAsync<Vec<&'static str>, impl Fn() -> futures::future::BoxFuture<'static, Vec<&'static str>>>
{
    let (first, log) = (Mutex::new(Some(first)), Arc::new(Mutex::new(Vec::new())));
    LazyAsync::new(move || {
        let (first, log) = (first.lock().unwrap().take(), Arc::clone(&log));
        async move {
            if let Some(first) = first {
                let _guard = OnDrop(|| log.lock().unwrap().push("first dropped"));
                first.await;
            }
            log.lock().unwrap().clone()
        }
        .boxed()
    })
}

#[test]
fn abort_drops_the_attempt_and_waiters_start_another() {
    let lazy = logging(pending());
    lazy.abort_attempt();
    let waiters: Vec<_> = (0..20).map(|_| Task::pending(lazy.force())).collect();
    lazy.abort_attempt();
    assert!(waiters.iter().all(Task::is_woken));
    assert_eq!(run_woken(waiters).0, [&["first dropped"]; 20]);
    lazy.abort_attempt();
    assert!(lazy.get().is_some());
}

#[test]
fn abort_waits_for_no_poll_and_takes_effect_after_it() {
    no_hang(|| {
        let (polling, aborted) = (Latch::default(), Latch::default());
        let (announce, resume) = (polling.clone(), aborted.clone());
        let lazy = logging(std::future::poll_fn(move |_| {
            announce.open();
            resume.block();
            Poll::Pending
        }));
        thread::scope(|scope| {
            scope.spawn(|| assert_eq!(lazy.force_blocking(), &["first dropped"]));
            polling.block();
            lazy.abort_attempt();
            aborted.open();
        });
    });
}

#[test]
fn an_attempt_may_abort_itself_and_a_finished_poll_counts() {
    static STARTS: Counter = Counter::new();
    static LAZY: LazyAsync<usize> = LazyAsync::new(|| {
        Box::pin(async {
            LAZY.abort_attempt();
            if STARTS.bump() == 1 {
                pending::<()>().await;
            }
            STARTS.get()
        })
    });
    assert_eq!(no_hang(|| LAZY.force_blocking()), &2);
}

#[test]
fn attempts_that_abort_themselves_for_ever_do_not_trap_their_caller() {
    static LAZY: LazyAsync<()> = LazyAsync::new(|| {
        LAZY.abort_attempt();
        Box::pin(pending())
    });
    no_hang(|| {
        for timeout in [Duration::ZERO, Duration::from_millis(5)] {
            assert_eq!(LAZY.force_blocking_timeout(timeout), None);
        }
        let mut task = Task::pending(LAZY.force());
        assert!(task.is_woken() && task.poll().is_pending() && task.is_woken());
    });
}

#[test]
fn a_panic_in_an_aborted_attempts_destructor_strands_nobody() {
    let guard = OnDrop(|| fail("drop"));
    let lazy = logging(async {
        let _guard = guard;
        pending().await
    });
    let waiter = Task::pending(lazy.force());
    assert_eq!(panic_of(|| lazy.abort_attempt()), "drop");
    assert_eq!(run_woken(vec![waiter]).0, [&["first dropped"]]);
}

#[test]
fn dropping_the_lazy_drops_its_attempt() {
    for leak_a_caller in [false, true] {
        let (token, go) = (Arc::new(()), Latch::default());
        // The attempt owns a latch that holds the attempt's own waker.
        let lazy = LazyAsync::new(|| go.then(Arc::clone(&token)));
        let caller = Task::pending(lazy.force());
        if leak_a_caller {
            caller.leak()
        } else {
            drop(caller)
        }
        assert_eq!(Arc::strong_count(&token), 2);
        drop(lazy);
        assert_eq!(Arc::strong_count(&token), 1);
        go.open();
    }
}

#[test]
fn an_error_is_not_leaked_if_a_waker_panics_as_it_is_shared() {
    static TOKEN: Mutex<Option<Arc<()>>> = Mutex::new(None);
    type Waiter = Task<once_async::future::TryForce<'static, (), Arc<()>>>;
    static WAITER: Mutex<Option<Waiter>> = Mutex::new(None);
    static LAZY: TryLazyAsync<(), Arc<()>> = TryLazyAsync::new(|| {
        let waiter = Task::pending_with(LAZY.force(), &waker_fn(|| fail("wake")));
        *WAITER.lock().unwrap() = Some(waiter);
        Box::pin(ready(Err(TOKEN.lock().unwrap().take().unwrap())))
    });
    let token = Arc::new(());
    *TOKEN.lock().unwrap() = Some(Arc::clone(&token));
    assert_eq!(panic_of(|| Task::new(LAZY.force()).poll()), "wake");
    assert!(WAITER.lock().unwrap().take().unwrap().ready().is_err());
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn an_error_is_shared_only_once_its_future_has_been_dropped() {
    type Waiter = Task<once_async::future::TryForce<'static, (), ()>>;
    static WAITER: Mutex<Option<Waiter>> = Mutex::new(None);
    static WAS_PENDING: Counter = Counter::new();
    static LAZY: TryLazyAsync<(), ()> = TryLazyAsync::new(|| {
        let poll_waiter = OnDrop(|| {
            if WAITER.lock().unwrap().as_mut().unwrap().poll().is_pending() {
                WAS_PENDING.bump();
            }
        });
        let mut error = Box::pin(later(Err(())));
        Box::pin(std::future::poll_fn(move |cx| {
            let _held = &poll_waiter;
            error.as_mut().poll(cx)
        }))
    });
    *WAITER.lock().unwrap() = Some(Task::pending(LAZY.force()));
    assert!(LAZY.force_blocking().is_err());
    assert_eq!(WAS_PENDING.get(), 1);
    assert!(WAITER.lock().unwrap().take().unwrap().ready().is_err());
}
