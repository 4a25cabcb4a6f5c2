//! What happened in one run, as seen from outside the cells.

use std::ops::Range;
use std::task::Poll;

use crate::allowance::{Allowance, FOR_A_MISSED_OFFER};
use crate::workload::{CELLS, END};

#[derive(Clone, Default)]
pub struct Ledger {
    pub cells: [Cell; CELLS],
    pub calls: Vec<Call>,
    pub allowance: Allowance,
    /// The first poll that was over the allowance.
    pub excess_poll: Option<String>,
    /// Panics that no initializer planned, such as a false alarm.
    pub surprises: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Cell {
    callers: usize,
    /// Failures in one instant count as one. A caller that the first has woken is sure to be polled
    /// only before the clock moves, and the guarantee is for callers that are polled.
    failures: usize,
    last_failure: Option<u64>,
    failures_in_that_instant: usize,
    /// How many calls have made way since the last attempt.
    making_way: usize,
    /// How many attempts may have ended an offer to a caller that was being polled.
    overtakings: usize,
    /// When each attempt was at work. One that is not polled when its time is up is no longer at work.
    attempts: Vec<Range<u64>>,
    is_running: bool,
}

/// A caller's group, and its number in that group.
pub type Caller = (usize, u64);

#[derive(Clone, Debug)]
pub struct Call {
    pub cell: usize,
    /// `Some` if this is the one call of a caller without a time limit.
    pub patient: Option<Caller>,
    pub arrived: u64,
    pub returned: Option<u64>,
    /// How many calls were running or waiting when it arrived.
    earlier: usize,
    /// The cell's count of failures when it arrived.
    failures_before: usize,
    /// The same when it ran its initializer, or left.
    pub failures_by_turn: Option<usize>,
    /// How many earlier calls were idle while another took the cell, and came back while this one waited.
    came_back_ahead: usize,
    /// How many attempts the cell had had when this call went idle.
    idle_after: Option<usize>,
    has_run: bool,
    /// The cell's count of overtakings when it arrived.
    overtakings_before: usize,
    /// How many attempts the cell had had when this call last made way for another.
    made_way_after: Option<usize>,
}

impl Ledger {
    /// Returns the call's index.
    pub fn arrive(&mut self, cell: usize, patient: Option<Caller>, now: u64) -> usize {
        let Cell {
            callers,
            failures,
            overtakings,
            ..
        } = &mut self.cells[cell];
        self.calls.push(Call {
            cell,
            patient,
            arrived: now,
            returned: None,
            earlier: *callers,
            failures_before: *failures,
            failures_by_turn: None,
            came_back_ahead: 0,
            idle_after: None,
            has_run: false,
            overtakings_before: *overtakings,
            made_way_after: None,
        });
        *callers += 1;
        self.allowance.call_arrives(cell);
        self.calls.len() - 1
    }

    pub fn leave(&mut self, call: usize) {
        self.stop_waiting(call);
        let call = &self.calls[call];
        let cell = &mut self.cells[call.cell];
        cell.callers -= 1;
        if !call.has_run || self.allowance.shares_attempts {
            self.allowance.waiter_leaves(call.cell);
        }
        if cell.is_running {
            self.allowance
                .caller_leaves_running_attempt(call.cell, cell.callers);
        }
    }

    pub fn go_idle(&mut self, call: usize) {
        let call = &mut self.calls[call];
        let cell = &self.cells[call.cell];
        call.idle_after = Some(cell.attempts.len());
        let missed_before = cell.overtakings - call.overtakings_before;
        self.allowance.caller_may_miss_an_offer(missed_before);
    }

    pub fn resume(&mut self, call: usize) {
        let cell = self.calls[call].cell;
        self.allowance.caller_resumes(cell);
        if self.calls[call].idle_after == Some(self.cells[cell].attempts.len()) {
            return;
        }
        for later in &mut self.calls[call + 1..] {
            if later.cell == cell && later.failures_by_turn.is_none() {
                later.came_back_ahead += 1;
            }
        }
    }

