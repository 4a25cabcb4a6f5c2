//! Callers that are kept but not polled stall nobody, however many they are.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use once_async::LazyAsync;
use tokio::time::{sleep, timeout};

use crate::common::{Latch, Task, paused, run_woken, size};

const SECOND: Duration = Duration::from_secs(1);
const COUNTS: [usize; 3] = [7, 8, size(100, 10)];

/// On the paused clock, a hang becomes a timeout at once.
fn finishes(test: impl Future) {
    let result = paused().block_on(async { timeout(1_000 * SECOND, test).await });
    assert!(result.is_ok(), "the test hung");
}

/// Has two suspensions, so that its callers are woken more than once.
async fn connect() {
    sleep(SECOND).await;
    sleep(SECOND).await;
}

#[test]
fn inside_other_lazies_whose_callers_have_timed_out() {
    for count in COUNTS {
        finishes(async {
            let database = Arc::new(LazyAsync::new(connect));
            let needs_database = || {
                let database = Arc::clone(&database);
                async move { *database.force().await }
            };
            let spawned = tokio::spawn(needs_database());
            let others: Vec<_> = (0..count).map(|_| LazyAsync::new(needs_database)).collect();
            for other in &others {
                timeout(SECOND / 1_000, other.force()).await.unwrap_err();
            }
            spawned.await.unwrap();
        });
    }
}

#[test]
fn in_a_buffered_stream_whose_loop_is_busy() {
    for count in COUNTS {
        finishes(async {
            let lazy = Arc::new(LazyAsync::new(connect));
            let shared = Arc::clone(&lazy);
            let task = tokio::spawn(async move { *shared.force().await });
            tokio::task::yield_now().await;
            let call = async |index| match index {
                0 => sleep(SECOND / 10).await,
                _ => *lazy.force().await,
            };
            let mut calls = stream::iter(0..=count).map(call).buffered(count + 1);
            calls.next().await;
            task.await.unwrap();
        });
    }
}

#[test]
fn even_if_they_were_active_before() {
    let (first, second) = (Latch::default(), Latch::default());
    let lazy = LazyAsync::new(|| futures::FutureExt::flatten(first.then(second.then(1))));
    let mut tasks: Vec<_> = (0..30).map(|_| Task::pending(lazy.force())).collect();
    first.open();
    assert!(tasks.iter_mut().all(|task| task.poll().is_pending()));
    second.open();
    assert_eq!(run_woken(vec![tasks.remove(0)]).0, [&1]);
}

#[test]
fn a_crowd_is_woken_once_for_each_wake_of_the_attempt() {
    let (suspensions, callers) = (size(100, 3), size(200, 12));
    let (step, steps) = futures::channel::mpsc::unbounded::<()>();
    let steps = std::sync::Mutex::new(Some(steps));
    let lazy = LazyAsync::new(|| steps.lock().unwrap().take().unwrap().count());
    let mut tasks: Vec<_> = (0..callers).map(|_| Task::pending(lazy.force())).collect();
    for _ in 0..suspensions {
        step.unbounded_send(()).unwrap();
        for task in &mut tasks {
            assert!(task.is_woken() && task.poll().is_pending());
        }
    }
    drop(step);
    let (values, wakes) = run_woken(tasks);
    assert!(values.iter().all(|&&count| count == suspensions));
    assert_eq!(wakes, callers * (suspensions + 1));
}
