//! Programs that look like deadlocks and are not.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use once_async::{LazyAsync, OnceAsync};

use crate::common::{
    Counter, Latch, Task, current_thread, later, no_hang, run_woken, size, spawn_parked, waker_fn,
    yield_once,
};
use crate::{outlast_the_grace, poll_woken};

type Cell = OnceAsync<u8>;

#[test]
fn two_calls_on_one_cell_joined_in_one_task() {
    no_hang(|| {
        let (outer, cell) = (Cell::new(), Cell::new());
        let call = || cell.get_or_init(later(1));
        let both = async { futures::join!(call(), call(), cell.wait()) };
        let sum = outer.get_or_init(async { <[_; 3]>::from(both.await).into_iter().sum() });
        assert_eq!(block_on(sum), &3);
    });
}

#[test]
fn diamonds_from_many_threads() {
    fn value(cells: &[Cell], index: usize, blocking: bool) -> u8 {
        // Each cell needs the next two, so every pair of neighbours is a diamond's sides.
        let init = || {
            thread::yield_now();
            let needed = (index + 1..cells.len()).take(2);
            needed
                .map(|next| value(cells, next, blocking))
                .sum::<u8>()
                .max(1)
        };
        match blocking {
            true => *cells[index].get_or_init_blocking(init),
            false => loop {
                let mut call = Task::new(cells[index].get_or_init(async { init() }));
                if let std::task::Poll::Ready(value) = call.poll() {
                    break *value;
                }
                cells[index].wait_blocking();
            },
        }
    }
    no_hang(|| {
        for _ in 0..size(100, 1) {
            let (cells, start) = (&[const { Cell::new() }; 8], &Barrier::new(8));
            thread::scope(|scope| {
                for index in 0..8 {
                    scope.spawn(move || (start.wait(), value(cells, index, index % 2 == 0)));
                }
            });
            assert_eq!(cells[0].get(), Some(&21));
        }
    });
}

#[test]
fn an_unrelated_task_waits_inside_a_blocking_initializers_block_on() {
    static CELL: Cell = Cell::new();
    no_hang(|| {
        let runtime = current_thread();
        let polled = Latch::default();
        let announce = polled.clone();
        let unrelated =
            runtime.spawn(async move { futures::join!(CELL.wait(), async { announce.open() }).0 });
        CELL.get_or_init_blocking(|| runtime.block_on(polled.then(1)));
        assert_eq!(runtime.block_on(unrelated).unwrap(), &1);
    });
}

#[test]
fn a_waker_re_enters_during_a_broadcast_or_a_failure() {
    static CELL: Cell = Cell::new();
    static ENTRIES: Counter = Counter::new();
    no_hang(|| {
        let waker = waker_fn(|| {
            assert_eq!(CELL.get_or_init_blocking(|| 1), CELL.wait_blocking());
            ENTRIES.bump();
        });
        let mut holder = Task::pending(CELL.get_or_try_init(later(Err(0))));
        let _waiters = (
            Task::pending_with(CELL.get_or_init(ready(0)), &waker),
            Task::pending_with(CELL.wait(), &waker),
        );
        assert_eq!((holder.ready(), ENTRIES.get()), (Err(0), 2));
    });
}

#[test]
fn timed_blocking_calls_time_out() {
    no_hang(|| {
        let (a, b, short) = (Cell::new(), Cell::new(), Duration::from_millis(5));
        a.get_or_init_blocking(|| {
            assert_eq!(a.wait_blocking_timeout(short), None);
            assert_eq!(a.get_or_init_blocking_timeout(short, || 0), None);
            1
        });

        let c = Cell::new();
        thread::scope(|scope| {
            b.get_or_init_blocking(|| {
                spawn_parked(scope, || c.get_or_init_blocking(|| *b.wait_blocking()));
                assert_eq!(c.wait_blocking_timeout(short), None);
                2
            });
        });
        assert_eq!(c.get(), Some(&2));
    });
}

#[test]
fn a_timed_caller_of_a_lazy_that_needs_its_cell() {
    static CELL: Cell = Cell::new();
    static LAZY: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *CELL.wait().await }));
    no_hang(|| {
        CELL.get_or_init_blocking(|| {
            *LAZY
                .force_blocking_timeout(Duration::from_millis(5))
                .unwrap_or(&1)
        });
        assert_eq!(LAZY.force_blocking(), &1);
    });
}

/// Has `waiter`'s initializer wait for `held`, which must not be reported.
fn waits_calmly(waiter: &Cell, held: &Cell) {
    let mut task = Task::pending(waiter.get_or_init(async { *held.wait().await }));
    for _ in 0..3 {
        assert!(task.poll().is_pending());
    }
}

