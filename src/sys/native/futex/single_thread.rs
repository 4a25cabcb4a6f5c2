//! WebAssembly without threads, where nobody could end a sleep.

use crate::sys::{AtomicPtr, Deadline};

/// `Instant::now` panics on `wasm32-unknown-unknown`.
pub(crate) const HAS_CLOCK: bool = false;

pub(crate) fn wait<T>(_word: &AtomicPtr<T>, _expected: *mut T, _deadline: Deadline) -> bool {
    panic!(
        "once-async: a blocking call would have to wait, but this WebAssembly target has no other \
         thread that could wake it.\nAwait the method's async twin instead."
    )
}

pub(crate) fn wake_all<T>(_word: &AtomicPtr<T>) {}
