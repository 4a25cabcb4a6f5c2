//! A caller's place at a gate: waiting in its chain, or holding its claim.
//!
//! This is the typed, inlined front. [`super::stage`] does all that involves a linked node.

use core::mem::ManuallyDrop;
use core::pin::Pin;

use super::order::Ticket;
use super::stage::{Stage, StageRef};
use super::word::{Phase, State};
use super::{Claim, GateRef, Slot};
use crate::sys;

pub(crate) struct Waiter<G: GateRef> {
    gate: G,
    /// `finish` drops any node. Without drop glue, the paths that have none are a single store.
    stage: ManuallyDrop<Stage>,
}

/// How a future's wait ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    Done,
    /// The waiter has the claim, and releases it when it finishes.
    Claimed,
}

impl<G: GateRef> Waiter<G> {
    pub(crate) fn new(gate: G) -> Self {
        Self {
            gate,
            stage: ManuallyDrop::new(Stage::Outside),
        }
    }

    pub(crate) fn target(&self) -> &G {
        &self.gate
    }

    /// Whether it has no place at the gate, as before it first waits or claims.
    pub(crate) fn is_new(&self) -> bool {
        matches!(*self.stage, Stage::Outside)
    }

    pub(crate) fn is_finished(&self) -> bool {
        matches!(*self.stage, Stage::Finished)
    }

    pub(crate) fn has_claim(&self) -> bool {
        self.stage.has_claim()
    }

    /// For a waiter without the claim: whether it is in the chain and has not been woken. This orders
    /// nothing. But while the gate is claimed, nobody else takes a waiter's waker, changes its status or
    /// unlinks it. So a caller that has synchronized with a claim's holder sees every such change so far.
    #[cfg(feature = "map")]
    #[inline]
    pub(crate) fn is_asleep(&self) -> bool {
        matches!(&*self.stage, Stage::Node(node) if node.is_asleep())
    }

    #[inline]
    pub(crate) fn stage(self: Pin<&mut Self>) -> StageRef<'_> {
        // SAFETY: `StageRef` does not move the stage, which has only ever been used with this gate,
        // and is finished before its memory is reused: by `Waiter`'s destructor, or by whatever skips that.
        unsafe {
            let Self { gate, stage } = self.get_unchecked_mut();
            StageRef::new(gate.gate(), stage)
        }
    }

    /// Drops nothing: a node that a wake has unlinked has no waker left.
    ///
    /// # Safety
    ///
    /// The old stage must have no node, or one that its owner has seen unlinked.
    #[inline]
    unsafe fn overwrite(self: Pin<&mut Self>, stage: Stage) {
        // SAFETY: nothing points into the old stage (rule 1).
        let place = unsafe { &mut self.get_unchecked_mut().stage };
        sys::overwrite(&mut **place, stage);
    }

    /// Claims the gate, if neither this waiter nor anyone else has begun to wait.
    #[inline]
    pub(crate) fn claim_alone(self: Pin<&mut Self>) -> bool {
        let word = &self.gate.gate().word;
        let won =
            self.is_new() && word.peek() == State::only(Phase::Empty) && word.try_claim_alone();
        if won {
            // SAFETY: that stage has no node.
            unsafe { self.overwrite(Stage::Holding(Ticket::NONE)) };
        }
        won
    }

    /// Hands the claim over, and keeps the waiter's place in line. The two share a ticket, so that the
    /// claim's failure is not offered to this very waiter.
    #[inline]
    pub(crate) fn take_claim(mut self: Pin<&mut Self>) -> Claim<G> {
        let ticket = self.as_mut().stage().give_up_holding();
        Claim::assume(self.gate.clone(), ticket)
    }

    /// Hands the claim over, and finishes.
    #[inline]
    pub(crate) fn finish_with_claim(mut self: Pin<&mut Self>) -> Claim<G> {
        let ticket = self.stage.holders_ticket();
        // SAFETY: a stage that has a holder's ticket has no node.
        unsafe { self.as_mut().overwrite(Stage::Finished) };
        Claim::assume(self.gate.clone(), ticket)
    }
}

impl<'a, T> Waiter<&'a Slot<T>> {
    /// Finishes, if the slot has its value and an empty chain. That is the whole of most polls.
    #[inline]
    pub(crate) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        if self.is_finished() {
            return None;
        }
        let value = self.gate.get_settled()?;
        // SAFETY: the load acquired an empty chain, so any node is unlinked (rule 4).
        unsafe { self.overwrite(Stage::Finished) };
        Some(value)
    }
}

impl<G: GateRef> Drop for Waiter<G> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_finished() && !self.is_new() {
            // SAFETY: a waiter that is being dropped does not move again.
            unsafe { Pin::new_unchecked(self) }.stage().finish();
        }
    }
}
