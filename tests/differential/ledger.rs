//! What happened in one run, as seen from outside the cells.

use std::ops::Range;

use crate::workload::{CELLS, END};

#[derive(Clone, Default)]
pub struct Ledger {
    pub cells: [Cell; CELLS],
    pub calls: Vec<Call>,
    pub polls: usize,
    /// The sum of how many callers were left each time that a retry loop timed out.
    pub callers_at_timeouts: usize,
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
    pub earlier: usize,
    /// The cell's count of failures when it arrived.
    failures_before: usize,
    /// The same when it ran its initializer, or left.
    pub failures_by_turn: Option<usize>,
    pub went_idle: bool,
}

impl Ledger {
    /// Returns the call's index.
    pub fn arrive(&mut self, cell: usize, patient: Option<Caller>, now: u64) -> usize {
        let Cell {
            callers, failures, ..
        } = &mut self.cells[cell];
        self.calls.push(Call {
            cell,
            patient,
            arrived: now,
            returned: None,
            earlier: *callers,
            failures_before: *failures,
            failures_by_turn: None,
            went_idle: false,
        });
        *callers += 1;
        self.calls.len() - 1
    }

    pub fn leave(&mut self, call: usize) {
        self.stop_waiting(call);
        self.cells[self.calls[call].cell].callers -= 1;
    }

    pub fn time_out(&mut self, cell: usize) {
        self.callers_at_timeouts += self.cells[cell].callers;
    }

    fn stop_waiting(&mut self, call: usize) {
        let call = &mut self.calls[call];
        let failures = self.cells[call.cell].failures;
        call.failures_by_turn.get_or_insert(failures);
    }

    /// How many attempts failed while `call` waited for its turn.
    pub fn failures_waited(&self, call: &Call) -> usize {
        let so_far = self.cells[call.cell].failures;
        call.failures_by_turn.unwrap_or(so_far) - call.failures_before
    }

    pub fn start_attempt(&mut self, call: usize, now: u64) {
        self.stop_waiting(call);
        let cell = &mut self.cells[self.calls[call].cell];
        assert!(!cell.is_running, "two initializers ran at once");
        cell.is_running = true;
        cell.attempts.push(now..END);
    }

    pub fn work_ends_by(&mut self, cell: usize, time: u64) {
        let attempt = self.cells[cell].attempts.last_mut().unwrap();
        attempt.end = attempt.end.min(time);
    }

    pub fn end_attempt(&mut self, cell: usize, has_failed: bool, now: u64) {
        self.work_ends_by(cell, now);
        let cell = &mut self.cells[cell];
        cell.is_running = false;
        if has_failed && cell.last_failure.replace(now) != Some(now) {
            cell.failures += 1;
        }
    }

    /// For how long `call` waited while no attempt was at work. `None` if it never returned.
    pub fn stall(&self, call: &Call) -> Option<u64> {
        let (arrived, returned) = (call.arrived, call.returned?);
        let overlap = |it: &Range<u64>| it.end.min(returned).saturating_sub(it.start.max(arrived));
        let at_work: u64 = self.cells[call.cell].attempts.iter().map(overlap).sum();
        Some(returned - arrived - at_work)
    }
}
