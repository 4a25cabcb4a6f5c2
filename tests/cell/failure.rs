//! What a failed attempt leaves behind, and who goes next.

use std::future::{pending, poll_fn, ready};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use once_async::{OnceAsync, SetError};
use tokio::time::{sleep, timeout};

use crate::common::{Counter, Latch, OnDrop, Task, fail, panic_of, run_woken, size, yield_once};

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
        let init = async { (yield_once().await, poll_fn(|_| step()).await).1 };
        let mut init = Box::pin(init);
        let mut holder =
            Some(Task::pending(cell.get_or_try_init(poll_fn(move |cx| {
                (&guard, init.as_mut().poll(cx)).1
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
fn a_failure_wakes_the_eight_newest_contenders_and_no_observer() {
    let cell = OnceAsync::new();
    let holder = Task::pending(cell.get_or_init(pending()));
    let join = |value| {
        (
            Task::pending(cell.get_or_init(ready(value))),
            Task::pending(cell.wait()),
        )
    };
    let (mut contenders, observers): (Vec<_>, Vec<_>) = (0..12).map(join).unzip();
    drop(holder);
    assert_eq!(woken(&contenders), [4, 5, 6, 7, 8, 9, 10, 11]);

    // Each that is dropped unpolled passes its wake on, but never to an observer.
    contenders.truncate(10);
    assert_eq!(woken(&contenders), [2, 3, 4, 5, 6, 7, 8, 9]);
    contenders.clear();
    assert_eq!(woken(&observers), [0; 0]);
}

#[test]
fn nobody_is_handed_the_cell() {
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
fn an_idle_contender_stalls_nobody() {
    let (cell, latch) = (OnceAsync::new(), Latch::default());
    let mut holder = Task::pending(cell.get_or_try_init(latch.then(Err(()))));
    let _older_idle = Task::pending(cell.get_or_init(ready(0)));
    let active = Task::pending(cell.get_or_init(ready(1)));
    let _newer_idle = Task::pending(cell.get_or_init(ready(0)));
    latch.open();
    assert_eq!(holder.ready(), Err(()));
    assert_eq!(run_woken(vec![active]).0, [&1]);
}

#[test]
fn failing_contenders_cost_at_most_ten_wakes_each() {
    const COUNT: usize = size(3_000, 30);
    let cell = OnceAsync::<()>::new();
    // Suspending makes the other woken contenders lose the race, which is the costly case.
    let init = || async { Err((yield_once().await, "down").1) };
    let tasks = (0..COUNT).map(|_| Task::pending(cell.get_or_try_init(init())));
    let (results, wakes) = run_woken(tasks.collect());
    assert_eq!(results, [Err("down"); COUNT]);
    assert!(wakes <= 10 * COUNT, "{wakes} wakes");
}

#[tokio::test(start_paused = true)]
async fn the_cell_recovers_from_an_outage_under_timeouts() {
    let ms = Duration::from_millis;
    let (cell, start) = (Arc::new(OnceAsync::new()), tokio::time::Instant::now());
    while start.elapsed() < ms(500) {
        let cell = Arc::clone(&cell);
        tokio::spawn(async move {
            let connect = async {
                if start.elapsed() < ms(300) {
                    pending::<()>().await;
                }
                sleep(ms(50)).await;
            };
            _ = timeout(ms(100), cell.get_or_init(connect)).await;
        });
        sleep(ms(1)).await;
    }
    assert!(cell.is_initialized());
}

#[test]
fn newcomers_stay_ahead_of_contenders_that_come_back() {
    for count in [7, 12] {
        let cell = OnceAsync::new();
        let join = |_| Task::pending(cell.get_or_init(ready(0)));
        let first = Task::pending(cell.get_or_init(pending()));
        let mut tasks: Vec<_> = (0..count).map(join).collect();
        drop(first);
        let second = Task::pending(cell.get_or_init(pending()));
        tasks.extend((0..3).map(join));
        assert!(tasks.iter_mut().rev().all(|task| task.poll().is_pending()));
        drop(second);
        assert_eq!(woken(&tasks), Vec::from_iter(count + 3 - 8..count + 3));
    }
}
