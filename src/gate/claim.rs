//! The right to initialize.

use super::chain::Chain;
use super::failure::Release;
use super::order::Ticket;
use super::word::{Phase, State};
use super::{Gate, GateRef};

/// Proof that its owner runs the gate's one attempt. Dropping it is a failure.
#[must_use]
pub(crate) struct Claim<G: GateRef> {
    /// `None` once the attempt has succeeded.
    gate: Option<G>,
    ticket: Ticket,
}

/// What a contender finds when no attempt is running.
pub(crate) enum ClaimOrDone<G: GateRef> {
    Done,
    Claim(Claim<G>),
}

impl<G: GateRef> Claim<G> {
    /// Returns `None` if an attempt is running. This is for a caller that cannot wait, so it takes
    /// an empty gate even if that is being kept for another.
    #[inline]
    pub(crate) fn try_take(target: &G) -> Option<ClaimOrDone<G>> {
        let word = &target.gate().word;
        let seen = word.peek();
        if seen.phase() == Phase::Running {
            return None;
        }
        if let Some(found) = Self::try_take_alone(target) {
            return Some(found);
        }
        let mut chain = Chain::lock(word, seen);
        match chain.state().phase() {
            Phase::Empty => chain.start_attempt(),
            Phase::Running => return None,
            Phase::Done => return Some(ClaimOrDone::Done),
        }
        Some(ClaimOrDone::Claim(Self::assume(
            target.clone(),
            Ticket::NONE,
        )))
    }

    /// Returns `None` if an attempt is running, or if anyone waits for one.
    #[inline]
    pub(crate) fn try_take_alone(target: &G) -> Option<ClaimOrDone<G>> {
        let word = &target.gate().word;
        let seen = word.load();
        if seen == State::only(Phase::Empty) && word.try_claim_alone() {
            return Some(ClaimOrDone::Claim(Self::assume(
                target.clone(),
                Ticket::NONE,
            )));
        }
        match seen.phase() {
            Phase::Done => Some(ClaimOrDone::Done),
            Phase::Empty | Phase::Running => None,
        }
    }

    /// For whoever has claimed the gate, and will not end that attempt in any other way.
    pub(super) fn assume(gate: G, ticket: Ticket) -> Self {
        Self {
            gate: Some(gate),
            ticket,
        }
    }

    /// Leaves the gate claimed.
    pub(super) fn into_gate(mut self) -> G {
        self.gate.take().expect("a live claim has its gate")
    }
}

impl<G: GateRef> Drop for Claim<G> {
    #[inline]
    fn drop(&mut self) {
        if let Some(gate) = &self.gate {
            gate.gate().release(self.ticket);
        }
    }
}

impl Gate {
    /// Only for the claim's holder.
    #[inline]
    pub(super) fn complete(&self) {
        if let Err(seen) = self.word.try_end_alone(Phase::Done) {
            self.complete_and_wake(seen);
        }
    }

    /// Only for the claim's holder.
    #[cold]
    pub(super) fn release(&self, failed: Ticket) {
        self.release_with(Release::Failed(failed));
    }

    pub(super) fn release_with(&self, why: Release) {
        if let Err(seen) = self.word.try_end_alone(Phase::Empty) {
            self.release_and_wake(seen, why);
        }
    }
}
