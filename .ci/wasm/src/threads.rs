//! What the threads of `threads.mjs` share.

use std::future::{Pending, pending, ready};
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use once_async::{LazyAsync, OnceAsync};

static CELL: OnceAsync<u32> = OnceAsync::new();
static LAZY: LazyAsync<(), fn() -> Pending<()>> = LazyAsync::new(pending);

#[unsafe(no_mangle)]
extern "C" fn wait() -> u32 {
    *CELL.wait_blocking()
}

#[unsafe(no_mangle)]
extern "C" fn wait_an_hour() -> u32 {
    let hour = Duration::from_secs(3600);
    *CELL.wait_blocking_timeout(hour).unwrap()
}

#[unsafe(no_mangle)]
extern "C" fn try_set(value: u32) -> bool {
    CELL.set(value).is_ok()
}

/// Takes the lazy's lock, and that of the futex if a thread is parked on the cell. It never blocks.
#[unsafe(no_mangle)]
extern "C" fn take_locks() {
    let cx = &mut Context::from_waker(Waker::noop());
    assert!(pin!(LAZY.force()).poll(cx).is_pending());
    let _ = pin!(CELL.get_or_try_init(ready(Err(())))).poll(cx);
}

#[unsafe(no_mangle)]
extern "C" fn take_locks_until_set() -> u32 {
    loop {
        take_locks();
        if let Some(&value) = CELL.wait_blocking_timeout(Duration::from_micros(1)) {
            return value;
        }
    }
}
