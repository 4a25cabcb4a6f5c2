//! A caller that never has any of tokio's budget left does not keep the attempt from the others.

use std::future::poll_fn;
use std::pin::pin;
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

/// Without the feature the budget cannot be seen, and the others get their polls after 1,024 wakes.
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

/// Otherwise each of several nested lazies would lose some of the polls of the next.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn a_caller_without_budget_gives_up_no_poll_and_the_next_polls_too() {
    const WAKES: usize = 3_000;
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
        let mut callers = [(); 2].map(|()| Task::pending(lazy.force()));
        assert!(busy_channel_loop().now_or_never().is_none());
        let mut polls_by = [0, 0];
        for _ in 0..WAKES {
            latest.wake();
            for (caller, count) in callers.iter_mut().zip(&mut polls_by) {
                let before = polls.get();
                assert!(caller.poll().is_pending() && !caller.is_woken());
                *count += polls.get() - before;
            }
        }
        let by_the_next = if cfg!(feature = "tokio") {
            WAKES
        } else {
            WAKES / 1_024
        };
        assert_eq!(polls_by, [WAKES, by_the_next]);
    });
}

/// Spawns the `busy` tasks and then an ordinary caller, which must be served.
fn an_ordinary_caller_is_served(
    busy: usize,
    task: fn(Arc<LazyAsync<u8>>) -> BoxFuture<'static, ()>,
) {
    // Without the feature, each of the attempt's ten steps may have to wait for a 1,024th wake.
    let polls = if cfg!(feature = "tokio") {
        100
    } else {
        12 * 1_024
    };
    for runtime in [current_thread(), multi_thread(1)] {
        let lazy = Arc::new(LazyAsync::boxed(connect));
        let test = runtime.spawn(async move {
            let spawn = |_| tokio::spawn(PollLimit::new(polls).apply(task(Arc::clone(&lazy))));
            let busy = futures::future::select_all((0..busy).map(spawn));
            tokio::select! {
                biased;
                _ = busy => panic!("the caller starved"),
                value = tokio::spawn(async move { *lazy.force().await }) => value.unwrap(),
            }
        });
        assert_eq!(runtime.block_on(test).unwrap(), 1);
    }
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn nor_do_several_such_tasks_or_several_calls_in_one() {
    an_ordinary_caller_is_served(3, |lazy| {
        async move { futures::join!(busy_channel_loop(), lazy.force()).0 }.boxed()
    });
    an_ordinary_caller_is_served(1, |lazy| {
        async move { futures::join!(busy_channel_loop(), lazy.force(), lazy.force()).0 }.boxed()
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn nor_does_one_that_makes_a_new_call_in_each_poll() {
    an_ordinary_caller_is_served(1, |lazy| {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        let serve = async move {
            while !lazy.is_initialized() {
                sender.send(()).unwrap();
                futures::future::select(pin!(receiver.recv()), pin!(lazy.force())).await;
            }
            std::future::pending().await
        };
        serve.boxed()
    });
}

/// Each call that leaves an attempt which needs another poll wakes the others, so that must not last.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn callers_that_replace_their_calls_at_each_poll_come_to_rest() {
    let latest = Arc::new(AtomicWaker::new());
    let same = Arc::clone(&latest);
    let lazy = &LazyAsync::from_future(poll_fn(move |cx| {
        same.register(cx.waker());
        Poll::<()>::Pending
    }));
    let mut callers = [(); 2].map(|()| {
        let mut call = Box::pin(lazy.force());
        Task::pending(poll_fn(move |cx| {
            call.set(lazy.force());
            call.as_mut().poll(cx)
        }))
    });
    for _ in 0..1_100 {
        latest.wake();
        let mut polls = 0;
        while let Some(caller) = callers.iter_mut().find(|caller| caller.is_woken()) {
            polls += 1;
            assert!(caller.poll().is_pending() && polls < 10);
        }
    }
}

/// There are more paths to it than one round polls.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn an_attempt_that_every_caller_polls_does_not_spin_while_it_sleeps() {
    current_thread().block_on(async {
        let latest = Arc::new(AtomicWaker::new());
        let same = Arc::clone(&latest);
        let inner = LazyAsync::from_future(poll_fn(move |cx| {
            same.register(cx.waker());
            Poll::<()>::Pending
        }));
        let outer = LazyAsync::from_future(async move {
            futures::future::join_all((0..8).map(|_| inner.force())).await;
        });
        assert!(busy_channel_loop().now_or_never().is_none());
        let mut caller = Task::pending(outer.force());
        for _ in 0..1_100 {
            latest.wake();
            assert!(caller.poll().is_pending() && !caller.is_woken());
        }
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
