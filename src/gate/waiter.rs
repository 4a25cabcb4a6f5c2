//! A future's standing with a gate: waiting in its chain, or holding its claim.
//!
//! This is the owner that the rules in [`super::node`] speak of.

use core::pin::Pin;
use core::ptr;
use core::task::{Poll, Waker, ready};

use super::chain::Chain;
use super::node::{Body, Node, Sleeper};
use super::word::State;
use super::{Claim, Gate, GateRef, Role, Turn};
use crate::sys::runtime::Place;
use crate::sys::unwind;

pub(crate) struct Waiter<G: GateRef> {
    gate: G,
    stage: Stage,
}

/// A new future is only this enum's tag, so one that never waits never builds a node.
enum Stage {
    Idle,
    Finished,
    /// Keeps the claim.
    Holding,
    /// Keeps the claim if the node is a holder, and waits or has just waited if not.
    Node(Node),
}

impl<G: GateRef> Waiter<G> {
    #[inline]
    pub(crate) fn new(gate: G) -> Self {
        Self {
            gate,
            stage: Stage::Idle,
        }
    }

    #[inline]
    pub(crate) fn target(&self) -> &G {
        &self.gate
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::Finished)
    }

    #[inline]
    pub(crate) fn keeps_claim(&self) -> bool {
        match &self.stage {
            Stage::Idle | Stage::Finished => false,
            Stage::Holding => true,
            Stage::Node(node) => node.sleeper().is_none(),
        }
    }

    #[inline]
    fn project(self: Pin<&mut Self>) -> (&G, Pinned<'_>) {
        // SAFETY: `Pinned` never moves the stage, and `gate` is not structurally pinned.
        let Self { gate, stage } = unsafe { self.get_unchecked_mut() };
        (
            gate,
            Pinned {
                gate: gate.gate(),
                stage,
            },
        )
    }

    /// Waits until the gate is done.
    #[inline]
    pub(crate) fn poll_done(self: Pin<&mut Self>, waker: &Waker) -> Poll<()> {
        (self.project().1.poll_admission(Role::Observer, waker)).map(drop)
    }

    /// Waits until the gate is done, or this waiter has claimed it.
    #[inline]
    pub(crate) fn poll_turn(self: Pin<&mut Self>, waker: &Waker) -> Poll<Turn<G>> {
        let (gate, mut pinned) = self.project();
        loop {
            let seen = ready!(pinned.poll_admission(Role::Contender, waker));
            if let Some(turn) = Claim::try_take_after(gate, seen) {
                // The node is unlinked. It was kept until now so that a panic passes its wake on.
                *pinned.stage = Stage::Idle;
                return Poll::Ready(turn);
            }
        }
    }

    /// Keeps the claim of an initializer that is suspended at `place`.
    #[inline]
    pub(crate) fn keep(self: Pin<&mut Self>, claim: Claim<G>, place: Option<Place>) {
        assert!(self.is_idle());
        let (gate, mut pinned) = self.project();
        assert!(ptr::eq(claim.into_gate().gate(), gate.gate()));
        match place {
            Some(place) => pinned.link_holder(place),
            None => *pinned.stage = Stage::Holding,
        }
    }

    /// Takes back the claim given to [`Self::keep`].
    #[inline]
    pub(crate) fn resume(self: Pin<&mut Self>) -> Option<Claim<G>> {
        if !self.keeps_claim() {
            return None;
        }
        let (gate, mut pinned) = self.project();
        pinned.stop_holding();
        Some(Claim::assume(gate.clone()))
    }

    /// Leaves the gate for good, giving up a claim or passing on a wake.
    #[inline]
    pub(crate) fn finish(self: Pin<&mut Self>) {
        let (_, mut pinned) = self.project();
        match pinned.stage {
            Stage::Idle | Stage::Finished => *pinned.stage = Stage::Finished,
            Stage::Holding | Stage::Node(_) => pinned.abandon(),
        }
    }

    /// After a pending poll, lets `enter` put this wait in the graph, and say whether it did. The
    /// wait leaves the graph when it is next polled, or dropped.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn enter_graph(self: Pin<&mut Self>, enter: impl FnOnce(&Gate, usize) -> bool) {
        if let Stage::Node(node) = &self.stage {
            if let Some(sleeper) = node.sleeper() {
                sleeper.in_graph.set(enter(self.gate.gate(), node.id()));
            }
        }
    }
}

impl<G: GateRef> Drop for Waiter<G> {
    #[inline]
    fn drop(&mut self) {
        if !matches!(self.stage, Stage::Idle | Stage::Finished) {
            // SAFETY: a waiter that is being dropped does not move again.
            unsafe { Pin::new_unchecked(self) }.finish();
        }
    }
}

