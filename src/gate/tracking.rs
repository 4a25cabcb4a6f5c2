//! What deadlock diagnosis keeps in a gate, and reads from it.

use core::ptr;
use std::vec::Vec;

use super::Gate;
use super::chain::Chain;
use super::word::{Phase, State};
use crate::graph::{self, CellId, WaitId};
use crate::sys::runtime::Place;

impl Gate {
    pub(crate) fn id(&self) -> CellId {
        ptr::from_ref(self).addr()
    }

    /// Whether the running attempt has used the graph. If not, any waits that the graph holds for
    /// this address were leaked by an earlier cell. Ordered by the graph's lock.
    pub(crate) fn is_tracked(&self) -> bool {
        self.word.peek().phase() == Phase::Tracked
    }

    /// Marks the running attempt as a user of the graph. Returns `false` if it already was one.
    pub(crate) fn start_tracking(&self) -> bool {
        let seen = self.word.peek();
        if seen.phase() == Phase::Tracked {
            return false;
        }
        let mut chain = Chain::lock(&self.word, seen);
        if chain.state().phase() == Phase::Running {
            chain.set_phase(Phase::Tracked);
        }
        true
    }

    /// Those of `ids`, which must be sorted, that are not in this gate's chain.
    pub(crate) fn strangers(&self, ids: Vec<WaitId>) -> impl Iterator<Item = WaitId> + use<> {
        let mut linked = std::vec![false; ids.len()];
        if !ids.is_empty() {
            for id in Chain::lock(&self.word, self.word.peek()).node_ids() {
                if let Ok(index) = ids.binary_search(&id) {
                    linked[index] = true;
                }
            }
        }
        let ids = ids.into_iter().zip(linked);
        ids.filter_map(|(id, linked)| (!linked).then_some(id))
    }

    /// Where the running initializer is suspended, if it is and if that is known.
    pub(crate) fn holder_place(&self) -> Option<Place> {
        Chain::lock(&self.word, self.word.peek()).holder_place()
    }

    /// Drops the running attempt's waits from the graph. `seen` was read by the claim's holder.
    #[inline]
    pub(super) fn forget_waits(&self, seen: State) {
        if seen.phase() == Phase::Tracked {
            graph::with(|graph| graph.forget_waits_of(self.id()));
        }
    }
}