    /// Counts a poll that has just ended.
    pub fn count_poll(&mut self, call: usize, polled: Poll<()>, now: u64) {
        let call = &mut self.calls[call];
        let cell = &mut self.cells[call.cell];
        let is_allowed = if polled.is_ready() || cell.is_running {
            self.allowance.take_poll(call.cell)
        } else if call.made_way_after == Some(cell.attempts.len()) {
            self.allowance.take_poll_to_make_way_again(call.cell)
        } else {
            call.made_way_after = Some(cell.attempts.len());
            cell.making_way += 1;
            true
        };
        if !is_allowed && self.excess_poll.is_none() {
            let (attempts, callers) = (cell.attempts.len(), cell.callers);
            self.excess_poll = Some(format!(
                "at {now} ms, after {attempts} attempts, with {callers} callers: {call:?}"
            ));
        }
    }

    fn stop_waiting(&mut self, call: usize) {
        let call = &mut self.calls[call];
        let failures = self.cells[call.cell].failures;
        call.failures_by_turn.get_or_insert(failures);
    }

    /// Whether a call that was always polled waited for its turn through too many failures.
    ///
    /// The oldest and the newest take turns, so each earlier caller costs two. One that misses its turn
    /// costs one, that of whoever goes instead. If it comes back it has kept its place, and costs its two as well.
    pub fn is_late(&self, call: &Call) -> bool {
        let so_far = self.cells[call.cell].failures;
        let waited = call.failures_by_turn.unwrap_or(so_far) - call.failures_before;
        call.idle_after.is_none() && waited > 2 * call.earlier + 2 + call.came_back_ahead
    }

    pub fn start_attempt(&mut self, call: usize, now: u64) {
        self.stop_waiting(call);
        let call = &mut self.calls[call];
        call.has_run = true;
        let cell = &mut self.cells[call.cell];
        assert!(!cell.is_running, "two initializers ran at once");
        cell.is_running = true;
        cell.attempts.push(now..END);

        // Even a prompt caller misses its offer if an older one is awake from before the failure that made
        // it, or if the tasks ahead in the executor's queue use it up.
        let follows_two_failures =
            cell.last_failure == Some(now) && cell.failures_in_that_instant > 1;
        let was_awake = follows_two_failures || call.idle_after.is_some();
        if was_awake || cell.making_way >= FOR_A_MISSED_OFFER[0] {
            cell.overtakings += 1;
        }
        cell.making_way = 0;
    }

    pub fn wake_attempt(&mut self, cell: usize) {
        self.allowance.attempt_wakes(cell, self.cells[cell].callers);
    }

    pub fn work_ends_by(&mut self, cell: usize, time: u64) {
        let attempt = self.cells[cell].attempts.last_mut().unwrap();
        attempt.end = attempt.end.min(time);
    }

    pub fn end_attempt(&mut self, cell: usize, has_failed: bool, now: u64) {
        self.work_ends_by(cell, now);
        self.cells[cell].is_running = false;
        if !has_failed {
            return;
        }
        self.allowance.attempt_fails(cell, self.cells[cell].callers);
        let cell = &mut self.cells[cell];
        if cell.last_failure != Some(now) {
            cell.last_failure = Some(now);
            cell.failures += 1;
            cell.failures_in_that_instant = 0;
        }
        cell.failures_in_that_instant += 1;
    }

    /// For how long `call` waited while no attempt was at work. `None` if it never returned.
    pub fn stall(&self, call: &Call) -> Option<u64> {
        let (arrived, returned) = (call.arrived, call.returned?);
        let overlap = |it: &Range<u64>| it.end.min(returned).saturating_sub(it.start.max(arrived));
        let at_work: u64 = self.cells[call.cell].attempts.iter().map(overlap).sum();
        Some(returned - arrived - at_work)
    }
}
