//! Initializers that wait for each other in a cycle.

use std::cell::RefCell;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Instant;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{join_all, select, select_all};
use once_async::{LazyAsync, OnceAsync};

use crate::common::{Latch, Task, no_hang, on_every_executor, run_woken, size, yield_once};
use crate::{GRACE, alarm, is_alarm, poll_woken};

fn cells(count: usize) -> Vec<OnceAsync<u8>> {
    (0..count).map(|_| OnceAsync::new()).collect()
}

/// Checks that exactly one member of a cycle panicked, and that it named every wait.
fn one_alarm(results: Vec<thread::Result<u8>>) {
    let length = results.len();
    let mut panics: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    assert_eq!(panics.len(), 1);
    let message = is_alarm("cycle", panics.remove(0));
    assert_eq!(message.matches(file!()).count(), length, "{message}");
}

#[test]
fn cycles_of_threads_and_of_threads_with_tasks() {
    for (length, with_tasks) in [(2, false), (3, false), (2, true), (size(25, 3), true)] {
        no_hang(move || {
            let (cells, all_claimed) = (&cells(length), &Barrier::new(length));
            let member = move |index: usize| {
                let (own, next) = (&cells[index], &cells[(index + 1) % length]);
                if with_tasks && index % 2 == 0 {
                    let init = async {
                        all_claimed.wait();
                        *next.get_or_init(async { 1 }).await
                    };
                    return *block_on(own.get_or_init(init));
                }
                *own.get_or_init_blocking(|| {
                    all_claimed.wait();
                    *next.get_or_init_blocking(|| 1)
                })
            };
            one_alarm(thread::scope(|scope| {
                let threads: Vec<_> = (0..length)
                    .map(|i| scope.spawn(move || member(i)))
                    .collect();
                threads.into_iter().map(|thread| thread.join()).collect()
            }));
            assert!(cells.iter().all(OnceAsync::is_initialized));
        });
    }
}

#[test]
fn cycles_of_tasks() {
    on_every_executor(|run| {
        const LENGTH: usize = 4;
        let shared = Arc::new((cells(LENGTH), tokio::sync::Barrier::new(LENGTH)));
        let member = |index: usize| {
            let shared = Arc::clone(&shared);
            let call = async move {
                let (cells, all_claimed) = &*shared;
                let next = cells[(index + 1) % LENGTH].get_or_init(async { 1 });
                *cells[index]
                    .get_or_init(async {
                        all_claimed.wait().await;
                        *next.await
                    })
                    .await
            };
            AssertUnwindSafe(call).catch_unwind().boxed()
        };
        one_alarm(run((0..LENGTH).map(member).collect()));
    });
}

#[test]
fn one_call_panics_and_names_each_wait() {
    let (a, b) = (OnceAsync::<u8>::new(), OnceAsync::<u16>::new());
    let (needs_b, first_line) = (b.get_or_init(async { 2 }), line!());
    let (needs_a, closing_line) = (a.wait(), line!());
    let mut first = Task::pending(a.get_or_init(async {
        yield_once().await;
        needs_b.await;
        1
    }));
    let mut closer = Task::pending(b.get_or_init(async {
        yield_once().await;
        needs_a.await;
        0
    }));
    // A wait that is polled again is still known.
    assert!(first.poll().is_pending() && first.poll().is_pending());

    assert!(closer.poll().is_pending() && first.is_woken());
    let message = alarm("cycle", || poll_woken(&mut first, &mut closer));
    for (line, value_type) in [(closing_line, "`u8`"), (first_line, "`u16`")] {
        let place = format!("{}:{line}:", file!());
        let names = |text: &str| text.contains(&place) && text.contains(value_type);
        assert!(message.lines().any(names), "{message}");
    }
    assert_eq!((run_woken(vec![first]).0, b.get()), (vec![&1], Some(&2)));
}

