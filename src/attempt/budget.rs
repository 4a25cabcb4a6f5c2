//! Keeping a task that has no budget from being the only one to poll a future.
//!
//! tokio's timers, sockets and channels do nothing for such a task but wake it again. As the last poller
//! it would be woken first each time, and the other members would never find the future due.

use crate::sys::{Budget, SharedPoll, runtime};

/// Where the budget is unknown, a member lets another try after this many polls.
const POLLS_WITH_UNKNOWN_BUDGET: u16 = 1_024;

/// How many polls of the future a member has made since it last declined one.
#[derive(Default)]
pub(super) struct PollsMade(u16);

impl PollsMade {
    /// Whether to leave this poll to another member. They may all be idle, so that is never so twice in a row.
    pub(super) fn decline(&mut self) -> bool {
        let declines = match runtime::budget() {
            Budget::Left => false,
            // If the future around this one was polled without budget, its member has declined already.
            // Doing so again at each level would double the polls for each.
            Budget::Spent => self.0 > 0 && !SharedPoll::began_without_budget(),
            Budget::Unknown => self.0 >= POLLS_WITH_UNKNOWN_BUDGET,
        };
        if declines {
            self.0 = 0;
        } else {
            self.0 = self.0.saturating_add(1);
        }
        declines
    }
}
