//! The order of wakes, and wakers that re-enter the cell or panic.

use std::cell::Cell;
use std::future::{pending, ready};
use std::sync::{Arc, Mutex};
use std::task::{Poll, RawWaker, RawWakerVTable, Wake, Waker};

use once_async::OnceAsync;

use crate::common::{Counter, Latch, OnDrop, Task, fail, later, no_hang, panic_of, waker_fn};

/// More than the number that a success wakes in one batch.
const CROWD: usize = 70;

#[test]
fn success_wakes_everyone_and_older_contenders_first() {
    let (cell, latch) = (OnceAsync::new(), Latch::default());
    let order = Arc::new(Mutex::new(Vec::new()));
    let mut holder = Task::pending(cell.get_or_init(latch.then(1)));
    let join = |index| {
        let order = Arc::clone(&order);
        let waker = waker_fn(move || order.lock().unwrap().push(index));
        (
            Task::pending_with(cell.get_or_init(ready(0)), &waker),
            Task::pending(cell.wait()),
        )
    };
    let (_contenders, observers): (Vec<_>, Vec<_>) = (0..CROWD).map(join).unzip();
    latch.open();
    holder.ready();
    assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..CROWD));
    assert!(observers.iter().all(|task| task.wakes.get() == 1));
}

#[test]
fn a_failure_begins_and_ends_with_the_newest_contenders() {
    let (cell, order) = (OnceAsync::new(), Arc::new(Mutex::new(Vec::new())));
    let holder = Task::pending(cell.get_or_init(pending()));
    let join = |index| {
        let order = Arc::clone(&order);
        let waker = waker_fn(move || order.lock().unwrap().push(index));
        Task::pending_with(cell.get_or_init(ready(0)), &waker)
    };
    let _contenders: Vec<_> = (0..CROWD).map(join).collect();
    drop(holder);
    let order = order.lock().unwrap().clone();
    assert_eq!([order[0], order[CROWD - 1]], [CROWD - 1, CROWD - 2]);
}

#[test]
fn only_the_newest_waker_is_woken() {
    let cell = OnceAsync::new();
    let mut task = Task::pending(cell.wait());
    let newer = Arc::new(Counter::new());
    assert!(task.poll_with(&Arc::clone(&newer).into()).is_pending());
    assert_eq!(task.live_wakers(), 0);
    cell.set(1).unwrap();
    assert_eq!((task.wakes.get(), newer.get()), (0, 1));
}

#[test]
fn a_waker_may_poll_or_drop_futures_inline() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    static FINISHED: Counter = Counter::new();
    no_hang(|| {
        let tasks = Arc::new(Mutex::new(Vec::<Option<Task<_>>>::new()));
        for index in 0..CROWD {
            let all = Arc::clone(&tasks);
            let waker = waker_fn(move || {
                let mut all = all.lock().unwrap();
                if let Some(mut own) = all[index].take() {
                    assert_eq!(own.ready(), &1);
                    FINISHED.bump();
                    // This one is at the other end, and so at first still in the chain.
                    all[CROWD - 1 - index] = None;
                }
            });
            tasks
                .lock()
                .unwrap()
                .push(Some(Task::pending_with(CELL.wait(), &waker)));
        }
        CELL.set(1).unwrap();
        assert_eq!(FINISHED.get(), CROWD / 2);
    });
}

#[test]
fn a_waker_may_initialize_the_cell_after_a_failure() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        let holder = Task::pending(CELL.get_or_init(pending()));
        let waker = waker_fn(|| _ = Task::new(CELL.get_or_init(ready(1))).ready());
        let join = |_| Task::pending_with(CELL.get_or_init(ready(0)), &waker);
        let mut crowd: Vec<_> = (0..CROWD).map(join).collect();
        drop(holder);
        assert!(crowd.iter_mut().all(|task| task.ready() == &1));
    });
}

