//! Keeps the stack flat when wakers run their futures inline.
//!
//! A waker that drops its contender, or polls one that fails, wakes the next contender from inside
//! its own wake, and so on down the chain. Past a few levels such a wake is only recorded as owed,
//! and the level above makes it once the waker has returned. That needs a thread-local, and so `std`.
//! Depth is counted for one gate at a time: wakers that alternate between two still recurse.

use core::cell::Cell;

use super::Gate;

const MAX_DEPTH: usize = 4;

/// This thread's innermost run of failure wakes.
#[derive(Clone, Copy, Default)]
struct Level {
    gate: usize,
    depth: usize,
    owed: usize,
}

#[cfg(feature = "std")]
crate::sys::per_thread! {
    static LEVEL: Cell<Level> = Cell::new(Level { gate: 0, depth: 0, owed: 0 });
}

fn with_level<R>(access: impl FnOnce(&Cell<Level>) -> R) -> Option<R> {
    #[cfg(feature = "std")]
    return LEVEL.try_with(access).ok();
    #[cfg(not(feature = "std"))]
    Some(access(&Cell::default()))
}

/// Permission to run wakers at this depth.
pub(super) struct Nest {
    outer: Level,
}

impl Nest {
    /// Returns `None` if this is too deep, having added `wakes` to what the level above owes.
    pub(super) fn enter(gate: &Gate, wakes: usize) -> Option<Self> {
        let gate = core::ptr::from_ref(gate).addr();
        let outer = with_level(Cell::get).unwrap_or_default();
        let depth = if outer.gate == gate { outer.depth } else { 0 };
        if depth == MAX_DEPTH {
            let owed = outer.owed.saturating_add(wakes);
            with_level(|current| current.set(Level { owed, ..outer }));
            return None;
        }
        let inner = Level {
            gate,
            depth: depth + 1,
            owed: 0,
        };
        with_level(|current| current.set(inner));
        Some(Self { outer })
    }

    /// How many wakes have been left to this level since the last call.
    pub(super) fn take_owed(&self) -> usize {
        let level = with_level(Cell::get).unwrap_or_default();
        with_level(|current| current.set(Level { owed: 0, ..level }));
        level.owed
    }
}

impl Drop for Nest {
    fn drop(&mut self) {
        with_level(|current| current.set(self.outer));
    }
}
