//! Alarms are raised for every cycle and for nothing else, though loom's threads share one OS thread.

use std::panic::{self, AssertUnwindSafe, catch_unwind};

use loom::sync::mpsc::{Receiver, Sender, channel};
use once_async::OnceAsync;

use crate::support::By::{self, Future, Thread};
use crate::support::{Task, block_on, bounded, exhaustive, models, race, yield_once};

models! {
    cycle_of_futures => bounded(4, cycle(Future, Future)),
    cycle_of_threads => bounded(6, cycle(Thread, Thread)),
    cycle_of_a_thread_and_a_future => bounded(4, cycle(Thread, Future)),
    nested_thread_waits_without_alarm => no_alarm(Thread),
    nested_future_waits_without_alarm => no_alarm(Future),
}

/// Initializes `outer` with the value of `inner`, calling `claimed` before it asks for that.
fn nested(by: By, outer: &OnceAsync<u32>, inner: &OnceAsync<u32>, claimed: impl FnOnce()) -> u32 {
    match by {
        Thread => *outer.get_or_init_blocking(|| {
            claimed();
            *inner.get_or_init_blocking(|| 1)
        }),
        Future => *block_on(outer.get_or_init(async {
            claimed();
            *inner.get_or_init(async { 1 }).await
        })),
    }
}

fn is_cycle(payload: &dyn std::any::Any) -> bool {
    (payload.downcast_ref::<String>()).is_some_and(|message| message.contains("cycle"))
}

fn silence_cycles() {
    static QUIET: std::sync::Once = std::sync::Once::new();
    QUIET.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !is_cycle(info.payload()) {
                print(info);
            }
        }));
    });
}

fn cycle(first: By, second: By) -> impl Fn() + Send + Sync {
    silence_cycles();
    move || {
        let (a, b) = (OnceAsync::new(), OnceAsync::new());
        let (to_first, from_second) = channel();
        let (to_second, from_first) = channel();
        let survives = |by, outer, inner, other: Sender<()>, own: Receiver<()>| {
            // Each waits until the other holds its cell, so that there is always a cycle.
            let meet = || (other.send(()).unwrap(), own.recv().unwrap()).0;
            let result = catch_unwind(AssertUnwindSafe(|| nested(by, outer, inner, meet)));
            result.map_err(|panic| assert!(is_cycle(&*panic))).is_ok()
        };
        let (one, other) = race(
            || survives(first, &a, &b, to_second, from_second),
            || survives(second, &b, &a, to_first, from_first),
        );
        assert_ne!(one, other, "exactly one call closes the cycle");
        assert_eq!((a.get(), b.get()), (Some(&1), Some(&1)));
    }
}

fn no_alarm(by: By) {
    exhaustive(move || {
        let (outer, inner) = (OnceAsync::new(), OnceAsync::new());
        let both = race(
            || nested(by, &outer, &inner, || ()),
            || by.init(&inner, || 1),
        );
        assert_eq!(both, (1, 1));
    });
}

/// Finishes a task, and returns whether it did so without an alarm.
fn survives<F: std::future::Future>(task: Task<F>) -> bool {
    let result = catch_unwind(AssertUnwindSafe(|| task.finish()));
    result.map_err(|panic| assert!(is_cycle(&*panic))).is_ok()
}

#[test]
fn two_futures_that_confirm_together_raise_one_alarm() {
    silence_cycles();
    exhaustive(|| {
        let (a, b) = (OnceAsync::new(), OnceAsync::new());
        let member = |own, next| {
            OnceAsync::get_or_init(own, async move {
                yield_once().await;
                *OnceAsync::get_or_init(next, async { 1 }).await
            })
        };
        let mut tasks = [Task::pending(member(&a, &b)), Task::pending(member(&b, &a))];
        assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
        let [first, second] = tasks;
        let (one, other) = race(|| survives(first), || survives(second));
        assert_ne!(one, other);
    });
}

/// The wait that raises the alarm must stop counting at once, before its panic has released anything.
#[test]
fn a_second_wait_on_a_cycle_that_has_had_its_alarm_raises_none() {
    silence_cycles();
    bounded(2, || {
        let (a, b) = (OnceAsync::new(), OnceAsync::new());
        let needs_a = || a.get_or_init(async { 1 });
        let mut first = Task::pending(a.get_or_init(async {
            yield_once().await;
            *b.get_or_init(async { 1 }).await
        }));
        let second = b.get_or_init(async { *futures::join!(needs_a(), needs_a()).0 });
        let second = Task::pending(second);
        assert!(first.poll().is_pending());
        let (one, other) = race(|| survives(second), || survives(first));
        assert_ne!(one, other);
    });
}

#[test]
fn a_wait_that_is_polled_once_never_confirms() {
    bounded(4, || {
        let (a, b) = (OnceAsync::new(), OnceAsync::new());
        let glances = a.get_or_init(async {
            let mut wait = std::pin::pin!(b.wait());
            assert!(futures::poll!(&mut wait).is_pending());
            yield_once().await;
            1
        });
        let glances = Task::pending(glances);
        let needs_a = || nested(Future, &b, &a, || ());
        assert_eq!(race(|| *glances.finish(), needs_a), (1, 1));
    });
}

#[test]
fn a_cycle_whose_member_is_dropped_before_it_answers_raises_no_alarm() {
    bounded(4, || {
        let (a, b) = (OnceAsync::new(), OnceAsync::new());
        let leaver = Task::pending(a.get_or_init(async { *b.wait().await }));
        assert_eq!(race(|| drop(leaver), || nested(Thread, &b, &a, || ())).1, 1);
    });
}
