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
pub(super) struct LastPass {
    number: usize,
    /// How many polls that pass has wanted, including those that were skipped.
    polls: usize,
}

impl LastPass {
    /// For an attempt's first poll in a pass.
    pub(super) fn new(is_new_pass: bool) -> Self {
        let number = NUMBER.try_with(|number| {
            number.set(number.get().wrapping_add(is_new_pass.into()));
            number.get()
        });
        let number = number.unwrap_or(0);
        Self { number, polls: 1 }
    }

    /// Whether the attempt, which has about this many callers, should wait for the next pass.
    pub(super) fn skip(&mut self, callers: usize) -> bool {
        self.polls += 1;
        if !SharedPoll::is_running() || NUMBER.try_with(Cell::get).ok() != Some(self.number) {
            *self = Self::new(!SharedPoll::is_running());
        } else if self.polls > POLLS_PER_PASS * (2 * callers + 1) + 16 {
            // So many come from an executor inside the pass, which would never let it end.
            *self = Self::new(true);
        }
        self.polls > POLLS_PER_PASS
    }
}
