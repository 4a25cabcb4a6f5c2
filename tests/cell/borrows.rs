//! Initializers that borrow from themselves. Only Miri can see these tests fail.

use std::fmt::Debug;

use futures::future::FusedFuture;
use once_async::future::undiagnosed;
use once_async::{Once, OnceAsync};

use crate::common::{OnDrop, Task, yield_once};

/// Writes through a borrow of its own state after a suspension, and also when dropped.
async fn self_borrowing() {
    let (mut first, mut second) = (0, 0);
    let (first, second) = (&mut first, &mut second);
    *first += 1;
    *second += 1;
    let _guard = OnDrop(move || *second += 1);
    yield_once().await;
    *first += 1;
}

async fn fallible() -> Result<(), ()> {
    self_borrowing().await;
    Ok(())
}

/// Looks at a suspended future through `&self`, as `select!` does, and then drops or finishes it.
fn looked_at<F: FusedFuture + Debug>(make: impl Fn() -> F) {
    for finishes in [false, true] {
        let mut task = Task::pending(make());
        assert!(!task.future.is_terminated());
        assert!(format!("{:?}", task.future).contains("terminated: false"));
        if finishes {
            task.ready();
        }
    }
}

#[test]
fn every_future_leaves_its_initializers_borrows_alone() {
    let [a, b, c, d] = [const { OnceAsync::new() }; 4];
    looked_at(|| a.get_or_init(self_borrowing()));
    looked_at(|| b.get_or_try_init(fallible()));
    looked_at(|| c.get_or_init_with(self_borrowing));
    looked_at(|| d.get_or_try_init_with(fallible));

    let [first, second] = [const { Once::new() }; 2];
    looked_at(|| first.call_once(self_borrowing()));
    looked_at(|| second.try_call_once(fallible()));

    looked_at(|| undiagnosed(self_borrowing()));
}

#[test]
#[cfg(feature = "map")]
fn so_do_the_maps() {
    let (map, flights) = (once_async::OnceMap::new(), once_async::SingleFlight::new());
    looked_at(|| map.get_or_init(&1, self_borrowing()));
    looked_at(|| map.get_or_try_init(&2, fallible()));
    looked_at(|| flights.run(&1, self_borrowing()));
}

#[test]
fn so_does_an_exclusive_call() {
    let mut cell = OnceAsync::new();
    let mut task = Task::pending(cell.get_mut_or_init(self_borrowing()));
    assert!(!task.future.is_terminated());
    task.ready();
}

#[test]
fn so_does_one_that_was_suspended_before_it_was_given() {
    let cell = OnceAsync::new();
    let mut started = Task::pending(self_borrowing());
    Task::new(cell.get_or_init(&mut started.future)).ready();
    assert!(cell.is_initialized());
}
