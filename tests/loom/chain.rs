//! Nodes leave and change while another thread works on the chain.

use std::future::{Pending, Ready, pending, ready};
use std::sync::{Arc, Mutex};
use std::task::Wake;

use once_async::OnceAsync;
use once_async::future::{GetOrInit, Wait};

use crate::support::{Task, bounded, exhaustive, models, race, yield_once};
use Event::{Broadcast, Failure, Push};

/// How many contenders a failure wakes, of those that one has woken before.
const FAILURE_WAKES: usize = 8;

type Holder<'a> = Task<GetOrInit<'a, u32, Pending<u32>>>;
type Contender<'a> = Task<GetOrInit<'a, u32, Ready<u32>>>;

fn hold(cell: &OnceAsync<u32>) -> Holder<'_> {
    Task::pending(cell.get_or_init(pending()))
}

/// Oldest first.
fn contenders(cell: &OnceAsync<u32>, count: usize) -> Vec<Contender<'_>> {
    let contender = |_| Task::pending(cell.get_or_init(ready(1)));
    (0..count).map(contender).collect()
}

/// Contenders that a failure has woken, and that are waiting again for the holder. Oldest first.
/// The holder came before them all, so its failure makes no offer.
fn returning(cell: &OnceAsync<u32>, count: usize) -> (Holder<'_>, Vec<Contender<'_>>) {
    let first = hold(cell);
    let mut second = hold(cell);
    let mut waiters = contenders(cell, count);
    drop(first);
    assert!(second.poll().is_pending());
    assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
    (second, waiters)
}

#[derive(Clone, Copy)]
enum Event {
    Push,
    Broadcast,
    Failure,
}

const TAIL: usize = 0;
const MIDDLE: usize = 1;
const HEAD: usize = 2;

models! {
    head_dropped_during_push => dropped(HEAD, Push),
    middle_dropped_during_push => dropped(MIDDLE, Push),
    tail_dropped_during_push => dropped(TAIL, Push),
    head_dropped_during_broadcast => dropped(HEAD, Broadcast),
    middle_dropped_during_broadcast => dropped(MIDDLE, Broadcast),
    tail_dropped_during_broadcast => dropped(TAIL, Broadcast),
    head_dropped_during_failure => dropped(HEAD, Failure),
    middle_dropped_during_failure => dropped(MIDDLE, Failure),
    tail_dropped_during_failure => dropped(TAIL, Failure),
    first_waker_replaced_during_broadcast => waker_replaced(0, Broadcast),
    first_waker_replaced_during_failure => waker_replaced(0, Failure),
    later_waker_replaced_during_broadcast => waker_replaced(1, Broadcast),
    later_waker_replaced_during_failure => waker_replaced(1, Failure),
}

/// Returns what makes `event` happen to `count` waiting contenders, and those contenders. A push
/// returns its task, and is followed by a broadcast that shows the chain to be whole.
fn stage<'a>(
    cell: &'a OnceAsync<u32>,
    event: Event,
    count: usize,
) -> (impl FnOnce() -> Option<Contender<'a>>, Vec<Contender<'a>>) {
    let mut holder = Task::pending(cell.get_or_init(async {
        yield_once().await;
        1
    }));
    let waiters = contenders(cell, count);
    let happen = move || match event {
        Push => contenders(cell, 1).pop().inspect(|_| _ = holder.run()),
        Broadcast => {
            assert!(holder.poll().is_ready());
            None
        }
        Failure => {
            drop(holder);
            None
        }
    };
    (happen, waiters)
}

fn dropped(position: usize, event: Event) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let (happen, mut waiters) = stage(&cell, event, 3);
        let leaver = waiters.remove(position);
        waiters.extend(race(happen, || drop(leaver)).0);
        assert!(waiters.iter().all(Task::is_woken));
        assert!(waiters.into_iter().all(|waiter| *waiter.finish() == 1));
    });
}

/// The first replacement makes a new node, and later ones go through its `AtomicWaker`.
fn waker_replaced(earlier_replacements: usize, event: Event) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let (happen, mut waiters) = stage(&cell, event, 1);
        let mut waiter = waiters.remove(0);
        for _ in 0..earlier_replacements {
            assert!(waiter.poll().is_pending());
        }
        waiter.change_waker();
        assert_eq!(race(happen, || *waiter.run()).1, 1);
    });
}

#[test]
fn woken_contender_dropped_unpolled_passes_its_wake_on() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let (holder, mut waiters) = returning(&cell, FAILURE_WAKES + 1);
        let newest = waiters.pop();
        race(|| drop(holder), || drop(newest));
        assert!(waiters.iter().all(Task::is_woken));
    });
}

