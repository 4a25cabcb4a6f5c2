//! An attempt changes task no more often than a `Shared` does, whichever woken task an executor runs first.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use once_async::LazyAsync;

use crate::common::{Task, multi_thread, no_hang, paused, waker_fn};

const CALLERS: usize = 5;
const WAKES: usize = 10;

type Attempt = BoxFuture<'static, ()>;
type Call = Box<dyn Fn() -> Attempt>;
/// Given an attempt, returns a way to call for it.
type Share = fn(Attempt) -> Call;

const PEER: Share = |attempt| {
    let shared = attempt.shared();
    Box::new(move || shared.clone().boxed())
};

const OURS: &[Share] = &[
    |attempt| {
        let lazy = Arc::new(LazyAsync::from_future(attempt));
        Box::new(move || {
            let lazy = Arc::clone(&lazy);
            async move { *lazy.force().await }.boxed()
        })
    },
    #[cfg(feature = "map")]
    |attempt| {
        let (map, attempt) = (
            Arc::new(once_async::OnceMap::new()),
            Mutex::new(Some(attempt)),
        );
        let attempt = Arc::new(attempt);
        Box::new(move || {
            let (map, attempt) = (Arc::clone(&map), Arc::clone(&attempt));
            let load =
                futures::future::lazy(move |_| attempt.lock().unwrap().take().unwrap()).flatten();
            async move { map.get_or_init_resumable(&(), load).await }.boxed()
        })
    },
];

tokio::task_local!(static CALLER: usize);

/// Which callers make the steps of an attempt.
#[derive(Clone, Default)]
struct Pollers(Arc<Mutex<Steps>>);

#[derive(Default)]
struct Steps {
    count: usize,
    latest_by: Option<usize>,
    changes: usize,
}

impl Pollers {
    fn note(&self) {
        let (mut steps, caller) = (self.0.lock().unwrap(), CALLER.get());
        steps.count += 1;
        if steps
            .latest_by
            .replace(caller)
            .is_some_and(|last| last != caller)
        {
            steps.changes += 1;
        }
    }

    fn latest(&self) -> Option<usize> {
        self.0.lock().unwrap().latest_by
    }

    /// The change that this forces is not counted, as it is luck how soon the next poller leaves too.
    fn leaves(&self, caller: usize) {
        self.0
            .lock()
            .unwrap()
            .latest_by
            .take_if(|last| *last == caller);
    }

    fn changes(&self) -> usize {
        let steps = self.0.lock().unwrap();
        assert_eq!(steps.count, 1 + WAKES);
        steps.changes
    }
}

fn changes_on(runtime: tokio::runtime::Runtime, share: Share) -> usize {
    let pollers = Pollers::default();
    let log = pollers.clone();
    let attempt = async move {
        log.note();
        for _ in 0..WAKES {
            // The wake must come from the runtime's own thread, once the callers are all waiting.
            tokio::spawn(tokio::task::yield_now()).await.unwrap();
            log.note();
        }
    };
    let call = share(attempt.boxed());
    let calls = Vec::from_iter((0..CALLERS).map(|caller| CALLER.scope(caller, call())));
    let all = runtime.spawn(async { join_all(calls.into_iter().map(tokio::spawn)).await });
    assert!(runtime.block_on(all).unwrap().iter().all(Result::is_ok));
    pollers.changes()
}

/// With one worker no task is stolen, so the order is the scheduler's own.
#[test]
fn on_both_flavours_of_tokio() {
    no_hang(|| {
        for runtime in [paused, || multi_thread(1)] {
            let peers = changes_on(runtime(), PEER);
            for &share in OURS {
                let ours = changes_on(runtime(), share);
                println!("{ours} changes against {peers}");
                assert!(ours <= peers, "{ours} changes against {peers}");
            }
        }
    });
}

/// Which of the tasks that have been woken an executor runs first. The others follow in a circle.
#[derive(Clone, Copy, Debug)]
enum Order {
    FirstWoken,
    LastWoken,
    /// As a worker does that steals half of them.
    Middle,
}

/// What becomes of the callers before each wake of the attempt.
#[derive(Clone, Copy, Debug)]
enum Traffic {
    Quiet,
    OneArrives,
    OneReplacesTheOldest,
    ThePollerGoesIdleOnce,
}

