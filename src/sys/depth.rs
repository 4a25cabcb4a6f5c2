//! Telling whether this thread is inside some kind of call, which may nest.

use core::cell::Cell;

use super::LocalKey;

type Depth = LocalKey<Cell<usize>>;

/// Adds one to a thread-local depth for as long as it exists.
pub(crate) struct Inside(&'static Depth);

impl Inside {
    #[inline]
    pub(crate) fn enter(depth: &'static Depth) -> Self {
        _ = depth.try_with(|depth| depth.set(depth.get() + 1));
        Self(depth)
    }

    #[inline]
    pub(crate) fn is_entered(depth: &'static Depth) -> bool {
        !matches!(depth.try_with(Cell::get), Ok(0))
    }
}

impl Drop for Inside {
    #[inline]
    fn drop(&mut self) {
        // A coroutine may end on another thread than it began on.
        let leave = |depth: &Cell<usize>| depth.set(depth.get().saturating_sub(1));
        _ = self.0.try_with(leave);
    }
}
