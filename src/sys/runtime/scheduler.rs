//! Whether this thread is running a tokio scheduler, on every supported version of tokio.

use core::cell::Cell;
use core::pin::pin;
use core::ptr;
use core::task::{Context, RawWaker, RawWakerVTable, Waker};

/// Before tokio 1.54 this may allocate, so it is only for blocking calls.
pub(super) fn is_scheduling() -> bool {
    // From tokio 1.54 this brings a `worker_index`, which hides the one below.
    #[allow(unused_imports)]
    use tokio::runtime::*;
    worker_index().is_some()
}

/// For tokio 1.51 to 1.53, where `yield_now` wakes at once unless a scheduler keeps the wake for
/// later. That is not documented, so no newer version depends on it.
#[allow(dead_code)]
fn worker_index() -> Option<()> {
    std::thread_local! {
        static IS_WOKEN: Cell<bool> = const { Cell::new(false) };
    }
    // All its clones are equal, so a scheduler does not pile them up.
    static VTABLE: RawWakerVTable = RawWakerVTable::new(
        |data| RawWaker::new(data, &VTABLE),
        |_| IS_WOKEN.set(true),
        |_| IS_WOKEN.set(true),
        |_| {},
    );
    // SAFETY: the functions ignore the pointer, and may be called on any thread.
    let waker = unsafe { Waker::new(ptr::null(), &VTABLE) };

    IS_WOKEN.set(false);
    _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
    if IS_WOKEN.get() { None } else { Some(()) }
}
