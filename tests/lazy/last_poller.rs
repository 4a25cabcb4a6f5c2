//! The caller that polled an attempt last keeps it, and wakes only a few others when it leaves.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use once_async::LazyAsync;
use tokio::time::sleep;

use crate::common::{Latch, PollLimit, Task, no_hang, paused, run_woken, size};

tokio::task_local!(static REQUEST: usize);

async fn requests_seen_at_each_step() -> Vec<usize> {
    let mut seen = Vec::new();
    for _ in 0..5 {
        seen.push(REQUEST.get());
        sleep(Duration::from_secs(1)).await;
    }
    seen
}

fn the_first_task_runs_every_step(call: impl Fn() -> BoxFuture<'static, Vec<usize>>) {
    let (runtime, limit) = (paused(), PollLimit::new(100));
    let spawn = |request| runtime.spawn(REQUEST.scope(request, limit.apply(call())));
    let results = runtime.block_on(try_join_all([1, 2, 3].map(spawn)));
    assert_eq!(results.unwrap()[0], [1; 5]);
}

#[test]
fn an_attempt_stays_with_the_task_that_started_it() {
    no_hang(|| {
        let lazy = Arc::new(LazyAsync::new(requests_seen_at_each_step));
        the_first_task_runs_every_step(|| {
            let lazy = Arc::clone(&lazy);
            async move { lazy.force().await.clone() }.boxed()
        });
    });
}

#[test]
fn it_does_with_shared_too() {
    no_hang(|| {
        let shared = requests_seen_at_each_step().shared();
        the_first_task_runs_every_step(|| shared.clone().boxed());
    });
}

#[test]
fn last_pollers_that_leave_one_after_another_cost_a_few_polls_each() {
    const CALLERS: usize = size(1_000, 10);
    let (go, was_polled) = (Latch::default(), Arc::new(AtomicBool::new(false)));
    let lazy = LazyAsync::new(|| {
        let (mut attempt, was_polled) = (Box::pin(go.then(1)), Arc::clone(&was_polled));
        poll_fn(move |cx| {
            was_polled.store(true, SeqCst);
            attempt.as_mut().poll(cx)
        })
    });
    let join = |caller| (caller, Task::pending(lazy.force()));
    let mut tasks: BTreeMap<_, _> = (0..CALLERS).map(join).collect();

    let (mut last_poller, mut polls) = (0, 0);
    while tasks.len() > 1 {
        let leaver = tasks.remove(&last_poller);
        drop(leaver.expect("another caller has taken the attempt over"));
        for (&caller, task) in &mut tasks {
            if task.is_woken() {
                polls += 1;
                was_polled.store(false, SeqCst);
                assert!(task.poll().is_pending());
                if was_polled.load(SeqCst) {
                    last_poller = caller;
                }
            }
        }
    }
    assert!(polls <= 10 * CALLERS, "{polls} polls");
    go.open();
    assert_eq!(run_woken(tasks.into_values().collect()).0, [&1]);
}
