//! How many polls the callers of each cell may have had so far.
//!
//! Each event that may wake somebody adds the polls that the wake policy allows it, and each poll takes
//! one. A wake comes before its poll, so the count is checked at every poll, and a spin is seen at once.

use crate::workload::CELLS;

/// Its first; one for the first failure, which wakes all who have never been woken; one for the value or
/// a shared error; and one when its own timer fires.
const FOR_A_CALL: usize = 4;
/// Of those who have been woken before, a failure wakes the oldest and the newest eight.
const FOR_A_FAILURE: usize = 1 + 8;
/// A woken caller that leaves without trying wakes the oldest and the newest in its place.
const FOR_A_WAKE_PASSED_ON: usize = 2;
/// The caller that polled a shared attempt last wakes this many when it leaves.
const FOR_LEAVING_AN_ATTEMPT: usize = 4;
/// How long an offer lasts, by how many its caller has missed before.
pub const FOR_A_MISSED_OFFER: [usize; 3] = [128, 2_048, 32_768];

#[derive(Clone, Default)]
pub struct Allowance {
    pub shares_attempts: bool,
    polls: [usize; CELLS],
    /// These are only for making way. A caller that is away holds up the calls of its initializer too,
    /// so the cells share them.
    for_missed_offers: usize,
}

impl Allowance {
    pub fn call_arrives(&mut self, cell: usize) {
        self.polls[cell] += FOR_A_CALL;
    }

    /// For a call that has not run an initializer of its own, or that shares attempts.
    pub fn waiter_leaves(&mut self, cell: usize) {
        self.polls[cell] += FOR_A_WAKE_PASSED_ON;
    }

    pub fn caller_leaves_running_attempt(&mut self, cell: usize, others: usize) {
        if self.shares_attempts {
            self.polls[cell] += others.min(FOR_LEAVING_AN_ATTEMPT);
            // One of those polls the attempt, and so any call that it is making.
            self.poll_each_from(cell + 1);
        }
    }

    pub fn attempt_wakes(&mut self, cell: usize, callers: usize) {
        self.polls[cell] += if self.shares_attempts { callers } else { 1 };
    }

    pub fn attempt_fails(&mut self, cell: usize, callers: usize) {
        self.polls[cell] += if self.shares_attempts {
            callers
        } else {
            FOR_A_FAILURE
        };
    }

    /// One that misses an offer is out of line until it is polled, and so cannot miss a second.
    pub fn caller_may_miss_an_offer(&mut self, missed_before: usize) {
        self.for_missed_offers += FOR_A_MISSED_OFFER[missed_before.min(2)];
    }

    pub fn caller_resumes(&mut self, cell: usize) {
        self.poll_each_from(cell);
    }

    fn poll_each_from(&mut self, cell: usize) {
        for polls in &mut self.polls[cell..] {
            *polls += 1;
        }
    }

    /// Returns whether a poll was left.
    pub fn take_poll(&mut self, cell: usize) -> bool {
        take_one(&mut self.polls[cell])
    }

    /// For a call that has already made way since the last failure. Its first time is free: it goes to the
    /// back of the executor's queue, where it is behind the caller that has the offer, unless that is away.
    pub fn take_poll_to_make_way_again(&mut self, cell: usize) -> bool {
        take_one(&mut self.for_missed_offers) || self.take_poll(cell)
    }
}

fn take_one(count: &mut usize) -> bool {
    if *count == 0 {
        return false;
    }
    *count -= 1;
    true
}
