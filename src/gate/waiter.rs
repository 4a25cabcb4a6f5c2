//! A future's standing with a gate: waiting in its chain, or holding its claim.
//!
//! This is the typed, inlined front. [`super::stage`] does all that involves a node.

use core::mem::ManuallyDrop;
use core::pin::Pin;
use core::ptr;
use core::task::{Poll, Waker, ready};

use super::stage::{Pinned, Stage};
use super::word::{Phase, State};
use super::{Claim, GateRef, Role, Turn};
use crate::sys::runtime::Place;

pub(crate) struct Waiter<G: GateRef> {
    gate: G,
    /// `finish` drops any node. Without drop glue, the paths that have none are a single store.
    stage: ManuallyDrop<Stage>,
}

impl<G: GateRef> Waiter<G> {
    #[inline]
    pub(crate) fn new(gate: G) -> Self {
        Self {
            gate,
            stage: ManuallyDrop::new(Stage::Idle),
        }
    }

    #[inline]
    pub(crate) fn target(&self) -> &G {
        &self.gate
    }

    #[inline]
    fn is_idle(&self) -> bool {
        matches!(*self.stage, Stage::Idle)
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        matches!(*self.stage, Stage::Finished)
    }

    #[inline]
    pub(crate) fn keeps_claim(&self) -> bool {
        match &*self.stage {
            Stage::Idle | Stage::Finished => false,
            Stage::Holding => true,
            Stage::Node(node) => node.sleeper().is_none(),
        }
    }

    #[inline]
    fn project(self: Pin<&mut Self>) -> (&G, Pinned<'_>) {
        // SAFETY: `Pinned` does not move the stage, which has only ever been used with this gate,
        // and `Waiter`'s destructor finishes it.
        unsafe {
            let Self { gate, stage } = self.get_unchecked_mut();
            (gate, Pinned::new(gate.gate(), stage))
        }
    }

    /// Finishes a waiter that has not begun to wait, if `look` finds what it came for.
    #[inline]
    pub(crate) fn finish_early<R>(
        self: Pin<&mut Self>,
        look: impl FnOnce(&G) -> Option<R>,
    ) -> Option<R> {
        if !self.is_idle() {
            return None;
        }
        let found = look(&self.gate)?;
        // SAFETY: an idle stage has no node, so nothing that is pinned is overwritten.
        unsafe { self.get_unchecked_mut() }.stage = ManuallyDrop::new(Stage::Finished);
        Some(found)
    }

    /// Finishes a waiter that has been woken, if `look` finds the gate done.
    #[inline]
    pub(crate) fn finish_woken<R>(
        mut self: Pin<&mut Self>,
        look: impl FnOnce(&G) -> Option<R>,
    ) -> Option<R> {
        let (_, sleeper) = self.stage.sleeper()?;
        if sleeper.in_graph.get() || !sleeper.is_released() {
            return None;
        }
        let found = look(&self.gate)?;
        // SAFETY: the node is released, and only its owner links it.
        unsafe { self.as_mut().project().1.overwrite(Stage::Finished) };
        Some(found)
    }

    /// Claims the gate, if neither this waiter nor anyone else has begun to wait.
    #[inline]
    pub(crate) fn claim_alone(&self) -> Option<Claim<G>> {
        let word = &self.gate.gate().word;
        let won =
            self.is_idle() && word.peek() == State::only(Phase::Empty) && word.try_claim_alone();
        won.then(|| Claim::assume(self.gate.clone()))
    }

    /// Waits until the gate is done.
    #[inline]
    pub(crate) fn poll_done(self: Pin<&mut Self>, waker: &Waker) -> Poll<()> {
        (self.project().1.poll_admission(Role::Observer, waker)).map(drop)
    }

    /// Waits until the gate is done, or this waiter has claimed it.
    #[inline(always)]
    pub(crate) fn poll_turn(mut self: Pin<&mut Self>, waker: &Waker) -> Poll<Turn<G>> {
        loop {
            let seen = ready!(
                self.as_mut()
                    .project()
                    .1
                    .poll_admission(Role::Contender, waker)
            );
            if let Some(turn) = Claim::try_take_after(&self.gate, seen) {
                // The node was kept until now so that a panic would pass its wake on.
                // SAFETY: `poll_admission` was ready.
                unsafe { self.project().1.overwrite(Stage::Idle) };
                return Poll::Ready(turn);
            }
        }
    }

    /// Keeps the claim of an initializer that is suspended at `place`.
    #[inline]
    pub(crate) fn keep(self: Pin<&mut Self>, claim: Claim<G>, place: Option<Place>) {
        assert!(ptr::eq(claim.into_gate().gate(), self.gate.gate()));
        self.project().1.hold(place);
    }

    /// Takes back the claim given to [`Self::keep`].
    #[inline]
    pub(crate) fn resume(self: Pin<&mut Self>) -> Option<Claim<G>> {
        if !self.keeps_claim() {
            return None;
        }
        let (gate, pinned) = self.project();
        pinned.stop_holding();
        Some(Claim::assume(gate.clone()))
    }

    /// Leaves the gate for good, giving up a claim or passing on a wake.
    #[inline]
    pub(crate) fn finish(mut self: Pin<&mut Self>) {
        if self.as_mut().finish_early(|_| Some(())).is_none() {
            self.project().1.abandon();
        }
    }

    /// After a pending poll, lets `enter` put this wait in the graph, and say whether it did. The
    /// wait leaves the graph when it is next polled, or dropped.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn enter_graph(
        self: Pin<&mut Self>,
        enter: impl FnOnce(&super::Gate, usize) -> bool,
    ) {
        if let Some((node, sleeper)) = self.stage.sleeper() {
            sleeper.in_graph.set(enter(self.gate.gate(), node.id()));
        }
    }
}

impl<G: GateRef> Drop for Waiter<G> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_finished() {
            // SAFETY: a waiter that is being dropped does not move again.
            unsafe { Pin::new_unchecked(self) }.finish();
        }
    }
}
