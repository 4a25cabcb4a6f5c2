//! A caller that never has any of tokio's budget left does not keep the attempt from the others.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures::FutureExt;
use futures::future::BoxFuture;
use futures::task::AtomicWaker;
use once_async::LazyAsync;
use tokio::runtime::Runtime;
use tokio::sync::mpsc;

use crate::common::{Counter, PollLimit, Task, current_thread, multi_thread, yield_once};

type Call = BoxFuture<'static, u8>;

/// Without the feature the budget cannot be seen, and a caller lets others try after 1,024 polls.
const BUSY_POLLS: usize = if cfg!(feature = "tokio") { 500 } else { 1_500 };

/// Each step needs budget, and a poll of its own.
async fn connect() -> u8 {
    for _ in 0..10 {
        tokio::spawn(async {}).await.unwrap();
    }
    1
}

/// Is pending only when the task's budget has run out.
async fn busy_channel_loop() {
    let (sender, mut receiver) = mpsc::channel(1);
    loop {
        sender.send(()).await.unwrap();
        receiver.recv().await;
    }
}

/// Spawns three callers, of which the one at `busy_position` has no budget.
fn the_others_are_served(runtime: &Runtime, busy_position: usize, call: impl Fn() -> Call) {
    let calls = [call(), call(), call()];
    let test = runtime.spawn(async move {
        let mut others = Vec::new();
        let mut busy = None;
        for (position, call) in calls.into_iter().enumerate() {
            if position == busy_position {
                let both = async { futures::join!(busy_channel_loop(), call) };
                busy = Some(tokio::spawn(PollLimit::new(BUSY_POLLS).apply(both)));
            } else {
                others.push(tokio::spawn(call));
            }
        }
        tokio::select! {
            biased;
            _ = busy.unwrap() => panic!("the others starved beside caller {busy_position}"),
            values = futures::future::try_join_all(others) => assert_eq!(values.unwrap(), [1, 1]),
        }
    });
    runtime.block_on(test).unwrap();
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_caller_without_budget_does_not_starve_the_others() {
    // One first runs the task that was woken first, and the other the one that was woken last.
    for runtime in [current_thread, || multi_thread(1)] {
        for busy_position in 0..3 {
            let lazy = Arc::new(LazyAsync::new(connect));
            the_others_are_served(&runtime(), busy_position, || {
                let lazy = Arc::clone(&lazy);
                async move { *lazy.force().await }.boxed()
            });
        }
    }
}

/// `busy` reaches a lazy through another, and has no budget by then.
fn an_inner_lazy_serves_its_other_caller(busy: fn(Arc<LazyAsync<u8>>) -> BoxFuture<'static, ()>) {
    current_thread().block_on(async {
        let inner = Arc::new(LazyAsync::boxed(connect));
        let busy = tokio::spawn(PollLimit::new(BUSY_POLLS).apply(busy(Arc::clone(&inner))));
        let other = tokio::spawn(async move { *inner.force().await });
        tokio::select! {
            biased;
            _ = busy => panic!("the other caller starved"),
            value = other => assert_eq!(value.unwrap(), 1),
        }
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn nor_does_a_lazy_that_spends_the_budget_before_it_polls_another() {
    an_inner_lazy_serves_its_other_caller(|inner| {
        let both = async move { futures::join!(busy_channel_loop(), inner.force()).0 };
        async move { *LazyAsync::from_future(both).force().await }.boxed()
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn nor_does_it_starve_the_callers_of_a_lazy_that_its_own_awaits() {
    an_inner_lazy_serves_its_other_caller(|inner| {
        let outer = LazyAsync::from_future(async move { *inner.force().await });
        async move { futures::join!(busy_channel_loop(), outer.force()).0 }.boxed()
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_caller_without_budget_finishes_the_attempt_beside_an_idle_one() {
    current_thread().block_on(async {
        let lazy = LazyAsync::new(|| async {
            for _ in 0..10 {
                yield_once().await;
            }
        });
        let _idle = Task::pending(lazy.force());
        tokio::select! {
            biased;
            () = PollLimit::new(BUSY_POLLS).apply(busy_channel_loop()) => unreachable!(),
            _ = lazy.force() => assert!(lazy.is_initialized()),
        }
    });
}

/// Otherwise each of several nested lazies would halve the polls of the next.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_caller_without_budget_leaves_only_a_few_polls_to_the_others() {
    const ROUNDS: usize = 3_000;
    current_thread().block_on(async {
        let (polls, latest) = (Arc::new(Counter::new()), Arc::new(AtomicWaker::new()));
        let lazy = LazyAsync::new(|| {
            let (polls, latest) = (Arc::clone(&polls), Arc::clone(&latest));
            poll_fn(move |cx| {
                polls.bump();
                latest.register(cx.waker());
                Poll::<()>::Pending
            })
        });
        assert!(busy_channel_loop().now_or_never().is_none());
        let mut callers = [(); 2].map(|()| Task::pending(lazy.force()));
        let mut declined = 0;
        for _ in 0..ROUNDS {
            let before = polls.get();
            latest.wake();
            assert!(callers[0].poll().is_pending());
            declined += usize::from(polls.get() == before);
            assert!(callers[1].poll().is_pending());
        }
        assert!((2..=15).contains(&declined), "{declined} polls");
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_caller_of_shared_starves_nobody_either() {
    for busy_position in 0..3 {
        let shared = connect().shared();
        the_others_are_served(&current_thread(), busy_position, || shared.clone().boxed());
    }
}
