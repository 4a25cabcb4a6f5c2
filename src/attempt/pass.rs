//! Polling each attempt once in a graph of them.
//!
//! An attempt that wakes itself needs a poll again as soon as it has had one. Each path to it from the
//! outermost attempt would give it that, and there can be exponentially many. So a *pass*, which is one
//! poll of the outermost, leaves an attempt that it has polled for the next pass.

use core::cell::Cell;

use crate::sys::{SharedPoll, per_thread};

per_thread! {
    static NUMBER: Cell<usize> = Cell::new(0);
}

/// The pass that last polled an attempt. Two threads may use one number, which costs one more pass.
#[derive(Default)]
pub(super) struct LastPass {
    number: usize,
    skips: usize,
}

impl LastPass {
    /// Whether the attempt, which has about this many callers, should wait for the next pass.
    pub(super) fn skip(&mut self, callers: usize) -> bool {
        let is_nested = SharedPoll::is_running();
        let Ok(mut number) = NUMBER.try_with(Cell::get) else {
            return false;
        };
        self.skips += 1;
        let is_repeat = is_nested && number == self.number;
        // More skips than this come from an executor inside the pass, which would never let it end.
        if is_repeat && self.skips <= 2 * callers + 16 {
            return true;
        }
        if is_repeat || !is_nested {
            number = number.wrapping_add(1);
            NUMBER.with(|current| current.set(number));
        }
        *self = Self { number, skips: 0 };
        false
    }
}
