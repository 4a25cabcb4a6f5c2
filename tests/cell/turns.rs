//! After failures, every caller gets its turn, and an idle one holds nobody up for long.

use std::future::{Ready, pending, ready};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use once_async::OnceAsync;
use once_async::future::GetOrInit;

use crate::common::{Task, run_woken, size, waker_fn};

type Waiter<'a> = Task<GetOrInit<'a, usize, Ready<usize>>>;

fn waiter(cell: &OnceAsync<usize>, value: usize) -> Waiter<'_> {
    Task::new(cell.get_or_init(ready(value)))
}

/// Polls until the task has the cell or goes to sleep, and returns how often it woke itself first.
fn yields<F: Future>(task: &mut Task<F>) -> usize {
    (0..100_000)
        .find(|_| task.poll().is_ready() || !task.is_woken())
        .expect("the task never stopped yielding")
}

/// Returns an attempt, and waiters that have come back from one failure in the given order.
fn returning(
    cell: &OnceAsync<usize>,
    order: impl ExactSizeIterator<Item = usize>,
) -> (Task<impl Future>, Vec<Waiter<'_>>) {
    let first = Task::pending(cell.get_or_init(pending()));
    let mut waiters: Vec<_> = (0..order.len()).map(|it| waiter(cell, it)).collect();
    assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
    drop(first);
    let second = Task::pending(cell.get_or_init(pending()));
    order.for_each(|index| assert!(waiters[index].poll().is_pending()));
    (second, waiters)
}

#[test]
fn a_second_failure_keeps_the_cell_for_the_oldest_whatever_order_they_returned_in() {
    const COUNT: usize = size(100, 12);
    let orders: [fn(usize) -> usize; 3] = [|it| it, |it| COUNT - 1 - it, |it| (7 * it + 3) % COUNT];
    for order in orders {
        let cell = OnceAsync::new();
        let (holder, mut waiters) = returning(&cell, (0..COUNT).map(order));
        drop(holder);
        assert!(waiter(&cell, COUNT).poll().is_pending());
        assert!(waiters[COUNT - 1].poll().is_pending());
        assert!(waiters[0].is_woken());
        assert_eq!(waiters[0].poll(), Poll::Ready(&0));
    }
}

#[test]
fn a_poll_in_its_sleep_does_not_cost_a_waiter_its_place() {
    const COUNT: usize = size(400, 12);
    let cell = OnceAsync::new();
    let (holder, mut waiters) = returning(&cell, (0..COUNT).rev());
    // Far from both ends of the line, and then the oldest.
    assert!(waiters[COUNT / 2].poll().is_pending());
    waiters.drain(..COUNT / 2);
    drop(holder);
    assert_eq!(*waiters[0].ready(), COUNT / 2);
}