#[test]
fn passed_wake_races_with_a_newcomer_that_fails() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let (holder, mut waiters) = returning(&cell, FAILURE_WAKES + 1);
        drop(holder);
        let newest = waiters.pop();
        race(
            || cell.get_or_try_init_blocking(|| Err(())),
            || drop(newest),
        )
        .0
        .unwrap_err();
        assert!(waiters[0].is_woken());
    });
}

/// A batch is two nodes under loom, so five make three. The newest observer is woken first.
fn long_drain(leave: fn(Task<Wait<'_, u32>>)) {
    let cell = OnceAsync::new();
    let mut waiters: Vec<_> = (0..5).map(|_| Task::pending(cell.wait())).collect();
    let in_second_batch = waiters.remove(2);
    race(|| cell.set(1).unwrap(), || leave(in_second_batch));
    assert!(waiters.iter().all(Task::is_woken));
}

#[test]
fn waiter_dropped_during_a_drain_of_several_batches() {
    exhaustive(|| long_drain(|task| drop(task)));
}

#[test]
fn waiter_polled_during_a_drain_of_several_batches() {
    let model = || long_drain(|task| assert_eq!(task.run(), &1));
    if cfg!(once_async_stale_loads) {
        // With every load stale as well, it takes over half an hour without a bound.
        bounded(6, model);
    } else {
        exhaustive(model);
    }
}

#[test]
fn neighbours_leave_together() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let mut waiters: Vec<_> = (0..3).map(|_| Task::pending(cell.wait())).collect();
        let (first, second) = (waiters.pop(), waiters.pop());
        race(|| drop(first), || drop(second));
        cell.set(1).unwrap();
        assert!(waiters[0].is_woken());
    });
}

#[test]
fn push_and_drop_during_a_broadcast() {
    bounded(3, || {
        let cell = OnceAsync::new();
        let mut waiters: Vec<_> = (0..3).map(|_| Task::pending(cell.wait())).collect();
        let leaver = waiters.remove(0);
        let others = || race(|| drop(leaver), || *Task::new(cell.wait()).run()).1;
        assert_eq!(race(|| cell.set(1), others), (Ok(()), 1));
        assert!(waiters.iter().all(Task::is_woken));
    });
}

#[test]
fn a_first_failure_gets_past_idle_contenders_while_one_leaves() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let holder = hold(&cell);
        let mut waiters = contenders(&cell, FAILURE_WAKES + 3);
        let in_second_batch = waiters.remove(1);
        race(|| drop(holder), || drop(in_second_batch));
        assert!(waiters.iter().all(Task::is_woken));
    });
}

#[test]
fn a_failure_that_stops_for_a_new_attempt_leaves_the_rest_to_that() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let holder = hold(&cell);
        let waiters = contenders(&cell, 2 * FAILURE_WAKES + 1);
        let fail = || cell.get_or_try_init_blocking(|| Err(())).unwrap_err();
        race(|| drop(holder), fail);
        assert!(waiters.iter().all(Task::is_woken));
    });
}

#[test]
fn a_contender_that_is_polled_during_a_failure_is_not_left_behind() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let (holder, mut waiters) = returning(&cell, FAILURE_WAKES + 2);
        let oldest = waiters.remove(0);
        let observer = Task::pending(cell.wait());
        assert_eq!(race(|| drop(holder), || *oldest.run()).1, 1);
        assert!(observer.is_woken());
    });
}

#[test]
fn wakes_owed_by_inline_drops_are_all_made_at_bounded_depth() {
    /// Drops its contender, and keeps the current and the greatest depth of such drops.
    struct DropsInline(
        Mutex<Option<Contender<'static>>>,
        Arc<Mutex<(usize, usize)>>,
    );

    impl Wake for DropsInline {
        fn wake(self: Arc<Self>) {
            let (task, (depth, deepest)) = (self.0.lock().unwrap().take(), *self.1.lock().unwrap());
            *self.1.lock().unwrap() = (depth + 1, deepest.max(depth + 1));
            drop(task);
            self.1.lock().unwrap().0 = depth;
        }
    }

    loom::lazy_static!(static ref CELL: OnceAsync<u32> = OnceAsync::new(););
    bounded(6, || {
        let depths = Arc::new(Mutex::new((0, 0)));
        let observer = Task::pending(CELL.wait());
        let (holder, mut waiters) = returning(&CELL, 1 + 6 + FAILURE_WAKES);
        let mut newest = waiters.split_off(1 + 6);
        for mut task in waiters.split_off(1) {
            let waker = Arc::new(DropsInline(Mutex::new(None), Arc::clone(&depths)));
            assert!(task.poll_with(&Arc::clone(&waker).into()).is_pending());
            *waker.0.lock().unwrap() = Some(task);
        }
        drop(holder);
        let starts_the_run = newest.pop();
        race(|| drop(starts_the_run), || drop(observer));
        assert!(waiters[0].is_woken() && depths.lock().unwrap().1 <= 4);
    });
}