#[test]
fn a_cycle_through_nested_initializers() {
    let cells = cells(3);
    let inner = cells[1].get_or_init(async {
        yield_once().await;
        *cells[2].wait().await
    });
    let mut first = Task::pending(cells[0].get_or_init(async { *inner.await }));
    let mut closer = Task::pending(cells[2].get_or_init(async {
        yield_once().await;
        *cells[0].wait().await
    }));
    let message = alarm("cycle", || poll_woken(&mut first, &mut closer));
    assert_eq!(message.matches(file!()).count(), 2, "{message}");
}

#[test]
fn a_cycle_inside_one_task() {
    let (a, b) = (OnceAsync::<u8>::new(), OnceAsync::<u8>::new());
    let member = async |own: &OnceAsync<u8>, next: &OnceAsync<u8>| {
        own.get_or_init(async {
            yield_once().await;
            *next.wait().await
        })
        .await;
    };
    let both = Task::pending(futures::future::join(member(&a, &b), member(&b, &a)));
    alarm("cycle", || run_woken(vec![both]));
}

#[test]
fn a_cycle_through_a_lazy_that_has_moved() {
    let (cell, go) = (Arc::new(OnceAsync::<u8>::new()), Latch::default());
    let lazy = Box::new(LazyAsync::new(|| {
        let cell = Arc::clone(&cell);
        async move { *cell.wait().await }
    }));
    drop(Task::pending(lazy.force()));
    let lazy = *lazy;

    let waiter = Task::pending(lazy.force());
    let closer = Task::pending(cell.get_or_init(async {
        go.then(()).await;
        *lazy.force().await
    }));
    go.open();
    alarm("cycle", || run_woken(vec![closer]));
    cell.set(1).unwrap();
    assert_eq!(run_woken(vec![waiter]).0, [&1]);
}

#[test]
fn a_wait_that_was_left_behind_does_not_hide_a_real_cycle() {
    let [a, b, c] = [const { OnceAsync::<u8>::new() }; 3];
    let mut first = Task::pending(a.get_or_init(async {
        let mut left_behind = Box::pin(b.wait());
        assert!(futures::poll!(&mut left_behind).is_pending());
        *c.get_or_init(async { *b.wait().await }).await
    }));
    let mut closer = Task::pending(b.get_or_init(async { *a.wait().await }));
    alarm("cycle", || poll_woken(&mut first, &mut closer));
}

#[test]
fn a_wait_that_is_taken_up_again_closes_a_cycle() {
    let (a, b, go) = (OnceAsync::<u8>::new(), OnceAsync::new(), Latch::default());
    let mut first = Task::pending(a.get_or_init(async {
        let mut wait = Box::pin(b.wait());
        assert!(futures::poll!(&mut wait).is_pending());
        go.then(()).await;
        *wait.await
    }));
    let mut second = Task::pending(b.get_or_init(async { *a.wait().await }));
    poll_woken(&mut first, &mut second);
    go.open();
    alarm("cycle", || poll_woken(&mut first, &mut second));
}

/// The future can never confirm its wait, as the thread that would poll it is the one that blocks.
#[test]
fn a_cycle_whose_future_is_stranded_by_its_thread() {
    no_hang(|| {
        let (a, b) = (OnceAsync::<u8>::new(), OnceAsync::new());
        let stranded = Task::pending(a.get_or_init(async { *b.wait().await }));
        let message = alarm("cycle", || b.get_or_init_blocking(|| *a.wait_blocking()));
        assert_eq!(message.matches(file!()).count(), 2, "{message}");
        b.set(1).unwrap();
        assert_eq!(run_woken(vec![stranded]).0, [&1]);
    });
}

#[test]
fn a_cycle_whose_future_is_stranded_by_a_bystander() {
    no_hang(|| {
        let (a, b) = (OnceAsync::<u8>::new(), OnceAsync::new());
        let _stranded = Task::pending(a.get_or_init(async { *b.wait().await }));
        thread::scope(|scope| {
            scope.spawn(|| {
                alarm("cycle", || b.get_or_init_blocking(|| *a.wait_blocking()));
                b.set(1).unwrap();
            });
            assert_eq!(b.wait_blocking(), &1);
        });
    });
}