#[test]
fn an_idle_waiter_costs_the_others_128_polls_between_them_and_only_once() {
    let cell = OnceAsync::new();
    let (holder, _idle) = returning(&cell, 0..1);
    drop(holder);
    for _ in 0..100 {
        assert!(waiter(&cell, 1).poll().is_pending());
    }
    let mut next = Task::new(cell.get_or_init(pending()));
    assert_eq!(yields(&mut next), 28);
    drop(next);
    assert_eq!(*waiter(&cell, 2).ready(), 2);
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_waiter_that_was_too_slow_for_an_offer_gets_longer() {
    let cell = OnceAsync::new();
    let (holder, mut slow) = returning(&cell, 0..1);
    drop(holder);
    for expected in [128, 2_048, 32_768, 32_768] {
        let mut next = Task::new(cell.get_or_init(pending()));
        assert_eq!(yields(&mut next), expected);
        assert!(slow[0].poll().is_pending());
    }
    assert_eq!(run_woken(slow).0, [&0]);
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_waiter_that_misses_every_offer_loses_its_place_after_four() {
    let cell = OnceAsync::new();
    let (holder, mut waiters) = returning(&cell, 0..2);
    drop(holder);
    for _ in 0..4 {
        let mut retry = Task::new(cell.get_or_init(pending()));
        yields(&mut retry);
        assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
    }
    assert!(Task::pending(cell.get_or_init(pending())).is_woken());
    assert_eq!(*waiters[1].ready(), 1);
}

/// On a cycle, it may be polled only by the callers that its offer holds back.
#[test]
#[cfg(feature = "std")]
#[cfg_attr(miri, ignore = "slow")]
fn a_waiter_inside_a_lazy_is_never_made_a_long_offer() {
    static CELL: OnceAsync<usize> = OnceAsync::new();
    let lazy = once_async::LazyAsync::new(|| CELL.get_or_init(pending()));
    let mut running = Task::pending(CELL.get_or_init(pending()));
    let mut slow = Task::pending(lazy.force());
    let mut longest = 0;
    for _ in 0..6 {
        drop(running);
        running = Task::asleep(CELL.get_or_init(pending()));
        longest = longest.max(running.wakes.get());
        assert!(slow.poll().is_pending());
    }
    assert_eq!(longest, 2_048);
}

/// They have the most time left before their timeouts.
#[test]
fn a_first_failure_wakes_the_newer_half_of_a_crowd_before_the_older() {
    const COUNT: usize = size(100, 20);
    let (cell, woken) = (OnceAsync::new(), Arc::new(Mutex::new(Vec::new())));
    let holder = Task::pending(cell.get_or_init(pending()));
    let join = |index| {
        let woken = Arc::clone(&woken);
        let waker = waker_fn(move || woken.lock().unwrap().push(index));
        Task::pending_with(cell.get_or_init(ready(index)), &waker)
    };
    let _waiters = Vec::from_iter((0..COUNT).map(join));
    drop(holder);
    let order = woken.lock().unwrap().clone();
    assert_eq!(order.len(), COUNT);
    // One of the newest is kept for the end.
    let first_half = &order[..COUNT / 2 - 1];
    assert!(
        first_half.iter().all(|&index| index >= COUNT / 2),
        "{order:?}"
    );
}

#[test]
fn the_failure_of_the_oldest_lets_the_newest_try() {
    let cell = OnceAsync::new();
    let first = Task::pending(cell.get_or_init(pending()));
    let mut tasks = [(); 3].map(|()| Task::pending(cell.get_or_init(pending())));
    drop(first);
    assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
    let [oldest, _others @ ..] = tasks;
    drop(oldest);
    assert_eq!(*waiter(&cell, 1).ready(), 1);
}

/// As `returning`, but the attempt is older than the waiters, so its failure makes no offer.
fn behind_an_older(cell: &OnceAsync<usize>, count: usize) -> (Task<impl Future>, Vec<Waiter<'_>>) {
    let first = Task::pending(cell.get_or_init(pending()));
    let mut second = Task::pending(cell.get_or_init(pending()));
    let mut waiters = Vec::from_iter((0..count).map(|value| waiter(cell, value)));
    assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
    drop(first);
    assert!(second.poll().is_pending());
    assert!(waiters.iter_mut().all(|task| task.poll().is_pending()));
    (second, waiters)
}

#[test]
fn the_oldest_is_woken_however_many_older_ones_are_dropped_inside_their_wakes() {
    static CELL: OnceAsync<usize> = OnceAsync::new();
    let (holder, mut waiters) = behind_an_older(&CELL, 40);
    for task in waiters.drain(..10) {
        let slot = Arc::new(Mutex::new(Some(task)));
        let same = Arc::clone(&slot);
        let waker = waker_fn(move || drop(same.lock().unwrap().take()));
        let mut task = slot.lock().unwrap();
        assert!(task.as_mut().unwrap().poll_with(&waker).is_pending());
    }
    drop(holder);
    assert!(waiters[0].is_woken());
}

#[test]
fn idle_waiters_never_keep_an_older_one_asleep() {
    let cell = OnceAsync::new();
    let (holder, mut waiters) = behind_an_older(&cell, 20);
    drop(holder);
    for _ in 0..3 {
        assert!(waiters[0].is_woken());
        waiters.remove(0);
    }
}

#[test]
fn dropping_the_waiter_that_has_the_offer_frees_the_cell_and_passes_the_wake_on() {
    let cell = OnceAsync::new();
    let (holder, mut waiters) = returning(&cell, 0..7);
    drop(holder);
    assert!(!waiters[1].is_woken());
    waiters.remove(0);
    assert!(waiters[0].is_woken());
    assert_eq!(*waiters[0].ready(), 1);
}

#[test]
fn a_woken_waiter_that_yields_to_an_offer_still_passes_its_wake_on() {
    let cell = OnceAsync::new();
    let (holder, mut waiters) = returning(&cell, 0..7);
    drop(holder);
    assert!(waiters[6].poll().is_pending());
    waiters.pop();
    assert!(waiters[1].is_woken());
}

#[test]
fn a_caller_that_has_only_ever_yielded_still_goes_before_later_ones() {
    let cell = OnceAsync::new();
    let (holder, oldest) = returning(&cell, 0..1);
    drop(holder);
    let mut yielder = Task::pending(cell.get_or_init(ready(7)));
    drop(oldest);
    let (holder, _later) = returning(&cell, 0..1);
    drop(holder);
    assert_eq!(yielder.poll(), Poll::Ready(&7));
}

#[test]
fn a_failure_wakes_those_that_the_last_one_stopped_short_of() {
    static CELL: OnceAsync<usize> = OnceAsync::new();
    let first = Task::pending(CELL.get_or_init(pending()));
    let mut waiters = Vec::from_iter((0..20).map(|_| Task::pending(CELL.get_or_init(pending()))));
    let second = Arc::new(Mutex::new(None));
    let slot = Arc::clone(&second);
    let claim = waker_fn(move || {
        *slot.lock().unwrap() = Some(Task::pending(CELL.get_or_init(pending())));
    });
    assert!(waiters[19].poll_with(&claim).is_pending());
    drop(first);
    assert!(!waiters[11].is_woken());

    // The newest eight come back, and are as many as a failure wakes of those that have.
    waiters.remove(0);
    assert!(waiters[11..].iter_mut().all(|it| it.poll().is_pending()));
    drop(second.lock().unwrap().take());
    assert!(waiters.iter().all(Task::is_woken));
}

#[test]
fn a_call_that_cannot_wait_ignores_an_offer() {
    let cell = OnceAsync::new();
    let (holder, waiters) = returning(&cell, 0..1);
    drop(holder);
    assert_eq!(cell.set(1), Ok(()));
    assert_eq!(run_woken(waiters).0, [&1]);
}

#[test]
#[cfg(feature = "std")]
fn a_thread_is_not_held_up_by_an_idle_future() {
    use std::time::Duration;

    for timeout in [Duration::ZERO, Duration::MAX] {
        crate::common::no_hang(move || {
            let cell = OnceAsync::new();
            let (holder, _idle) = returning(&cell, 0..1);
            drop(holder);
            assert_eq!(cell.get_or_init_blocking_timeout(timeout, || 1), Some(&1));
        });
    }
}