#[test]
fn an_initializer_polls_its_own_cell_once() {
    no_hang(|| {
        let cell = Cell::new();
        let init = async {
            assert!(futures::poll!(Box::pin(cell.wait())).is_pending());
            let mut kept = pin!(cell.wait());
            for _ in 0..2 {
                assert!(futures::poll!(&mut kept).is_pending());
            }
            later(later(1).await).await
        };
        assert_eq!(block_on(cell.get_or_init(init)), &1);
    });
}

#[test]
fn a_fresh_look_at_its_own_cell_on_every_poll_wakes_nobody() {
    let cell = Cell::new();
    let look = std::future::poll_fn(|cx| pin!(cell.wait()).poll(cx).map(|&value| value));
    let mut task = Task::pending(cell.get_or_init(look));
    assert!(task.poll().is_pending());
    assert_eq!(task.wakes.get(), 0);
}

#[test]
fn a_wait_that_is_left_behind_after_it_has_confirmed() {
    let (a, b, go) = (Cell::new(), Cell::new(), Latch::default());
    let mut first = Task::pending(a.get_or_init(async {
        let mut kept = pin!(b.wait());
        futures::future::select(&mut kept, pin!(go.then(()))).await;
        yield_once().await;
        pending().await
    }));
    let mut slow = Task::pending(b.get_or_init(async { *a.wait().await }));
    assert!(first.is_woken() && first.poll().is_pending());
    go.open();
    assert!(first.poll().is_pending() && first.poll().is_pending());
    assert!(slow.is_woken());
    poll_woken(&mut first, &mut slow);
}

#[test]
fn a_thread_behind_a_wait_that_was_left_behind() {
    no_hang(|| {
        let (a, b) = (Cell::new(), Cell::new());
        let mut holder = Task::pending(a.get_or_init(async {
            let mut kept = pin!(b.wait());
            assert!(futures::poll!(&mut kept).is_pending());
            later(later(1).await).await
        }));
        assert!(holder.poll().is_pending());
        thread::scope(|scope| {
            scope.spawn(|| {
                outlast_the_grace();
                holder.ready();
            });
            assert_eq!(b.get_or_init_blocking(|| *a.wait_blocking()), &1);
        });
    });
}

#[test]
fn a_future_that_is_silent_while_its_thread_waits_for_something_else() {
    no_hang(|| {
        let [a, b, outer, unrelated] = [const { Cell::new() }; 4];
        let mut holder = Task::pending(a.get_or_init(async {
            let mut kept = pin!(b.wait());
            assert!(futures::poll!(&mut kept).is_pending());
            later(1).await
        }));
        thread::scope(|scope| {
            spawn_parked(scope, || b.get_or_init_blocking(|| *a.wait_blocking()));
            scope.spawn(|| {
                outlast_the_grace();
                unrelated.set(1).unwrap();
            });
            outer.get_or_init_blocking(|| *unrelated.wait_blocking());
            holder.ready();
        });
        assert_eq!(b.get(), Some(&1));
    });
}

#[test]
fn a_wait_that_was_dropped_or_left_behind() {
    let (a, b) = (Cell::new(), Cell::new());
    let mut holder = Task::pending(a.get_or_init(async {
        assert!(futures::poll!(Box::pin(b.wait())).is_pending());
        yield_once().await;
        let mut kept = pin!(b.wait());
        assert!(futures::poll!(&mut kept).is_pending());
        yield_once().await;
        pending().await
    }));
    waits_calmly(&b, &a);
    assert!(holder.poll().is_pending() && holder.poll().is_pending());
    waits_calmly(&b, &a);
}

#[test]
fn an_initializer_that_has_waited_leaves_no_waker_behind() {
    let (outer, inner) = (Cell::new(), Cell::new());
    let mut task = Task::pending(outer.get_or_init(async { *inner.wait().await }));
    inner.set(1).unwrap();
    assert_eq!((*task.ready(), task.live_wakers()), (1, 0));
}

#[test]
fn a_wait_that_outlives_its_attempt() {
    let (a, b) = (Cell::new(), Cell::new());
    let mut escaped = Box::pin(b.wait());
    let fails = async { Err(futures::poll!(&mut escaped)) };
    assert!(Task::new(a.get_or_try_init(fails)).ready().is_err());
    let _next_attempt = Task::pending(a.get_or_init(pending()));
    waits_calmly(&b, &a);
}

#[test]
fn a_wait_that_moved_to_another_task() {
    let (a, b) = (Cell::new(), Cell::new());
    let moved = Mutex::new(None);
    let _holder = Task::pending(a.get_or_init(async {
        let mut wait = Box::pin(b.wait());
        assert!(futures::poll!(&mut wait).is_pending());
        *moved.lock().unwrap() = Some(wait);
        pending().await
    }));
    let _other_task = Task::pending(moved.lock().unwrap().take().unwrap());
    waits_calmly(&b, &a);
}

