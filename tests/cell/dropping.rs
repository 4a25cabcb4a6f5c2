//! Everything is dropped exactly once, and leaking a future is sound.

use std::future::{pending, ready};
use std::sync::Arc;

use futures::executor::block_on;
use once_async::OnceAsync;

use crate::common::{Counter, Latch, OnDrop, Task, fail, panic_of, run_woken, size};

#[test]
fn each_value_is_dropped_once() {
    let token = Arc::new(());
    let live = || Arc::strong_count(&token) - 1;
    let mut cell = OnceAsync::new();
    drop(cell.try_insert(token.clone()));
    let holder = Task::pending(cell.get_or_init(pending()));
    drop((
        cell.set(token.clone()),
        Task::pending(cell.try_insert(token.clone())),
    ));
    drop(holder);
    assert_eq!(live(), 0);

    block_on(cell.get_or_init(ready(token.clone())));
    block_on(cell.get_or_init(ready(token.clone())));
    drop((
        cell.set(token.clone()),
        block_on(cell.try_insert(token.clone())),
    ));
    assert_eq!(live(), 1);
    drop(cell.take());
    assert_eq!(live(), 0);

    cell.set(token.clone()).unwrap();
    drop(cell.clone().into_inner());
    assert_eq!(live(), 1);
    drop(cell);
    assert_eq!(live(), 0);
}

#[test]
fn each_initializer_is_dropped_once_by_the_end_of_its_last_poll() {
    let (cell, drops) = (OnceAsync::new(), Counter::new());
    let call = |step: fn() -> std::task::Poll<Result<u8, ()>>| {
        let guard = OnDrop(|| _ = drops.bump());
        Task::new(cell.get_or_try_init(std::future::poll_fn(move |_| {
            let _guard = &guard;
            step()
        })))
    };
    drop(call(|| unreachable!()));
    let (mut holder, mut waiter) = (call(|| std::task::Poll::Pending), call(|| unreachable!()));
    assert!(holder.poll().is_pending() && waiter.poll().is_pending());
    drop((waiter, holder));
    assert_eq!(drops.get(), 3);

    let mut tasks = [
        call(|| Err(()).into()),
        call(|| fail("init")),
        call(|| Ok(1).into()),
        call(|| unreachable!()),
    ];
    assert_eq!((tasks[0].ready(), drops.get()), (Err(()), 4));
    assert_eq!((&*panic_of(|| tasks[1].poll()), drops.get()), ("init", 5));
    assert_eq!((tasks[2].ready(), drops.get()), (Ok(&1), 6));
    assert_eq!((tasks[3].ready(), drops.get()), (Ok(&1), 7));
    drop(tasks);
    assert_eq!(drops.get(), 7);
}

#[test]
fn a_value_outlives_a_panic_in_its_initializers_destructor() {
    let cell = OnceAsync::new();
    let waiter = Task::pending(cell.wait());
    let guard = OnDrop(|| fail("drop"));
    let init = std::future::poll_fn(move |_| {
        let _guard = &guard;
        1.into()
    });
    assert_eq!(panic_of(|| block_on(cell.get_or_init(init))), "drop");
    assert_eq!(run_woken(vec![waiter]).0, [&1]);
}

#[test]
fn a_waiter_releases_its_waker_when_dropped_or_finished() {
    let cell = OnceAsync::new();
    let mut waiters: Vec<_> = (0..5).map(|_| Task::pending(cell.wait())).collect();
    for position in [2, 3, 0] {
        let Task { future, wakes, .. } = waiters.remove(position);
        assert_eq!(Arc::strong_count(&wakes), 2);
        drop(future);
        assert_eq!(Arc::strong_count(&wakes), 1);
    }
    cell.set(1).unwrap();
    assert!(
        waiters
            .iter()
            .all(|task| task.is_woken() && task.live_wakers() == 0)
    );
}

#[test]
fn a_cell_with_leaked_waiters_can_be_moved_and_used() {
    let cell = Box::new(OnceAsync::new());
    let leaked = Task::pending(cell.wait());
    let wakes = Arc::clone(&leaked.wakes);
    leaked.leak();

    let moved = Arc::new(*cell);
    let waiter = Task::pending(moved.wait());
    moved.set(1).unwrap();
    assert!(waiter.is_woken() && wakes.get() == 1);
}

#[test]
fn take_clears_a_leaked_claim_and_leaked_waiters() {
    let mut cell = OnceAsync::new();
    for _ in 0..2 {
        Task::pending(cell.get_or_init(pending())).leak();
        Task::pending(cell.get_or_init(ready(0))).leak();
        Task::pending(cell.wait()).leak();
        assert!(cell.set(1).is_err());
        assert_eq!(cell.take(), None);
    }
    assert_eq!(block_on(cell.get_or_init(ready(2))), &2);
}

#[test]
fn a_cell_with_a_leaked_claim_drops_no_value() {
    let drops = Counter::new();
    let cell = OnceAsync::new();
    let value = OnDrop(|| _ = drops.bump());
    Task::pending(cell.get_or_init(Latch::default().then(value))).leak();
    drop(cell);
    assert_eq!(drops.get(), 0);
}

/// Anything quadratic would take hours at this size, and recursion would overflow the stack.
#[test]
fn a_million_futures_wake_or_cancel_in_linear_time_and_constant_stack() {
    const COUNT: usize = size(1_000_000, 100);
    let test = || {
        let wakes = Arc::new(Counter::new());
        let waker = Arc::clone(&wakes).into();
        let cell = OnceAsync::new();
        let holder = Task::pending(cell.get_or_init(pending()));
        let crowd = || -> Vec<_> {
            let join = |_| Task::pending_with(cell.get_or_init(ready(0)), &waker).future;
            (0..COUNT).map(join).map(Some).collect()
        };
        let mut cancelled = crowd();
        // 7,919 is prime, so this visits every index.
        (0..COUNT as u64).for_each(|i| cancelled[(i * 7_919 % COUNT as u64) as usize] = None);
        assert_eq!((Arc::strong_count(&wakes), wakes.get()), (2, 0));

        let _woken = crowd();
        drop(holder);
        cell.set(1).unwrap();
        assert_eq!((Arc::strong_count(&wakes), wakes.get()), (2, COUNT));
    };
    let small_stack = std::thread::Builder::new().stack_size(256 << 10);
    crate::common::no_hang(move || small_stack.spawn(test).unwrap().join().unwrap());
}
