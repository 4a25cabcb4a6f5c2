//! With the `tokio` feature, a suspended initializer's own node is in the chain.

#![cfg(feature = "tokio")]

use std::future::pending;

use once_async::OnceAsync;

use crate::support::By::{self, Future, Thread};
use crate::support::{Task, exhaustive, models, race, yield_once};

models! {
    thread_reads_a_holder_that_resumes => resumes(Thread),
    future_joins_a_holder_that_resumes => resumes(Future),
    thread_reads_a_holder_that_is_dropped => is_dropped(Thread),
    future_joins_a_holder_that_is_dropped => is_dropped(Future),
}

fn resumes(waiter: By) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let holder = Task::pending(cell.get_or_init(async {
            yield_once().await;
            1
        }));
        assert_eq!(race(|| *holder.finish(), || waiter.wait(&cell)), (1, 1));
    });
}

fn is_dropped(waiter: By) {
    exhaustive(move || {
        let cell = OnceAsync::new();
        let holder = Task::pending(cell.get_or_init(pending()));
        assert_eq!(race(|| drop(holder), || waiter.init(&cell, || 1)).1, 1);
    });
}