fn changes_by_hand(order: Order, traffic: Traffic, share: Share) -> usize {
    let (pollers, attempts_waker) = (Pollers::default(), Arc::new(Mutex::new(None::<Waker>)));
    let (log, slot) = (pollers.clone(), Arc::clone(&attempts_waker));
    let attempt = poll_fn(move |cx| {
        // `Shared` has every caller poll it, but only the first after a wake finds anything to do.
        if slot.lock().unwrap().replace(cx.waker().clone()).is_none() {
            log.note();
        }
        Poll::Pending
    });
    let call = share(attempt.boxed());

    let woken = Arc::new(Mutex::new(Vec::new()));
    let arrive = |caller| {
        let woken = Arc::clone(&woken);
        let waker = waker_fn(move || woken.lock().unwrap().push(caller));
        Some((
            Task::pending_with(CALLER.scope(caller, call()), &waker),
            waker,
        ))
    };
    let run_woken = |tasks: &mut Vec<Option<(Task<_>, Waker)>>, idle: Option<usize>| {
        let mut queue = std::mem::take(&mut *woken.lock().unwrap());
        queue.retain(|&caller| Some(caller) != idle);
        let first = match order {
            Order::FirstWoken => 0,
            Order::LastWoken => queue.len().saturating_sub(1),
            Order::Middle => queue.len() / 2,
        };
        queue.rotate_left(first);
        for caller in queue {
            let (task, waker) = tasks[caller].as_mut().unwrap();
            assert!(task.poll_with(waker).is_pending());
        }
    };

    let (mut tasks, mut idle) = (Vec::from_iter((0..CALLERS).map(arrive)), None);
    for wake in 0..WAKES {
        match traffic {
            Traffic::Quiet => {}
            Traffic::OneArrives => tasks.push(arrive(tasks.len())),
            Traffic::OneReplacesTheOldest => {
                tasks[wake] = None;
                pollers.leaves(wake);
                run_woken(&mut tasks, idle);
                tasks.push(arrive(tasks.len()));
            }
            Traffic::ThePollerGoesIdleOnce if wake == WAKES / 2 => {
                idle = pollers.latest();
            }
            Traffic::ThePollerGoesIdleOnce => {}
        }
        let waker = attempts_waker.lock().unwrap().take();
        waker.unwrap().wake();
        run_woken(&mut tasks, idle);
    }
    pollers.changes()
}

#[test]
fn as_callers_come_and_go() {
    use Traffic::*;
    for order in [Order::FirstWoken, Order::LastWoken, Order::Middle] {
        for traffic in [
            Quiet,
            OneArrives,
            OneReplacesTheOldest,
            ThePollerGoesIdleOnce,
        ] {
            let peers = changes_by_hand(order, traffic, PEER);
            for &share in OURS {
                let ours = changes_by_hand(order, traffic, share);
                println!("{order:?}, {traffic:?}: {ours} against {peers}");
                assert!(
                    ours <= peers,
                    "{order:?}, {traffic:?}: {ours} against {peers}"
                );
            }
        }
    }
}

/// As a new `Shared` would be, whose maker is the first to poll it.
#[test]
#[cfg(feature = "map")]
fn whichever_waiter_starts_the_next_attempt_is_woken_first() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use crate::common::Latch;

    for starter in 0..3 {
        let has_begun = Arc::new(AtomicBool::new(false));
        let (map, go) = (once_async::OnceMap::new(), Latch::default());
        let woken = Arc::new(Mutex::new(Vec::new()));
        let cancelled = Task::pending(map.get_or_init(&(), std::future::pending()));
        let mut waiters = Vec::from_iter((0..3).map(|caller| {
            let woken = Arc::clone(&woken);
            let waker = waker_fn(move || woken.lock().unwrap().push(caller));
            let (has_begun, load) = (Arc::clone(&has_begun), go.then(caller));
            let call = map.get_or_init_resumable(&(), async move {
                has_begun.store(true, Relaxed);
                load.await
            });
            (Task::pending_with(call, &waker), waker)
        }));
        drop(cancelled);
        waiters.rotate_left(starter);
        // Any offer to another must run out first.
        let mut polls = 0;
        while !has_begun.load(Relaxed) {
            let (task, waker) = &mut waiters[0];
            assert!(task.poll_with(waker).is_pending());
            polls += 1;
            assert!(polls <= 1_000, "the load never began");
        }
        for (task, waker) in &mut waiters {
            assert!(task.poll_with(waker).is_pending());
        }

        woken.lock().unwrap().clear();
        go.open();
        assert_eq!(woken.lock().unwrap().first(), Some(&starter));
        let (task, waker) = &mut waiters[0];
        assert_eq!(task.poll_with(waker), Poll::Ready(starter));
    }
}
