//! What a failed attempt leaves behind, and who goes next.

use std::future::{pending, poll_fn, ready};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use once_async::{OnceAsync, SetError};

use crate::common::{
    Counter, Latch, OnDrop, Task, fail, later, panic_of, run_woken, size, waker_fn, yield_once,
};

fn woken<F: Future>(tasks: &[Task<F>]) -> Vec<usize> {
    (0..tasks.len()).filter(|&i| tasks[i].is_woken()).collect()
}

#[test]
fn the_initializer_is_dropped_before_the_cell_is_released() {
    type Step = fn() -> Poll<Result<u8, ()>>;
    let error: Step = || Poll::Ready(Err(()));
    let panic: Step = || fail("init");
    let cancel: Step = || Poll::Pending;
    // A destructor that panics during a panic aborts, so that pair is left out.
    for (step, drop_panics) in [
        (error, false),
        (error, true),
        (panic, false),
        (cancel, false),
        (cancel, true),
    ] {
        let (cell, held_drops) = (OnceAsync::new(), Counter::new());
        let guard = OnDrop(|| {
            if cell.set(0) == Err(SetError::Initializing(0)) {
                held_drops.bump();
            }
            if drop_panics {
                fail("drop");
            }
        });
        let init = async {
            yield_once().await;
            poll_fn(|_| step()).await
        };
        let mut init = Box::pin(init);
        let mut holder = Some(Task::pending(cell.get_or_try_init(poll_fn(move |cx| {
            let _guard = &guard;
            init.as_mut().poll(cx)
        }))));
        let waiter = Task::pending(cell.get_or_init(ready(1)));

        // After an error or a panic the outer future lives on, and must not be needed.
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            if holder.as_mut().unwrap().poll().is_pending() {
                holder = None;
            }
        }));
        assert!(ended.is_err() || !drop_panics);
        assert_eq!(held_drops.get(), 1);
        assert_eq!(run_woken(vec![waiter]).0, [&1]);
    }
}

#[test]
fn a_panic_in_the_closure_of_a_with_method_releases_the_cell() {
    let cell = OnceAsync::new();
    let mut task = Task::new(cell.get_or_init_with(|| -> std::future::Ready<u8> { fail("make") }));
    assert_eq!(panic_of(|| task.poll()), "make");
    assert_eq!(cell.set(1), Ok(()));
}

#[test]
fn a_first_failure_wakes_every_contender_and_no_observer() {
    let cell = OnceAsync::new();
    let holder = Task::pending(cell.get_or_init(pending()));
    let contend = |value| Task::pending(cell.get_or_init(ready(value)));
    let join = |value| (contend(value), Task::pending(cell.wait()));
    let (contenders, observers): (Vec<_>, Vec<_>) = (0..30).map(join).unzip();
    drop(holder);
    assert!(contenders.iter().all(Task::is_woken));
    drop(contenders);
    assert_eq!(woken(&observers), [0; 0]);
}

#[test]
fn a_later_failure_wakes_the_newcomers_the_oldest_and_five_more() {
    for newcomers in [0, 3, 20] {
        let cell = OnceAsync::new();
        let contend = |_| Task::pending(cell.get_or_init(ready(0)));
        let first = Task::pending(cell.get_or_init(pending()));
        let mut tasks: Vec<_> = (0..12).map(contend).collect();
        drop(first);
        let second = Task::pending(cell.get_or_init(pending()));
        assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
        tasks.extend((0..newcomers).map(contend));
        drop(second);
        assert!(tasks[12..].iter().all(Task::is_woken));
        assert_eq!(woken(&tasks[..12]), [0, 7, 8, 9, 10, 11]);

        // Each that is dropped unpolled passes its wake on.
        while let Some(&index) = woken(&tasks).last() {
            tasks.remove(index);
        }
        assert!(tasks.is_empty());
    }
}

/// Returns `count` contenders that have each come back from one failure's wake, and then met another
/// failure, which makes no offer. So the oldest and the newest eight are woken.
fn after_two_failures<F: Future>(count: usize, call: impl Fn() -> F) -> Vec<Task<F>> {
    let first = Task::pending(call());
    let mut oldest = Task::pending(call());
    let mut tasks: Vec<_> = (0..count).map(|_| Task::pending(call())).collect();
    drop(first);
    assert!(oldest.poll().is_pending());
    assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
    drop(oldest);
    tasks
}

