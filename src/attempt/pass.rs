//! Bounding the polls of each attempt in a graph of them.
//!
//! An attempt that wakes itself needs a poll again as soon as it has had one. Each path to it from the
//! outermost attempt would give it that, and there can be exponentially many. So a *pass*, which is one
//! poll of the outermost, leaves an attempt for the next pass once it has polled it a few times.

use core::cell::Cell;

use crate::sys::{SharedPoll, per_thread};

/// `FuturesUnordered` wakes itself after it has polled all its futures. With fewer polls, a ladder of
/// those needs a pass for each rung before it is quiet.
const POLLS_PER_PASS: usize = 3;

per_thread! {
    static NUMBER: Cell<usize> = Cell::new(0);
}

/// The pass that last polled an attempt. Two threads may use one number, which costs one more pass.
#[derive(Default)]
pub(super) struct LastPass {
    number: usize,
    polls: usize,
    skips: usize,
}

impl LastPass {
    /// Whether the attempt, which has about this many callers, should wait for the next pass.
    pub(super) fn skip(&mut self, callers: usize) -> bool {
        let is_nested = SharedPoll::is_running();
        let Ok(mut number) = NUMBER.try_with(Cell::get) else {
            return false;
        };
        let is_repeat = is_nested && number == self.number;
        if is_repeat && self.polls < POLLS_PER_PASS {
            self.polls += 1;
            return false;
        }
        self.skips += 1;
        // More skips than this come from an executor inside the pass, which would never let it end.
        if is_repeat && self.skips <= 2 * POLLS_PER_PASS * callers + 16 {
            return true;
        }
        if is_repeat || !is_nested {
            number = number.wrapping_add(1);
            NUMBER.with(|current| current.set(number));
        }
        *self = Self {
            number,
            polls: 1,
            skips: 0,
        };
        false
    }
}