/// A pinned waiter without its type. The stage is overwritten in place, never moved, and only
/// while it has no linked node. A node that it has is linked in `gate`'s chain or in none.
struct Pinned<'a> {
    gate: &'a Gate,
    stage: &'a mut Stage,
}

impl Pinned<'_> {
    /// When this is ready, the node is unlinked, and the result is the state that admits `role`.
    #[inline]
    fn poll_admission(&mut self, role: Role, waker: &Waker) -> Poll<State> {
        let seen = self.gate.word.load();
        if matches!(self.stage, Stage::Idle) && seen.admits(role) {
            return Poll::Ready(seen);
        }
        self.poll_in_chain(seen, role, waker)
    }

    fn poll_in_chain(&mut self, seen: State, role: Role, waker: &Waker) -> Poll<State> {
        let word = &self.gate.word;
        let mut rejoining = None;
        if let Stage::Node(node) = &*self.stage {
            let sleeper = node.sleeper().expect("a holder does not wait");
            leave_graph(node, sleeper);
            if !seen.admits(role) && sleeper.is_linked() {
                sleeper.register(waker);
                if sleeper.is_linked() {
                    return Poll::Pending;
                }
            }
            self.unlink(node, sleeper);
            // SAFETY: the node is unlinked, so it is its owner's alone (rules 2 and 4).
            rejoining = Some(sleeper.arrival.with(|arrival| unsafe { *arrival }));
        }
        if seen.admits(role) {
            return Poll::Ready(seen);
        }

        let node = self.set_node(Body::Sleeper(Sleeper::new(role)));
        if let Some(sleeper) = node.sleeper() {
            sleeper.register(waker);
        }
        let mut chain = Chain::lock(word, seen);
        if chain.state().admits(role) {
            return Poll::Ready(chain.state());
        }
        // SAFETY: the node is new and pinned, and `Waiter`'s destructor unlinks it (rule 1).
        unsafe { chain.push(node, rejoining) };
        Poll::Pending
    }

    /// The old node, if any, must be unlinked.
    #[inline]
    fn set_node(&mut self, body: Body) -> &Node {
        *self.stage = Stage::Node(Node::new(body));
        match &*self.stage {
            Stage::Node(node) => node,
            _ => unreachable!(),
        }
    }

    /// Returns `false` if the node had already been unlinked.
    #[inline]
    fn unlink(&self, node: &Node, sleeper: &Sleeper) -> bool {
        if sleeper.is_released() {
            return false;
        }
        let mut chain = Chain::lock(&self.gate.word, self.gate.word.peek());
        let linked = sleeper.is_linked();
        if linked {
            // SAFETY: the node is linked, and was pushed on no other gate's chain.
            unsafe { chain.remove(node) };
        }
        linked
    }

    fn link_holder(&mut self, place: Place) {
        let word = &self.gate.word;
        let node = self.set_node(Body::Holder(place));
        // SAFETY: the node is new and pinned, and `Waiter`'s destructor unlinks it (rule 1).
        unsafe { Chain::lock(word, word.peek()).push(node, None) };
    }

    /// The waiter must be keeping the claim, which then is the caller's to end.
    fn stop_holding(&mut self) {
        let seen = self.gate.word.peek();
        // The next poll renews the waits that are still wanted.
        self.gate.forget_waits(seen);
        if let Stage::Node(holder) = &*self.stage {
            // SAFETY: `link_holder` linked it here, and nobody else unlinks a holder.
            unsafe { Chain::lock(&self.gate.word, seen).remove(holder) };
        }
        *self.stage = Stage::Idle;
    }

    fn abandon(&mut self) {
        let sleeping = match &*self.stage {
            Stage::Node(node) => node.sleeper().map(|sleeper| (node, sleeper)),
            _ => None,
        };
        let Some((node, sleeper)) = sleeping else {
            self.stop_holding();
            *self.stage = Stage::Finished;
            return self.gate.release();
        };
        leave_graph(node, sleeper);
        let owes_wake = !self.unlink(node, sleeper) && sleeper.role == Role::Contender;
        // Both steps run a waker's code, and a panic in the first must not skip the second.
        let pass_wake_on = || {
            if owes_wake {
                self.gate.pass_wake_on();
            }
        };
        unwind::both(|| *self.stage = Stage::Finished, pass_wake_on);
    }
}

#[inline]
fn leave_graph(_node: &Node, _sleeper: &Sleeper) {
    #[cfg(feature = "std")]
    if _sleeper.in_graph.replace(false) {
        crate::graph::with(|graph| graph.remove(_node.id()));
    }
}
