//! Bounding the polls of each owned future in a graph of them.
//!
//! A future that wakes itself needs a poll again as soon as it has had one. Each path to it from the
//! outermost would give it that, and there can be exponentially many. So a *round*, which is one poll of
//! the outermost, puts a future off until the next round once it has polled it a few times.

use core::cell::Cell;

use crate::engine::shared_poll;
use crate::sys::per_thread;

/// `FuturesUnordered` wakes itself after it has polled all its futures. With fewer polls, a ladder of
/// those needs a round for each rung before it is quiet.
const POLLS_PER_ROUND: usize = 3;

per_thread! {
    static NUMBER: Cell<usize> = Cell::new(0);
}

fn current_number() -> usize {
    NUMBER.try_with(Cell::get).unwrap_or(0)
}

fn begin_round() {
    _ = NUMBER.try_with(|number| number.set(number.get().wrapping_add(1)));
}

/// The round that last polled a future. Two threads may use one number, which costs one more round.
pub(super) struct LastRound {
    number: usize,
    /// How many polls that round has wanted, including those that were skipped.
    polls: usize,
}

impl LastRound {
    /// For a future's first poll in a round. If it is the outermost, that begins the round.
    pub(super) fn first() -> Self {
        if !shared_poll::is_running() {
            begin_round();
        }
        Self {
            number: current_number(),
            polls: 1,
        }
    }

    /// Whether the future, whose group has about this many members, should wait for the next round.
    pub(super) fn skip(&mut self, members: usize) -> bool {
        self.polls += 1;
        if !shared_poll::is_running() || self.number != current_number() {
            *self = Self::first();
        } else if self.polls > POLLS_PER_ROUND * (2 * members + 1) + 16 {
            // So many come from an executor inside the round, which would never let it end.
            begin_round();
            *self = Self::first();
        }
        self.polls > POLLS_PER_ROUND
    }
}
