//! A failure keeps the cell for the oldest waiter, while other threads claim, leave and give up on it.

use std::future::{Pending, pending, ready};
use std::task::Poll;

use once_async::OnceAsync;
use once_async::future::GetOrInit;

use crate::support::{Task, bounded, bounded_outcomes, exhaustive, outcomes, race};

/// Returns an attempt whose failure will offer the cell to the waiter, which has returned once.
fn due(
    cell: &OnceAsync<u32>,
) -> (
    Task<GetOrInit<'_, u32, Pending<u32>>>,
    Task<impl Future<Output = &u32>>,
) {
    let first = Task::pending(cell.get_or_init(pending()));
    let mut oldest = Task::pending(cell.get_or_init(ready(1)));
    drop(first);
    let second = Task::pending(cell.get_or_init(pending()));
    assert!(oldest.poll().is_pending());
    (second, oldest)
}

/// An offer outlasts one poll in a model.
#[test]
fn a_retry_in_the_failing_poll_never_beats_the_oldest() {
    bounded(6, || {
        let cell = OnceAsync::new();
        let (holder, mut oldest) = due(&cell);
        let retry = || {
            drop(holder);
            _ = Task::new(cell.get_or_init(ready(2))).poll();
        };
        oldest.change_waker();
        assert_eq!(race(retry, || *oldest.run()).1, 1);
    });
}

#[test]
fn an_offer_runs_out_as_it_is_answered() {
    let winners = outcomes(|| {
        let cell = OnceAsync::new();
        let (holder, oldest) = due(&cell);
        drop(holder);
        let newcomer = Task::new(cell.get_or_init(ready(2)));
        let (first, second) = race(|| *newcomer.run(), || *oldest.run());
        assert_eq!(first, second);
        first
    });
    assert_eq!(winners, [1, 2]);
}

#[test]
fn an_offer_runs_out_as_its_waiter_is_freed() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let (holder, oldest) = due(&cell);
        drop(holder);
        let (value, ()) = race(|| *cell.get_or_init_blocking(|| 2), || drop(oldest));
        assert_eq!(value, 2);
    });
}

#[test]
fn the_oldest_is_dropped_as_it_gets_the_offer() {
    exhaustive(|| {
        let cell = OnceAsync::new();
        let (holder, oldest) = due(&cell);
        let next = Task::pending(cell.get_or_init(ready(2)));
        race(|| drop(holder), || drop(oldest));
        assert!(next.is_woken());
        assert_eq!(*next.finish(), 2);
    });
}

#[test]
fn a_caller_that_has_only_yielded_is_older_than_the_next_to_get_an_offer() {
    let winners = outcomes(|| {
        let cell = OnceAsync::new();
        let (holder, oldest) = due(&cell);
        drop(holder);
        let mut yielder = Task::pending(cell.get_or_init(ready(2)));
        drop(oldest);
        let (holder, mut later) = due(&cell);
        drop(holder);
        later.change_waker();
        race(|| yielder.poll(), || *later.run()).1
    });
    assert_eq!(winners, [1, 2]);
}

#[test]
fn a_waiter_that_has_missed_four_offers_is_behind_the_next() {
    bounded(6, || {
        let cell = OnceAsync::new();
        let (mut holder, mut absent) = due(&cell);
        let mut prompt = Task::pending(cell.get_or_init(ready(2)));
        for _ in 0..4 {
            drop(holder);
            holder = Task::pending(cell.get_or_init(pending()));
            assert!(holder.poll().is_pending());
            assert!(absent.poll().is_pending() && prompt.poll().is_pending());
        }
        drop(holder);
        assert_eq!(race(|| absent.poll(), || prompt.poll()).1, Poll::Ready(&2));
    });
}

/// The thread may come at any point, so only some executions have it wait through a failure. It is
/// the only other caller, so a future that yields on the empty cell has met an offer to it.
#[test]
fn a_parked_thread_is_offered_the_cell() {
    let met_an_offer = bounded_outcomes(6, || {
        let cell = OnceAsync::new();
        let first = Task::pending(cell.get_or_init(pending()));
        let retry = || {
            drop(first);
            _ = Task::new(cell.get_or_init(pending())).poll();
            let mut third = Task::new(cell.get_or_init(pending()));
            third.poll().is_pending() && cell.set(2).is_ok()
        };
        race(retry, || *cell.get_or_init_blocking(|| 1)).0
    });
    assert_eq!(met_an_offer, [false, true]);
}