#[test]
fn new_cells_at_the_addresses_of_a_leaked_wait() {
    let mut cells = [Cell::new(), Cell::new()];
    for (owner, target) in [(0, 1), (1, 0), (0, 1)] {
        // The last round's leak is a wait in the opposite direction.
        let held = Task::pending(cells[target].get_or_init(pending()));
        Task::pending(cells[owner].get_or_init(async { *cells[target].wait().await })).leak();
        drop(held);
        let _moved_away = std::mem::take(&mut cells);
    }
    cells[0].take();
    waits_calmly(&cells[1], &cells[0]);
}

#[test]
fn a_new_cell_at_the_target_of_a_live_initializers_leaked_wait() {
    let outer = Cell::new();
    let place = std::cell::RefCell::new(Cell::new());
    let _holder = Task::pending(outer.get_or_init(std::future::poll_fn(|cx| {
        Task::pending_with(place.borrow().wait(), cx.waker()).leak();
        std::task::Poll::Pending
    })));
    place.replace(Cell::new());
    waits_calmly(&place.borrow(), &outer);
}

#[test]
fn a_new_lazy_at_the_address_of_a_suspended_one() {
    let cell = Arc::new(Cell::new());
    let make = |needs_cell: bool| {
        let cell = Arc::clone(&cell);
        LazyAsync::new(move || {
            let cell = Arc::clone(&cell);
            async move {
                if needs_cell {
                    *cell.wait().await
                } else {
                    yield_once().await;
                    1
                }
            }
        })
    };
    let mut lazy = make(true);
    drop(Task::pending(lazy.force()));
    let _old = std::mem::replace(&mut lazy, make(false));
    let task = Task::pending(cell.get_or_init(async { *lazy.force().await }));
    assert_eq!(run_woken(vec![task]).0, [&1]);
}

#[test]
fn a_wait_that_is_dropped_elsewhere_after_it_has_confirmed() {
    let (a, b) = (Cell::new(), Cell::new());
    let shared = Mutex::new(Some(Box::pin(b.wait())));
    let mut first = Task::pending(a.get_or_init(std::future::poll_fn(|cx| {
        let mut wait = shared.lock().unwrap();
        let polled = wait.as_mut().unwrap().as_mut().poll(cx);
        polled.map(|&value| value)
    })));
    let mut slow = Task::pending(b.get_or_init(async { *a.wait().await }));
    assert!(first.is_woken() && first.poll().is_pending());
    *shared.lock().unwrap() = None;
    assert!(slow.is_woken() && slow.poll().is_pending());
}

#[test]
fn a_wait_that_has_confirmed_is_left_behind_by_a_poll_that_is_under_way() {
    let (a, b) = (Cell::new(), Cell::new());
    let mut slow = Task::pending(b.get_or_init(async { *a.wait().await }));
    let mut first = Task::pending(a.get_or_init(async {
        let mut kept = pin!(b.wait());
        for _ in 0..2 {
            assert!(futures::poll!(&mut kept).is_pending());
            yield_once().await;
        }
        assert!(slow.is_woken() && slow.poll().is_pending());
        1
    }));
    assert!(first.poll().is_pending());
    assert_eq!(first.ready(), &1);
}

#[test]
fn a_future_that_is_silent_during_a_long_poll_on_another_thread() {
    no_hang(|| {
        let (a, b, polling) = (Cell::new(), Cell::new(), Latch::default());
        let mut holder = Task::pending(a.get_or_init(async {
            let mut kept = pin!(b.wait());
            assert!(futures::poll!(&mut kept).is_pending());
            yield_once().await;
            polling.open();
            outlast_the_grace();
            1
        }));
        thread::scope(|scope| {
            scope.spawn(|| holder.ready());
            polling.block();
            assert_eq!(b.get_or_init_blocking(|| *a.wait_blocking()), &1);
        });
    });
}

#[test]
fn a_nested_initializer_that_blocked_and_has_failed() {
    no_hang(|| {
        let [outer, inner, go] = &[const { Cell::new() }; 3];
        thread::scope(|scope| {
            let init = move || {
                let failed = inner.get_or_try_init_blocking(|| Err(go.wait_blocking()));
                spawn_parked(scope, || {
                    inner.get_or_init_blocking(|| *outer.wait_blocking())
                });
                *failed.unwrap_err()
            };
            spawn_parked(scope, move || outer.get_or_init_blocking(init));
            go.set(1).unwrap();
        });
        assert_eq!(inner.get(), Some(&1));
    });
}
