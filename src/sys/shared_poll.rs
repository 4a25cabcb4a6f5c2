//! Whether this thread is inside a future that any of several callers may poll.

use core::cell::Cell;

super::per_thread! {
    static DEPTH: Cell<usize> = Cell::new(0);
}

/// Exists for the length of one poll of such a future.
pub(crate) struct SharedPoll(());

impl SharedPoll {
    pub(crate) fn begin() -> Self {
        _ = DEPTH.try_with(|depth| depth.set(depth.get() + 1));
        Self(())
    }

    pub(crate) fn is_running() -> bool {
        !matches!(DEPTH.try_with(Cell::get), Ok(0))
    }
}

impl Drop for SharedPoll {
    fn drop(&mut self) {
        _ = DEPTH.try_with(|depth| depth.set(depth.get().saturating_sub(1)));
    }
}
