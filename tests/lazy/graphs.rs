//! Attempts that await each other, as lazies and as resumable loads.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::thread;

use futures::future::{BoxFuture, join};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use once_async::LazyAsync;

use crate::common::{Counter, Latch, Task, fail, hooked_waker, no_hang, panic_of, run_woken, size};

type Load = BoxFuture<'static, usize>;

/// Less than half of what fits on x86-64 Linux, as frames are larger with MSVC and on ARM64.
const STEPS: usize = size(if cfg!(debug_assertions) { 400 } else { 4_000 }, 12);

/// Runs `test` on a stack like that of a tokio worker. A sanitizer pads every frame, and needs more.
fn on_a_workers_stack(test: fn()) {
    let is_sanitized = std::env::var_os("ONCE_ASYNC_SANITIZED").is_some();
    let thread = thread::Builder::new().stack_size(if is_sanitized { 16 << 20 } else { 2 << 20 });
    no_hang(move || thread.spawn(test).unwrap().join().unwrap());
}

/// Each step has a task, and all are waiting when the first step is woken.
fn run_pipeline(go: &Latch, steps: impl Iterator<Item = Load>) {
    let mut tasks = Vec::from_iter(steps.map(Task::pending));
    go.open();
    assert!(tasks.iter().all(Task::is_woken));
    for (step, task) in tasks.iter_mut().enumerate().rev() {
        assert_eq!(task.ready(), step);
    }
}

fn lazy_pipeline(go: &Latch, steps: usize) -> Vec<Arc<LazyAsync<usize>>> {
    let mut lazies = vec![Arc::new(LazyAsync::from_future(go.then(0)))];
    for step in 1..steps {
        let before = Arc::clone(&lazies[step - 1]);
        let lazy = LazyAsync::from_future(async move { before.force().await + 1 });
        lazies.push(Arc::new(lazy));
    }
    lazies
}

fn force(lazy: &Arc<LazyAsync<usize>>) -> Load {
    let lazy = Arc::clone(lazy);
    async move { *lazy.force().await }.boxed()
}

#[test]
fn the_last_task_of_a_pipeline_of_lazies_polls_it_all() {
    on_a_workers_stack(|| {
        let go = Latch::default();
        run_pipeline(&go, lazy_pipeline(&go, STEPS).iter().map(force));
    });
}

#[test]
fn a_wake_passes_through_a_pipeline_of_any_length() {
    on_a_workers_stack(|| {
        let go = Latch::default();
        let lazies = lazy_pipeline(&go, size(50_000, 12));
        let mut tasks = Vec::from_iter(lazies.iter().map(force).map(Task::pending));
        go.open();
        for (step, task) in tasks.iter_mut().enumerate() {
            assert!(task.is_woken());
            assert_eq!(task.ready(), step);
        }
    });
}

const RUNGS: usize = size(50, 6);
const LEAF_POLLS: usize = 20;

/// Wakes itself until it has been polled `LEAF_POLLS` times.
fn restless(polls: &Arc<Counter>) -> Load {
    let polls = Arc::clone(polls);
    Box::pin(poll_fn(move |cx| match polls.bump() {
        LEAF_POLLS.. => Poll::Ready(1),
        _ => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
    }))
}

fn run_ladder(polls: &Counter, top: Load) {
    let mut top = Task::new(top);
    let is_done = |_| {
        let before = polls.get();
        let is_ready = top.poll().is_ready();
        assert!(polls.get() - before <= 3 && (is_ready || top.is_woken()));
        is_ready
    };
    assert!((0..LEAF_POLLS).any(is_done));
    assert_eq!(polls.get(), LEAF_POLLS);
}

#[test]
fn one_poll_of_a_ladder_of_lazies_polls_its_leaf_at_most_three_times() {
    no_hang(|| {
        let polls = Arc::new(Counter::new());
        let leaf = Arc::new(LazyAsync::from_future(restless(&polls)));
        let (mut lower, mut upper) = (Arc::clone(&leaf), leaf);
        for _ in 0..RUNGS {
            let both = join(force(&upper), force(&lower)).map(|(a, b)| a.max(b));
            (lower, upper) = (upper, Arc::new(LazyAsync::from_future(both)));
        }
        run_ladder(&polls, force(&upper));
        assert_eq!(upper.get(), Some(&1));
    });
}

#[test]
fn so_does_one_poll_of_a_lazy_that_is_a_crowd_of_its_callers() {
    let polls = Arc::new(Counter::new());
    let leaf = Arc::new(LazyAsync::from_future(restless(&polls)));
    let mut calls = Vec::from_iter((0..size(200, 10)).map(|_| force(&leaf)));
    let crowd = poll_fn(move |cx| {
        let first_ready = calls
            .iter_mut()
            .map(|call| call.poll_unpin(cx))
            .find(Poll::is_ready);
        first_ready.unwrap_or(Poll::Pending)
    });
    run_ladder(&polls, force(&Arc::new(LazyAsync::from_future(crowd))));
}

