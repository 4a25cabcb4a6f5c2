//! The right to initialize.

use super::chain::Chain;
use super::word::{Phase, State};
use super::{Gate, GateRef};

/// Proof that its owner runs the gate's one attempt. Dropping it is a failure.
#[must_use]
pub(crate) struct Claim<G: GateRef> {
    /// `None` once the attempt has succeeded.
    gate: Option<G>,
}

/// What a contender finds when no attempt is running.
pub(crate) enum Turn<G: GateRef> {
    Done,
    Claimed(Claim<G>),
}

impl<G: GateRef> Claim<G> {
    /// Returns `None` if an attempt is running.
    #[inline]
    pub(crate) fn try_take(target: &G) -> Option<Turn<G>> {
        let gate = target.gate();
        match gate.claim_if_empty(gate.word.load()) {
            Phase::Empty => Some(Turn::Claimed(Self::assume(target.clone()))),
            Phase::Running => None,
            Phase::Done => Some(Turn::Done),
        }
    }

    /// For whoever has claimed the gate, and will not end that attempt in any other way.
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

#[cfg(feature = "std")]
impl<G: GateRef> Claim<G> {
    /// Holds the same claim through another pointer to its gate.
    pub(crate) fn through<H: GateRef>(self, other: H) -> Claim<H> {
        assert!(core::ptr::eq(self.into_gate().gate(), other.gate()));
        Claim::assume(other)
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
    /// Returns the phase that it found, having claimed the gate if that was `Empty`. The caller has
    /// acquired `seen` from the word.
    #[inline]
    pub(super) fn claim_if_empty(&self, seen: State) -> Phase {
        if seen == State::only(Phase::Empty) && self.word.try_claim_alone() {
            Phase::Empty
        } else if seen.phase() == Phase::Empty {
            self.claim_contended(seen)
        } else {
            seen.phase()
        }
    }

    #[cold]
    fn claim_contended(&self, seen: State) -> Phase {
        let mut chain = Chain::lock(&self.word, seen);
        let found = chain.state().phase();
        if found == Phase::Empty {
            chain.start_attempt();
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
