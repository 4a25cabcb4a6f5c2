//! Keeping a task that has no budget from being the only one to poll a future.
//!
//! tokio's timers, sockets and channels do nothing for such a task but wake it again. The members are woken in the
//! same order each time, so it could always run first, and the other members would never find the future due.

use crate::sys::{Budget, runtime};

/// The most polls that such a member makes in a row. Where the budget is unknown, every member lets
/// another try after this many.
const MOST_POLLS: u16 = 1_024;

/// When a member declines a poll of the future, so that another makes it. The others may all be idle, so it
/// never does that twice in a row.
pub(super) struct Declines {
    polls_since_last: u16,
    /// It doubles each time. Otherwise each of several nested futures would halve the polls of the next.
    interval: u16,
}

impl Declines {
    pub(super) fn new() -> Self {
        Self {
            polls_since_last: 0,
            interval: 1,
        }
    }

    pub(super) fn declines_this_poll(&mut self) -> bool {
        let declines = match runtime::budget() {
            Budget::Left => false,
            Budget::Spent => self.polls_since_last >= self.interval,
            Budget::Unknown => self.polls_since_last >= MOST_POLLS,
        };
        if declines {
            self.polls_since_last = 0;
            self.interval = MOST_POLLS.min(2 * self.interval);
        } else {
            self.polls_since_last = self.polls_since_last.saturating_add(1);
        }
        declines
    }
}