#[test]
fn a_woken_contender_that_leaves_wakes_one_at_each_end_of_the_line() {
    let cell = OnceAsync::<u8>::new();
    let mut tasks = after_two_failures(30, || cell.get_or_init(pending()));
    for left in 0..4 {
        let (oldest, newest) = (0..=left, 22 - left..30 - left);
        assert_eq!(woken(&tasks), Vec::from_iter(oldest.chain(newest)));
        tasks.pop();
    }

    // One that is asleep has no wake to pass on.
    let before = woken(&tasks).len();
    tasks.remove(10);
    assert_eq!(woken(&tasks).len(), before);
}

/// Past some depth, such a wake is left to the level above.
#[test]
fn so_does_one_that_leaves_inside_another_wake() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    const LEAVING: usize = 6;
    let call = || CELL.get_or_init(pending());
    let mut tasks = after_two_failures(40, call);

    // With the cell claimed again, all go back to sleep. The next few after the newest eight are given
    // wakers that drop them.
    let mut holder = tasks.remove(0);
    assert!(holder.poll().is_pending());
    assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
    let (mut newest, left) = (tasks.split_off(tasks.len() - 8), Arc::new(Counter::new()));
    for mut task in tasks.split_off(tasks.len() - LEAVING) {
        let slot = Arc::new(Mutex::new(None));
        let (own, left) = (Arc::clone(&slot), Arc::clone(&left));
        let waker = waker_fn(move || {
            drop(own.lock().unwrap().take());
            left.bump();
        });
        assert!(task.poll_with(&waker).is_pending());
        *slot.lock().unwrap() = Some(task);
    }
    drop(holder);
    assert_eq!((left.get(), woken(&tasks)), (0, vec![0]));

    newest.pop();
    assert_eq!(left.get(), LEAVING);
    let expected = (0..=LEAVING + 1).chain([tasks.len() - 1]);
    assert_eq!(woken(&tasks), Vec::from_iter(expected));
}

#[test]
fn a_first_failure_keeps_the_cell_for_nobody() {
    let cell = OnceAsync::new();
    let holder = Task::pending(cell.get_or_init(pending()));
    let mut woken = Task::pending(cell.get_or_init(ready("woken")));
    drop(holder);
    assert_eq!(
        *Task::new(cell.get_or_init(ready("newcomer"))).ready(),
        "newcomer"
    );
    assert_eq!(*woken.ready(), "newcomer");
}

#[test]
fn a_contender_that_loses_the_race_is_woken_by_the_next_failure() {
    let cell = OnceAsync::new();
    let first = Task::pending(cell.get_or_init(pending()));
    let mut loser = Task::pending(cell.get_or_init(ready(1)));
    drop(first);
    let second = Task::pending(cell.get_or_init(pending()));
    assert!(loser.poll().is_pending());
    drop(second);
    assert_eq!(run_woken(vec![loser]).0, [&1]);
}

#[test]
fn a_failure_reaches_an_active_contender_behind_any_number_of_idle_ones() {
    for idle in [0, 7, 8, size(1_000, 20)] {
        let (cell, latch) = (OnceAsync::new(), Latch::default());
        let contend = |value| Task::pending(cell.get_or_init(ready(value)));
        let mut holder = Task::pending(cell.get_or_try_init(latch.then(Err(()))));
        let _older_idle = contend(0);
        let active = contend(1);
        let _newer_idle: Vec<_> = (0..idle).map(|_| contend(0)).collect();
        latch.open();
        assert_eq!(holder.ready(), Err(()));
        assert_eq!(run_woken(vec![active]).0, [&1]);
    }
}

#[test]
fn failing_contenders_cost_at_most_twelve_wakes_each() {
    const COUNT: usize = size(3_000, 30);
    let cell = OnceAsync::<()>::new();
    // Suspending makes the other woken contenders lose the race, which is the costly case.
    let init = || later(Err("down"));
    let tasks = (0..COUNT).map(|_| Task::pending(cell.get_or_try_init(init())));
    let (results, wakes) = run_woken(tasks.collect());
    assert_eq!(results, [Err("down"); COUNT]);
    assert!(wakes <= 12 * COUNT, "{wakes} wakes");
}
