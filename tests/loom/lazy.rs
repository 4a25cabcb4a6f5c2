//! A lazy's attempt passes between callers, and is woken, aborted and failed under them.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use loom::sync::atomic::AtomicBool;
use once_async::{LazyAsync, TryLazyAsync};

use crate::support::By::{self, Future, Thread};
use crate::support::{
    Data, Task, block_on, bounded, bounded_outcomes, exhaustive, models, planned_panic, race,
    survive, yield_once,
};

models! {
    thread_against_thread => bounded(6, one_attempt(Thread, Thread)),
    future_against_future => bounded(6, one_attempt(Future, Future)),
    thread_against_future => bounded(6, one_attempt(Thread, Future)),
    wake_races_with_a_threads_poll => wake_races(Thread),
    wake_races_with_a_futures_poll => wake_races(Future),
    thread_takes_over_from_a_dropped_caller => takes_over(Thread),
    future_takes_over_from_a_dropped_caller => takes_over(Future),
    thread_shares_an_error => shares_error(Thread),
    future_shares_an_error => shares_error(Future),
    thread_restarts_after_a_panic => restarts_after_panic(Thread),
    future_restarts_after_a_panic => restarts_after_panic(Future),
    thread_restarts_after_an_abort => restarts_after_abort(Thread),
    future_restarts_after_an_abort => restarts_after_abort(Future),
}

fn force<F: Fn() -> Fut, Fut>(by: By, lazy: &LazyAsync<u32, F>) -> u32
where
    Fut: std::future::Future<Output = u32> + Send + 'static,
{
    match by {
        Thread => *lazy.force_blocking(),
        Future => *block_on(lazy.force()),
    }
}

/// A lazy whose `n`th attempt is `attempt(n)`. Loom checks that the starts are ordered.
fn counting<Fut>(attempt: impl Fn(u32) -> Fut) -> LazyAsync<u32, impl Fn() -> Fut>
where
    Fut: std::future::Future<Output = u32> + Send + 'static,
{
    let starts = Data::new();
    LazyAsync::new(move || attempt(starts.increment()))
}

/// An event whose flag is relaxed, so only the wake can make it visible.
struct Event {
    fired: AtomicBool,
    waker: Mutex<Option<Waker>>,
}