#[test]
fn a_cycle_is_reported_once_the_waits_beside_it_have_ended() {
    for place in 0..3 {
        let ([a, b, c, d], go) = ([const { OnceAsync::<u8>::new() }; 4], Latch::default());
        let healthy = [&c, &d].map(|cell| Task::pending(cell.get_or_init(go.then(1))));
        let mut needs = vec![&c, &d];
        needs.insert(place, &b);
        let mut first = Task::pending(b.get_or_init(async { *a.wait().await }));
        let all = join_all(needs.into_iter().map(OnceAsync::wait));
        let mut second = Task::pending(a.get_or_init(async { *all.await[0] }));
        go.open();
        run_woken(healthy.into());
        alarm("cycle", || poll_woken(&mut first, &mut second));
    }
}

#[test]
fn a_signal_that_is_never_given_hides_no_cycle() {
    const SIGNALS: usize = size(20, 2);
    for place in 0..=SIGNALS {
        let [a, b, shutdown] = [const { OnceAsync::<u8>::new() }; 3];
        let mut waits = Vec::from_iter((0..SIGNALS).map(|_| Box::pin(shutdown.wait())));
        waits.insert(place, Box::pin(b.wait()));
        let mut first = Task::pending(b.get_or_init(async { *a.wait().await }));
        let mut second = Task::pending(a.get_or_init(async { *select_all(waits).await.0 }));
        alarm("cycle", || poll_woken(&mut first, &mut second));
    }
}

#[test]
fn an_initializer_that_catches_its_alarms_gets_every_one() {
    let (cell, rounds) = (OnceAsync::new(), size(300, 3));
    let task = Task::pending(cell.get_or_init(async {
        for _ in 0..rounds {
            let caught = AssertUnwindSafe(cell.wait()).catch_unwind().await;
            is_alarm("recursive", caught.unwrap_err());
        }
    }));
    run_woken(vec![task]);
}

/// The docs give this number.
#[test]
fn a_cycle_is_seen_through_join_all_of_thirty_futures() {
    let cell = OnceAsync::<u8>::new();
    let joins = |count| {
        let all = join_all((0..count).map(|_| cell.wait()));
        Task::pending(cell.get_or_init(async { *all.await[0] }))
    };
    alarm("recursive", || run_woken(vec![joins(30)]));
    let mut hidden = joins(31);
    assert!((0..3).all(|_| hidden.poll().is_pending()));
}

/// The first wake was spent on the poll that is under way, so the second has to follow that.
#[test]
fn a_future_that_is_asked_again_while_it_is_being_polled() {
    let ([a, b], go) = ([const { OnceAsync::<u8>::new() }; 2], Latch::default());
    let other = RefCell::new(Task::new(b.get_or_init(async {
        select(pin!(go.then(())), pin!(a.wait())).await;
        *a.wait().await
    })));
    let mut wait = pin!(b.wait());
    let mut first = Task::pending(a.get_or_init(poll_fn(|cx| {
        let polled = wait.as_mut().poll(cx);
        if other.borrow().is_woken() {
            go.open();
            assert!(other.borrow_mut().poll().is_pending());
        }
        polled.map(|&value| value)
    })));
    assert!(other.borrow_mut().poll().is_pending());
    assert!(first.poll().is_pending() && first.is_woken());
}

#[test]
fn a_stranded_future_has_its_full_time_when_the_cycle_closes_late() {
    no_hang(|| {
        let [a, b, c] = [const { OnceAsync::<u8>::new() }; 3];
        let _stranded = Task::pending(a.get_or_init(async { *c.wait().await }));
        thread::scope(|scope| {
            let closer = scope.spawn(|| {
                b.wait_blocking_timeout(GRACE / 2);
                let closed = Instant::now();
                block_on(c.get_or_init(async { *b.wait().await }));
                closed.elapsed()
            });
            alarm("cycle", || b.get_or_init_blocking(|| *a.wait_blocking()));
            b.set(1).unwrap();
            assert!(closer.join().unwrap() >= GRACE);
        });
    });
}