#[test]
fn no_clone_wake_or_drop_runs_under_the_lock() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    static CALLS: Counter = Counter::new();
    static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, take_lock, take_lock, take_lock);
    fn take_lock(_: *const ()) {
        CALLS.bump();
        _ = Task::new(CELL.wait()).poll();
    }
    fn clone(data: *const ()) -> RawWaker {
        take_lock(data);
        RawWaker::new(data, &VTABLE)
    }
    no_hang(|| {
        // SAFETY: the functions ignore the data pointer, and are thread-safe.
        let waker = unsafe { Waker::new(std::ptr::null(), &VTABLE) };
        let holder = Task::pending(CELL.get_or_init(pending()));
        let join = |_| Task::pending_with(CELL.get_or_init(ready(0)), &waker);
        let mut crowd: Vec<_> = (0..CROWD).map(join).collect();
        assert!(crowd[0].poll().is_pending());
        crowd.remove(1);
        drop(holder);
        crowd.pop();
        CELL.set(1).unwrap();
        assert_eq!(CALLS.get(), 2 * CROWD);
    });
}

#[test]
fn a_panicking_waker_does_not_stop_the_broadcast() {
    let cell = OnceAsync::new();
    let crowd = || -> Vec<_> { (0..CROWD).map(|_| Task::pending(cell.wait())).collect() };
    let before = crowd();
    let _bad = Task::pending_with(cell.wait(), &waker_fn(|| fail("wake")));
    let after = crowd();
    assert_eq!(panic_of(|| cell.set(1)), "wake");
    assert!(before.iter().chain(&after).all(Task::is_woken));
    assert_eq!(cell.get(), Some(&1));
}

#[test]
#[cfg(feature = "std")]
fn the_first_of_several_panics_goes_on() {
    let cell = OnceAsync::new();
    let holder = Task::pending(cell.get_or_init(pending()));
    let good = Task::pending(cell.get_or_init(ready(1)));
    let bad = |name| Task::pending_with(cell.get_or_init(ready(1)), &waker_fn(move || fail(name)));
    let _bad = [bad("older"), bad("newer")];
    assert_eq!(panic_of(|| drop(holder)), "newer");
    assert!(good.is_woken());
}

#[test]
#[cfg(feature = "std")]
fn a_wakers_panic_is_discarded_while_unwinding() {
    let (cell, latch) = (OnceAsync::new(), Latch::default());
    let mut holder = Task::pending(cell.get_or_init(async { fail(latch.then("init").await) }));
    let good = Task::pending(cell.get_or_init(ready(1)));
    let _bad = Task::pending_with(cell.get_or_init(ready(1)), &waker_fn(|| fail("wake")));
    latch.open();
    assert_eq!(panic_of(|| holder.poll()), "init");
    assert!(good.is_woken());

    let waiter = Task::pending_with(cell.wait(), &panics_when_dropped());
    let unwind_past_waiter = move || {
        let _waiter = waiter;
        fail("outer")
    };
    assert_eq!(panic_of(unwind_past_waiter), "outer");
}