impl Event {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            fired: AtomicBool::new(false),
            waker: Mutex::new(None),
        })
    }

    async fn wait(self: Arc<Self>) {
        poll_fn(|cx| {
            *self.waker.lock().unwrap() = Some(cx.waker().clone());
            match self.fired.load(Relaxed) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }

    /// The event must have been polled.
    fn fire(&self) {
        self.fired.store(true, Relaxed);
        let waker = self.waker.lock().unwrap().clone();
        waker.unwrap().wake();
    }

    fn then<T>(self: &Arc<Self>, value: T) -> impl std::future::Future<Output = T> + use<T> {
        let fired = Arc::clone(self).wait();
        async move {
            fired.await;
            value
        }
    }
}

fn one_attempt(first: By, second: By) -> impl Fn() + Send + Sync {
    move || {
        let lazy = counting(std::future::ready);
        assert_eq!(
            race(|| force(first, &lazy), || force(second, &lazy)),
            (1, 1)
        );
    }
}

fn wake_races(by: By) {
    exhaustive(move || {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        drop(Task::pending(lazy.force()));
        assert_eq!(race(|| force(by, &lazy), || event.fire()).0, 1);
    });
}

fn takes_over(by: By) {
    exhaustive(move || {
        let lazy = counting(|n| async move {
            yield_once().await;
            n
        });
        let leaver = Task::pending(lazy.force());
        assert_eq!(race(|| force(by, &lazy), || drop(leaver)).0, 1);
    });
}

fn shares_error(by: By) {
    // With every load stale as well, each preemption multiplies the executions by ten or more.
    let preemptions = if cfg!(once_async_stale_loads) { 4 } else { 6 };
    let second_errors = bounded_outcomes(preemptions, move || {
        let starts = Data::new();
        let lazy = TryLazyAsync::new(|| std::future::ready(Err::<(), _>(starts.increment())));
        let second = || match by {
            Thread => lazy.force_blocking().unwrap_err(),
            Future => block_on(lazy.force()).unwrap_err(),
        };
        let (a, b) = race(|| lazy.force_blocking().unwrap_err(), second);
        assert_eq!(Arc::ptr_eq(&a, &b), a == b);
        (*a, *b)
    });
    assert_eq!(second_errors, [(1, 1), (1, 2), (2, 1)]);
}

fn restarts_after_panic(by: By) {
    bounded(6, move || {
        let lazy = counting(|n| async move { if n == 1 { planned_panic() } else { n } });
        let call = |by| survive(|| force(by, &lazy));
        let results = race(|| call(Thread), || call(by));
        assert!(matches!(results, (None, Some(2)) | (Some(2), None)));
    });
}

fn restarts_after_abort(by: By) {
    exhaustive(move || {
        let lazy = counting(|n| poll_fn(move |_| if n == 1 { Poll::Pending } else { n.into() }));
        let _idle = Task::pending(lazy.force());
        assert_eq!(race(|| force(by, &lazy), || lazy.abort_attempt()).0, 2);
    });
}

#[test]
fn abort_races_with_a_wake() {
    exhaustive(|| {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        let waiter = Task::pending(lazy.force());
        race(|| event.fire(), || lazy.abort_attempt());
        assert_eq!(waiter.finish(), &2);
    });
}

#[test]
fn abort_races_with_a_woken_callers_poll() {
    exhaustive(|| {
        let lazy = counting(|n| async move {
            if n == 1 {
                yield_once().await;
                std::future::pending::<()>().await;
            }
            n
        });
        let mut waiter = Task::pending(lazy.force());
        let (polled, ()) = race(|| waiter.poll(), || lazy.abort_attempt());
        match polled {
            Poll::Ready(value) => assert_eq!(value, &2),
            Poll::Pending => assert_eq!(waiter.finish(), &2),
        }
    });
}

#[test]
fn one_woken_caller_tells_a_crowd_of_an_abort_that_raced_with_a_wake() {
    exhaustive(|| {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        let mut crowd: Vec<_> = (0..3).map(|_| Task::pending(lazy.force())).collect();
        race(|| event.fire(), || lazy.abort_attempt());
        assert_eq!(crowd.pop().unwrap().finish(), &2);
        assert!(crowd.iter().all(Task::is_woken));
    });
}

#[test]
fn the_end_of_an_attempt_wakes_the_whole_crowd() {
    exhaustive(|| {
        let lazy = counting(|_| std::future::pending());
        let mut crowd: Vec<_> = (0..12).map(|_| Task::pending(lazy.force())).collect();
        let leaver = crowd.remove(1);
        race(|| lazy.abort_attempt(), || drop(leaver));
        assert!(crowd.iter().all(Task::is_woken));
    });
}

#[test]
fn the_callers_of_a_finished_attempt_do_not_wait_for_each_other() {
    exhaustive(|| {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        let [early, mut first, mut second] = [(); 3].map(|()| Task::pending(lazy.force()));
        event.fire();
        // Either of these may finish the attempt.
        assert_eq!(race(|| force(Future, &lazy), || *early.finish()), (1, 1));
        let polled = race(|| first.poll(), || second.poll());
        assert_eq!(polled, (Poll::Ready(&1), Poll::Ready(&1)));
    });
}

#[test]
fn a_wake_reaches_an_active_caller_behind_idle_ones_that_have_been_woken_before() {
    exhaustive(|| {
        let (first, second) = (Event::new(), Event::new());
        let lazy = counting(|n| {
            let (first, second) = (first.then(()), second.then(n));
            async move {
                first.await;
                second.await
            }
        });
        let mut crowd: Vec<_> = (0..11).map(|_| Task::pending(lazy.force())).collect();
        first.fire();
        assert!(crowd.iter_mut().all(|task| task.poll().is_pending()));
        let (active, leaver) = (crowd.remove(0), crowd.remove(0));
        race(|| second.fire(), || drop(leaver));
        assert_eq!(active.finish(), &1);
    });
}

/// The first poll's wake never comes, as if the poller's runtime had held it back and then stopped.
#[test]
fn the_last_poller_leaves_as_another_caller_is_polled_again() {
    exhaustive(|| {
        let lazy = counting(|n| {
            let mut polls = 0;
            poll_fn(move |_| {
                polls += 1;
                if polls == 1 { Poll::Pending } else { n.into() }
            })
        });
        let poller = Task::pending(lazy.force());
        let other = Task::pending(lazy.force());
        assert_eq!(race(|| *other.run(), || drop(poller)).0, 1);
    });
}

#[test]
fn timed_out_thread_leaves_the_wake_to_a_future() {
    exhaustive(|| {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        let waiter = Task::pending(lazy.force());
        race(
            || lazy.force_blocking_timeout(Duration::from_secs(1)),
            || event.fire(),
        );
        assert_eq!(waiter.finish(), &1);
    });
}

#[test]
fn wake_with_a_thread_and_a_future_waiting() {
    bounded(2, || {
        let event = Event::new();
        let lazy = counting(|n| event.then(n));
        drop(Task::pending(lazy.force()));
        let callers = || race(|| force(Thread, &lazy), || force(Future, &lazy));
        assert_eq!(race(|| event.fire(), callers).1, (1, 1));
    });
}
