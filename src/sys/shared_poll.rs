//! Whether this thread is inside a future that any of several callers may poll.

use core::cell::Cell;

use super::{Budget, runtime};

super::per_thread! {
    static DEPTH: Cell<usize> = Cell::new(0);
}
super::per_thread! {
    static BEGAN_WITHOUT_BUDGET: Cell<bool> = Cell::new(false);
}

/// Exists for the length of one poll of such a future.
pub(crate) struct SharedPoll {
    outer_began_without_budget: bool,
}

impl SharedPoll {
    #[inline(never)]
    pub(crate) fn begin() -> Self {
        _ = DEPTH.try_with(|depth| depth.set(depth.get() + 1));
        let is_spent = runtime::budget() == Budget::Spent;
        let outer = BEGAN_WITHOUT_BUDGET.try_with(|flag| flag.replace(is_spent));
        Self {
            outer_began_without_budget: outer.unwrap_or(false),
        }
    }

    pub(crate) fn is_running() -> bool {
        !matches!(DEPTH.try_with(Cell::get), Ok(0))
    }

    /// Whether the task had spent its budget before the innermost such poll began.
    pub(crate) fn began_without_budget() -> bool {
        BEGAN_WITHOUT_BUDGET.try_with(Cell::get).unwrap_or(false)
    }
}

impl Drop for SharedPoll {
    fn drop(&mut self) {
        _ = DEPTH.try_with(|depth| depth.set(depth.get().saturating_sub(1)));
        _ = BEGAN_WITHOUT_BUDGET.try_with(|flag| flag.set(self.outer_began_without_budget));
    }
}
