//! A gate on the heap, which guards no value.

use std::sync::Arc;

use super::wake::Wakes;
use super::{Claim, Gate, GateRef, Turn};

pub(crate) struct Gated<T> {
    gate: Gate,
    /// The gate does not guard this, and only shares an allocation with it.
    pub(crate) data: T,
}

// SAFETY: an `Arc` and its clones point to one allocation.
unsafe impl<T> GateRef for Arc<Gated<T>> {
    fn gate(&self) -> &Gate {
        &self.gate
    }
}

/// Whether a gate that is released to all is kept for one of them.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Offer {
    #[default]
    None,
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    ToOldest,
}

impl<T> Gated<T> {
    pub(crate) fn new(data: T) -> Arc<Self> {
        let gate = Gate::new();
        Arc::new(Self { gate, data })
    }

    /// For a gate that only marks an event, and that nobody claims for anything else.
    pub(crate) fn complete_if_empty(self: &Arc<Self>) {
        if let Some(Turn::Claimed(claim)) = Claim::try_take(self) {
            claim.complete();
        }
    }
}

impl<T> Claim<Arc<Gated<T>>> {
    pub(crate) fn complete(self) {
        self.into_gate().gate.complete();
    }

    /// Empties the gate, and wakes every contender.
    pub(crate) fn release_to_all(self, offer: Offer) {
        self.into_gate().gate.release_with(Wakes::all(offer));
    }
}
