//! Initializers that make a new wait in every poll. No one of those lives to be confirmed.

use std::future::poll_fn;
use std::task::Poll;

use futures::FutureExt;
use futures::future::{join, select_all};
use once_async::OnceAsync;

use crate::alarm;
use crate::common::{Task, size};

type Cell = OnceAsync<u8>;

fn ever_new(cell: &Cell) -> impl Future<Output = u8> + Unpin {
    let mut kept = Box::pin(cell.wait());
    poll_fn(move |cx| {
        // In place, so that only the drop tells the new wait from the old.
        kept.set(cell.wait());
        kept.as_mut().poll(cx).map(|&value| value)
    })
}

/// Checks that the task's wakes end, and that further polls bring neither an alarm nor a wake.
fn is_left_alone(future: impl Future) {
    let mut task = Task::pending(future);
    while task.is_woken() {
        assert!(task.wakes.get() < 1_000, "it is woken for ever");
        assert!(task.poll().is_pending());
    }
    for _ in 0..300 {
        assert!(task.poll().is_pending() && !task.is_woken());
    }
}

#[test]
fn for_its_own_cell() {
    let (a, b) = (Cell::new(), Cell::new());
    is_left_alone(a.get_or_init(ever_new(&a)));
    is_left_alone(a.get_or_init(async { *b.get_or_init(ever_new(&a)).await }));
}

/// Waking the other initializer would poll this one too.
#[test]
fn for_a_cell_that_waits_for_it_in_the_same_task() {
    let (a, b) = (Cell::new(), Cell::new());
    let steady = b.get_or_init(async { *a.wait().await });
    is_left_alone(join(a.get_or_init(ever_new(&b)), steady));
}

/// Tries the steady wait at each place among the replaced ones.
fn steady_wait_is_reported(replaced: usize) {
    for place in 0..=replaced {
        let cell = Cell::new();
        let mut waits = Vec::from_iter((0..replaced).map(|_| ever_new(&cell).boxed_local()));
        waits.insert(place, async { *cell.wait().await }.boxed_local());
        let mut task = Task::pending(cell.get_or_init(async { select_all(waits).await.0 }));
        alarm("recursive", || {
            for _ in 0..replaced + 4 {
                assert!(task.is_woken() && task.poll() == Poll::Pending);
            }
        });
    }
}

#[test]
fn a_steady_wait_beside_one_is_reported() {
    steady_wait_is_reported(1);
}

#[test]
fn a_steady_wait_beside_several_is_reported() {
    steady_wait_is_reported(size(8, 2));
}
