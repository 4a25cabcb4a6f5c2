//! A gate on the heap, which guards no value.

use std::sync::Arc;

use super::failure::Release;
use super::{Claim, ClaimOrDone, Gate, GateRef};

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

impl<T> Gated<T> {
    pub(crate) fn new(data: T) -> Arc<Self> {
        let gate = Gate::new();
        Arc::new(Self { gate, data })
    }

    /// For a gate that only marks an event, and that nobody claims for anything else.
    pub(crate) fn complete_if_empty(self: &Arc<Self>) {
        if let Some(ClaimOrDone::Claim(claim)) = Claim::try_take(self) {
            claim.complete();
        }
    }
}

impl<T> Claim<Arc<Gated<T>>> {
    pub(crate) fn complete(self) {
        self.into_gate().gate.complete();
    }

    /// Empties the gate for a caller that had nothing to run. That is no failure, so it makes no offer.
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    pub(crate) fn pass_on(self) {
        self.into_gate().gate.release_with(Release::Unused);
    }
}
