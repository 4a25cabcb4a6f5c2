//! The right to initialize.

use super::chain::Chain;
use super::word::{Phase, State};
use super::{Gate, GateRef};

/// Proof that its owner runs the gate's one attempt. Dropping it is a failure.
#[must_use]
pub(crate) struct Claim<G: GateRef> {
    /// `None` once the attempt has succeeded, or a `Waiter` keeps the claim.
    gate: Option<G>,
}

/// How a contender's wait ends.
pub(crate) enum Turn<G: GateRef> {
    Done,
    Claimed(Claim<G>),
}

impl<G: GateRef> Claim<G> {
    /// Returns `None` if an attempt is running.
    #[inline]
    pub(crate) fn try_take(gate: &G) -> Option<Turn<G>> {
        Self::try_take_after(gate, gate.gate().word.load())
    }

    /// `seen` is a value that the caller has acquired from the gate's word.
    #[inline]
    pub(super) fn try_take_after(gate: &G, seen: State) -> Option<Turn<G>> {
        let word = &gate.gate().word;
        let found = if seen == State::only(Phase::Empty) && word.try_claim_alone() {
            Phase::Empty
        } else if seen.phase() == Phase::Empty {
            gate.gate().claim_contended(seen)
        } else {
            seen.phase()
        };
        match found {
            Phase::Empty => Some(Turn::Claimed(Self::assume(gate.clone()))),
            Phase::Running | Phase::Tracked => None,
            Phase::Done => Some(Turn::Done),
        }
    }

    /// For a claim that was just won, or that was taken apart by [`Self::into_gate`].
    #[inline]
    pub(super) fn assume(gate: G) -> Self {
        Self { gate: Some(gate) }
    }

    /// Leaves the gate claimed.
    #[inline]
    pub(super) fn into_gate(mut self) -> G {
        self.gate.take().expect("a live claim has its gate")
    }
}

#[cfg(feature = "std")]
impl Claim<std::sync::Arc<Gate>> {
    /// Succeeds on a gate that guards no value.
    pub(crate) fn complete(self) {
        self.into_gate().complete();
    }
}

impl<G: GateRef> Drop for Claim<G> {
    #[inline]
    fn drop(&mut self) {
        if let Some(gate) = &self.gate {
            gate.gate().release();
        }
    }
}

impl Gate {
    /// Returns the phase that it found, having claimed the gate if that was `Empty`.
    #[cold]
    fn claim_contended(&self, seen: State) -> Phase {
        let mut chain = Chain::lock(&self.word, seen);
        let found = chain.state().phase();
        if found == Phase::Empty {
            chain.set_phase(Phase::Running);
        }
        found
    }

    /// Only for the claim's holder.
    #[inline]
    pub(super) fn complete(&self) {
        if let Err(seen) = self.word.try_end_alone(Phase::Done) {
            self.complete_and_wake(seen);
        }
    }

    /// Only for the claim's holder.
    #[cold]
    pub(super) fn release(&self) {
        if let Err(seen) = self.word.try_end_alone(Phase::Empty) {
            self.release_and_wake(seen);
        }
    }
}