fn panics_when_dropped() -> Waker {
    struct Bomb<F: FnMut()>(#[allow(dead_code)] OnDrop<F>);
    impl<F: FnMut()> Wake for Bomb<F> {
        fn wake(self: Arc<Self>) {}
    }
    Arc::new(Bomb(OnDrop(|| fail("drop")))).into()
}

#[test]
fn a_waker_that_panics_when_replaced_leaves_the_cell_usable() {
    let cell = OnceAsync::new();
    let mut bad = Task::pending_with(cell.wait(), &panics_when_dropped());
    let good = Task::pending(cell.wait());
    assert_eq!(panic_of(|| bad.poll()), "drop");
    assert_eq!(bad.live_wakers(), 0);
    cell.set(1).unwrap();
    assert!(good.is_woken());
}

#[test]
fn a_waker_that_panics_when_cloned_leaves_the_cell_usable() {
    static VTABLE: RawWakerVTable = RawWakerVTable::new(|_| fail("clone"), drop, drop, drop);
    // SAFETY: the functions ignore the data pointer, and are thread-safe.
    let waker = unsafe { Waker::new(std::ptr::null(), &VTABLE) };
    let cell = OnceAsync::new();
    let mut tasks = [
        Task::new(cell.wait()),
        Task::pending(cell.wait()),
        Task::pending(cell.wait()),
    ];
    assert_eq!(panic_of(|| tasks[0].poll_with(&waker)), "clone");
    assert_eq!(panic_of(|| tasks[1].poll_with(&waker)), "clone");
    cell.set(1).unwrap();
    assert!(tasks[2].is_woken());
    assert_eq!(tasks[2].poll(), Poll::Ready(&1));
}

#[test]
#[cfg(feature = "std")]
fn wakers_that_drop_or_fail_inline_use_constant_stack() {
    static CELL: OnceAsync<u8> = OnceAsync::new();
    const COUNT: usize = crate::common::size(20_000, 30);
    for polls in [false, true] {
        no_hang(move || {
            let holder = Task::pending(CELL.get_or_init(pending()));
            let ended = Arc::new(Counter::new());
            for _ in 0..COUNT {
                let (slot, ended) = (Arc::new(Mutex::new(None::<Task<_>>)), Arc::clone(&ended));
                let own = Arc::clone(&slot);
                let waker = waker_fn(move || {
                    let mut task = own.lock().unwrap().take().unwrap();
                    assert!(!polls || task.ready() == Err(()));
                    ended.bump();
                });
                let task = Task::pending_with(CELL.get_or_try_init(ready(Err(()))), &waker);
                *slot.lock().unwrap() = Some(task);
            }
            drop(holder);
            assert_eq!(ended.get(), COUNT);
        });
    }
}

#[test]
fn an_error_is_dropped_when_cleaning_up_after_it_panics() {
    let (cell, error) = (OnceAsync::<u8>::new(), Arc::new(()));
    let add_bad_waiter =
        || Task::pending_with(cell.get_or_init(ready(0)), &waker_fn(|| fail("wake"))).leak();
    let init = || {
        add_bad_waiter();
        Err(Arc::clone(&error))
    };
    assert_eq!(
        panic_of(|| Task::new(cell.get_or_try_init(async { init() })).poll()),
        "wake"
    );
    #[cfg(feature = "std")]
    assert_eq!(panic_of(|| cell.get_or_try_init_blocking(init)), "wake");

    let (guard, shared) = (OnDrop(|| fail("drop")), &error);
    let init = std::future::poll_fn(move |_| {
        let _guard = &guard;
        Err(Arc::clone(shared)).into()
    });
    assert_eq!(
        panic_of(|| Task::new(cell.get_or_try_init(init)).poll()),
        "drop"
    );
    assert_eq!(Arc::strong_count(&error), 1);
}

/// The wake then finds the slot in use and takes no waker, which loom's stand-in never does.
#[test]
fn an_attempt_that_ends_while_a_waker_is_being_registered_still_reaches_its_future() {
    thread_local!(static ON_CLONE: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) });
    static WAKES: Counter = Counter::new();
    static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, drop);
    fn wake(_: *const ()) {
        WAKES.bump();
    }
    fn clone(data: *const ()) -> RawWaker {
        if let Some(end_attempt) = ON_CLONE.take() {
            end_attempt();
        }
        RawWaker::new(data, &VTABLE)
    }
    // SAFETY: the functions ignore the data pointer, and are thread-safe.
    let waker = unsafe { Waker::new(std::ptr::null(), &VTABLE) };

    static CELLS: [OnceAsync<u8>; 2] = [const { OnceAsync::new() }; 2];
    for (cell, succeeds) in CELLS.iter().zip([true, false]) {
        let mut holder = Task::pending(cell.get_or_init(later(1)));
        let mut waiter = Task::pending(cell.get_or_init(ready(2)));
        // From its third poll on, a future replaces its waker in place.
        assert!(waiter.poll().is_pending());
        ON_CLONE.set(Some(Box::new(move || _ = succeeds.then(|| holder.ready()))));
        let before = WAKES.get();
        let value = match waiter.poll_with(&waker) {
            Poll::Ready(value) => value,
            Poll::Pending if WAKES.get() > before => waiter.ready(),
            Poll::Pending => panic!("the wake was lost"),
        };
        assert_eq!(
            (*value, waiter.wakes.get()),
            (if succeeds { 1 } else { 2 }, 0)
        );
    }
}
