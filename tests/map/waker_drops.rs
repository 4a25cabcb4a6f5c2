//! A panic in the destructor of a waker loses no value, and lets no two loads overlap.

use std::cell::Cell;
use std::future::pending;
use std::mem::ManuallyDrop;
use std::task::{RawWaker, RawWakerVTable, Waker};

use once_async::OnceMap;

use crate::common::{Latch, OnDrop, Task, fail, panic_of, waker_fn};

thread_local!(static IS_ARMED: Cell<bool> = const { Cell::new(false) });

/// The first of its clones to be dropped after [`IS_ARMED`] is set panics.
fn waker() -> ManuallyDrop<Waker> {
    static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, |_| (), |_| (), drop);
    fn clone(data: *const ()) -> RawWaker {
        RawWaker::new(data, &VTABLE)
    }
    fn drop(_: *const ()) {
        if IS_ARMED.replace(false) {
            fail("waker");
        }
    }
    // SAFETY: no function of the table uses the data.
    ManuallyDrop::new(unsafe { Waker::new(std::ptr::null(), &VTABLE) })
}

#[test]
fn a_drain_has_taken_nothing() {
    let map = OnceMap::<u8, u8>::from_iter([(1, 10)]);
    IS_ARMED.set(true);
    assert_eq!(
        panic_of(|| Task::new(map.drain()).poll_with(&waker())),
        "waker"
    );
    assert_eq!(map.get(&1), Some(10));
}

#[test]
fn the_value_of_a_resumable_load_has_been_stored() {
    let (map, go) = (OnceMap::<u8, u8>::new(), Latch::default());
    let reply = go.then(10);
    let mut starter = Task::pending(map.get_or_init_resumable(&1, async {
        let value = reply.await;
        IS_ARMED.set(true);
        value
    }));
    let mut poller = Task::pending_with(map.get_or_init(&1, pending()), &waker());
    go.open();
    assert_eq!(panic_of(|| poller.poll_with(&waker())), "waker");
    assert_eq!((starter.ready(), map.get(&1)), (10, Some(10)));
}

#[test]
fn a_thread_that_is_unwinding_goes_on() {
    let map = OnceMap::<u8, u8>::new();
    let message = panic_of(|| {
        let bomb = OnDrop(|| fail("waker"));
        let waker = waker_fn(move || {
            let _held = &bomb;
        });
        let _starter = Task::pending_with(map.get_or_init_resumable(&1, pending()), &waker);
        drop(waker);
        fail("first");
    });
    assert_eq!(message, "first");
}

/// On tokio a suspended load keeps a waker, which its next poll drops first of all.
#[test]
#[cfg(feature = "tokio")]
fn a_load_has_been_dropped_when_its_waiter_is_woken() {
    use crate::common::{Counter, paused};

    static DROPS: Counter = Counter::new();
    static WAKES_AFTER_IT: Counter = Counter::new();
    paused().block_on(async {
        let map = OnceMap::<u8, u8>::new();
        let load = async {
            let _held = OnDrop(|| _ = DROPS.bump());
            pending().await
        };
        let mut holder = Task::pending_with(map.get_or_init(&1, load), &waker());
        let count_wake = waker_fn(|| {
            if DROPS.get() == 1 {
                WAKES_AFTER_IT.bump();
            }
        });
        let _waiter = Task::pending_with(map.get_or_init(&1, pending()), &count_wake);
        IS_ARMED.set(true);
        assert_eq!(panic_of(|| holder.poll_with(&waker())), "waker");
        assert_eq!(WAKES_AFTER_IT.get(), 1);
    });
}
