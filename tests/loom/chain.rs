//! Nodes leave and change while another thread works on the chain.

use std::future::{Pending, Ready, pending, ready};
use std::sync::{Arc, Mutex};
use std::task::Wake;

use once_async::OnceAsync;
use once_async::future::{GetOrInit, Wait};

use crate::support::{Task, bounded, exhaustive, models, race, yield_once};
use Event::{Broadcast, Failure, Push};

/// How many contenders a failure wakes.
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
    waiter_dropped_during_a_drain_of_several_batches => long_drain(|task| drop(task)),
    waiter_polled_during_a_drain_of_several_batches => long_drain(|task| assert_eq!(task.run(), &1)),
    waker_replaced_during_broadcast => waker_replaced(Broadcast),
    waker_replaced_during_failure => waker_replaced(Failure),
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

fn waker_replaced(event: Event) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let (happen, mut waiters) = stage(&cell, event, 1);
        let mut waiter = waiters.remove(0);
        waiter.change_waker();
        assert_eq!(race(happen, || *waiter.run()).1, 1);
    });
}

#[test]
fn woken_contender_dropped_unpolled_passes_its_wake_on() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let holder = hold(&cell);
        let mut waiters = contenders(&cell, FAILURE_WAKES + 1);
        let newest = waiters.pop();
        race(|| drop(holder), || drop(newest));
        assert!(waiters.iter().all(Task::is_woken));
    });
}

#[test]
fn passed_wake_races_with_a_newcomer_that_fails() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let holder = hold(&cell);
        let mut waiters = contenders(&cell, FAILURE_WAKES + 1);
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
    exhaustive(move || {
        let cell = OnceAsync::new();
        let mut waiters: Vec<_> = (0..5).map(|_| Task::pending(cell.wait())).collect();
        let in_second_batch = waiters.remove(2);
        race(|| cell.set(1).unwrap(), || leave(in_second_batch));
        assert!(waiters.iter().all(Task::is_woken));
    });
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
fn losers_rejoin_in_their_old_order() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let first = hold(&cell);
        let mut losers = contenders(&cell, 2);
        drop(first);
        let second = hold(&cell);
        // These leave room for only one of the two in the next failure's wake.
        let _newest = contenders(&cell, FAILURE_WAKES - 1);
        let [older, newer] = &mut losers[..] else {
            unreachable!()
        };
        race(
            || assert!(older.poll().is_pending()),
            || assert!(newer.poll().is_pending()),
        );
        drop(second);
        assert_eq!((older.is_woken(), newer.is_woken()), (false, true));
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
        let (holder, depths) = (hold(&CELL), Arc::new(Mutex::new((0, 0))));
        let (oldest, observer) = (contenders(&CELL, 1), Task::pending(CELL.wait()));
        for _ in 0..6 {
            let waker = Arc::new(DropsInline(Mutex::new(None), Arc::clone(&depths)));
            let mut task = Task::new(CELL.get_or_init(ready(1)));
            assert!(task.poll_with(&Arc::clone(&waker).into()).is_pending());
            *waker.0.lock().unwrap() = Some(task);
        }
        let mut newest = contenders(&CELL, FAILURE_WAKES);
        drop(holder);
        let starts_the_run = newest.pop();
        race(|| drop(starts_the_run), || drop(observer));
        assert!(oldest[0].is_woken() && depths.lock().unwrap().1 <= 4);
    });
}
