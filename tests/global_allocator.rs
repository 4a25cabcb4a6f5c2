//! A global allocator may use cells, as it may std's.

#![cfg(all(feature = "std", not(loom)))]

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::thread;

use common::{no_hang, spawn_parked};
use once_async::Once;

struct WithSetUp;

#[global_allocator]
static ALLOCATOR: WithSetUp = WithSetUp;

thread_local!(static BEFORE_ALLOCATING: Cell<fn()> = const { Cell::new(|| {}) });

// SAFETY: every request goes to the system allocator unchanged.
unsafe impl GlobalAlloc for WithSetUp {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BEFORE_ALLOCATING.get()();
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Allocates inside an initializer, while `set_up` has to wait for `slow`.
fn allocates_while(slow: &'static Once, set_up: fn()) {
    no_hang(move || {
        thread::scope(|scope| {
            slow.call_once_blocking(|| {
                spawn_parked(scope, move || {
                    BEFORE_ALLOCATING.set(set_up);
                    Once::new().call_once_blocking(|| drop(black_box(Box::new(1))));
                });
            });
        });
    });
}

#[test]
fn it_may_wait_from_inside_another_initializer() {
    static READY: Once = Once::new();
    allocates_while(&READY, || READY.wait_blocking());
}

#[test]
fn its_own_initializer_may_wait() {
    static READY: Once = Once::new();
    static CONFIGURED: Once = Once::new();
    let set_up = || READY.call_once_blocking(|| CONFIGURED.wait_blocking());
    allocates_while(&CONFIGURED, set_up);
    assert!(READY.is_completed());
}