#[test]
fn a_ladder_of_futures_unordered_takes_a_few_polls_for_each_rung() {
    no_hang(|| {
        let (polls, go) = (Arc::new(Counter::new()), Latch::default());
        let [mut lower, mut upper] = [1, 1].map(|it| Arc::new(LazyAsync::from_future(go.then(it))));
        for _ in 0..RUNGS {
            let mut both = FuturesUnordered::from_iter([force(&upper), force(&lower)]).count();
            let polls = Arc::clone(&polls);
            let counted = poll_fn(move |cx| {
                polls.bump();
                both.poll_unpin(cx)
            });
            (lower, upper) = (upper, Arc::new(LazyAsync::from_future(counted)));
        }
        let mut top = Task::pending(force(&upper));
        while top.is_woken() {
            assert!(top.poll().is_pending());
        }
        go.open();
        assert_eq!(run_woken(vec![top]).0, [2]);
        assert!(polls.get() <= 6 * RUNGS, "{} polls", polls.get());
    });
}

/// The outer poll lasts until the inner lazy has finished, so that cannot wait for the next.
#[test]
fn an_executor_inside_an_attempt_finishes_a_lazy_that_wakes_itself() {
    let executors: [fn(&LazyAsync<usize>) -> usize; 2] = [
        |lazy| *lazy.force_blocking(),
        |lazy| *futures::executor::block_on(lazy.force()),
    ];
    for run in executors {
        let inner = LazyAsync::from_future(restless(&Arc::default()));
        let outer = LazyAsync::from_future(async move { run(&inner) });
        assert_eq!(no_hang(move || *outer.force_blocking()), 1);
    }
}

#[test]
fn a_panic_while_a_caller_leaves_an_attempt_for_the_next_pass_still_wakes_all() {
    static INNER: LazyAsync<usize> = LazyAsync::new(|| restless(&Arc::default()));
    let outer = LazyAsync::from_future(async {
        let crowd = Arc::new(Mutex::new(Vec::new()));
        let (joining, returning) = (Arc::clone(&crowd), Arc::clone(&crowd));
        // With `_first`, these use up the pass's polls.
        let _early = [(); 2].map(|()| Task::pending(INNER.force()));
        // Each hook runs while its caller has the claim, so the crowd goes to sleep.
        let join =
            move || (joining.lock().unwrap()).extend((0..20).map(|_| Task::pending(INNER.force())));
        let _first = Task::pending_with(INNER.force(), &hooked_waker(join, || ()));
        let come_back = move || {
            assert!(
                returning
                    .lock()
                    .unwrap()
                    .iter_mut()
                    .all(|it| it.poll().is_pending())
            );
            fail("clone");
        };
        let second = || Task::pending_with(INNER.force(), &hooked_waker(come_back, || ()));
        assert_eq!(panic_of(second), "clone");
        crowd.lock().unwrap().iter().all(Task::is_woken)
    });
    assert!(outer.force_blocking());
    INNER.abort_attempt();
}

#[cfg(feature = "map")]
mod of_keys {
    use once_async::OnceMap;

    use super::*;

    type Map = Arc<OnceMap<usize, usize>>;

    #[test]
    fn the_last_task_of_a_pipeline_polls_it_all() {
        on_a_workers_stack(|| {
            let (map, go) = (Map::default(), Latch::default());
            let step = |key: usize| {
                let (map, same, first) = (Arc::clone(&map), Arc::clone(&map), go.then(0));
                let load = async move {
                    match key.checked_sub(1) {
                        Some(before) => {
                            same.get_or_init_resumable(&before, std::future::pending())
                                .await
                                + 1
                        }
                        None => first.await,
                    }
                };
                async move { map.get_or_init_resumable(&key, load).await }.boxed()
            };
            run_pipeline(&go, (0..STEPS).map(step));
        });
    }

    fn rung(map: Map, polls: Arc<Counter>, key: usize) -> Load {
        let same = Arc::clone(&map);
        let load = async move {
            if key == 0 {
                return restless(&polls).await;
            }
            let below = |by| {
                rung(
                    Arc::clone(&same),
                    Arc::clone(&polls),
                    key.saturating_sub(by),
                )
            };
            join(below(1), below(2)).await.0
        };
        async move { map.get_or_init_resumable(&key, load).await }.boxed()
    }

    #[test]
    fn one_poll_of_a_ladder_polls_its_leaf_at_most_three_times() {
        no_hang(|| {
            let (map, polls) = (Map::default(), Arc::new(Counter::new()));
            run_ladder(&polls, rung(Arc::clone(&map), Arc::clone(&polls), RUNGS));
            assert_eq!(map.get(&RUNGS), Some(1));
        });
    }
}
