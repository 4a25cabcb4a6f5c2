//! The life of a future's node. This is the owner that the rules in [`super::node`] speak of.

use core::task::{Poll, Waker};

use super::chain::Chain;
use super::node::{Arrival, Body, NEWCOMER, Node, Sleeper};
use super::word::State;
use super::{Gate, Role};
use crate::sys::runtime::Place;
use crate::sys::unwind;

/// A new future is only this enum's tag, so one that never waits never builds a node.
pub(super) enum Stage {
    Idle,
    Finished,
    /// Keeps the claim.
    Holding,
    /// Keeps the claim if the node is a holder, and waits or has just waited if not.
    Node(Node),
}

impl Stage {
    #[inline]
    pub(super) fn sleeper(&self) -> Option<(&Node, &Sleeper)> {
        match self {
            Self::Node(node) => Some((node, node.sleeper()?)),
            _ => None,
        }
    }
}

/// A pinned stage. It is overwritten in place, and only while it has no linked node.
pub(super) struct Pinned<'a> {
    gate: &'a Gate,
    stage: &'a mut Stage,
}

impl<'a> Pinned<'a> {
    /// # Safety
    ///
    /// `stage` must be pinned, must never be used with another gate, and must not be dropped with a
    /// node before [`Self::abandon`] has been called (rule 1).
    #[inline]
    pub(super) unsafe fn new(gate: &'a Gate, stage: &'a mut Stage) -> Self {
        Self { gate, stage }
    }

    /// Waits for a state that admits `role`. When this is ready, any node is unlinked.
    #[inline]
    pub(super) fn poll_admission(self, role: Role, waker: &Waker) -> Poll<State> {
        let seen = self.gate.word.load();
        match self.stage {
            Stage::Node(_) => self.poll_again(seen, role, waker),
            _ => self.join(seen, role, waker, NEWCOMER),
        }
    }

    fn poll_again(self, seen: State, role: Role, waker: &Waker) -> Poll<State> {
        let (node, sleeper) = self.stage.sleeper().expect("a holder does not wait");
        leave_graph(node, sleeper);
        if !seen.admits(role) && sleeper.is_linked() {
            sleeper.register(waker);
            if sleeper.is_linked() {
                return Poll::Pending;
            }
        }
        unlink(self.gate, node, sleeper);
        // SAFETY: the node is unlinked, so it is its owner's alone (rules 2 and 4).
        let arrival = sleeper.arrival.with(|arrival| unsafe { *arrival });
        self.join(seen, role, waker, arrival)
    }

    /// The old node, if any, must be unlinked.
    #[inline(always)]
    fn join(self, seen: State, role: Role, waker: &Waker, arrival: Arrival) -> Poll<State> {
        if seen.admits(role) {
            return Poll::Ready(seen);
        }
        let word = &self.gate.word;
        let node = self.set_node(Body::Sleeper(Sleeper::new(role, arrival)));
        if let Some(sleeper) = node.sleeper() {
            sleeper.register(waker);
        }
        let mut chain = Chain::lock(word, seen);
        if chain.state().admits(role) {
            return Poll::Ready(chain.state());
        }
        // SAFETY: the node is new, and `new`'s caller keeps rule 1.
        unsafe { chain.push(node) };
        Poll::Pending
    }

    /// # Safety
    ///
    /// The stage must have no linked node, and `new` no node at all.
    #[inline]
    pub(super) unsafe fn overwrite(self, new: Stage) {
        *self.stage = new;
    }

    /// Records that the future keeps the claim, and tells blocked threads of `place`.
    pub(super) fn hold(self, place: Option<Place>) {
        assert!(matches!(self.stage, Stage::Idle));
        let Some(place) = place else {
            return *self.stage = Stage::Holding;
        };
        let word = &self.gate.word;
        let node = self.set_node(Body::Holder(place));
        // SAFETY: the node is new, and `new`'s caller keeps rule 1.
        unsafe { Chain::lock(word, word.peek()).push(node) };
    }

    /// Undoes [`Self::hold`]. The claim is then the caller's to end.
    pub(super) fn stop_holding(self) {
        let seen = self.gate.word.peek();
        // The next poll renews the waits that are still wanted.
        self.gate.forget_waits(seen);
        if let Stage::Node(holder) = &*self.stage {
            assert!(holder.sleeper().is_none());
            // SAFETY: `hold` linked it here, and nobody else unlinks a holder.
            unsafe { Chain::lock(&self.gate.word, seen).remove(holder) };
        }
        *self.stage = Stage::Idle;
    }

    /// Finishes from any stage.
    pub(super) fn abandon(self) {
        let Self { gate, stage } = self;
        if matches!(stage, Stage::Idle | Stage::Finished) {
            return *stage = Stage::Finished;
        }
        let Some((node, sleeper)) = stage.sleeper() else {
            Pinned { gate, stage }.stop_holding();
            *stage = Stage::Finished;
            return gate.release();
        };
        leave_graph(node, sleeper);
        if unlink(gate, node, sleeper) || sleeper.role == Role::Observer {
            unwind::shield(|| *stage = Stage::Finished);
        } else {
            // Both steps run a waker's code, and a panic in the first must not skip the second.
            unwind::both(|| *stage = Stage::Finished, || gate.pass_wake_on());
        }
    }

    /// The old node, if any, must be unlinked.
    #[inline]
    fn set_node(self, body: Body) -> &'a Node {
        *self.stage = Stage::Node(Node::new(body));
        match self.stage {
            Stage::Node(node) => node,
            _ => unreachable!(),
        }
    }
}

/// Takes a stage's node out of its gate's chain. Returns `false` if another had already done so.
#[inline]
fn unlink(gate: &Gate, node: &Node, sleeper: &Sleeper) -> bool {
    if sleeper.is_released() {
        return false;
    }
    let mut chain = Chain::lock(&gate.word, gate.word.peek());
    let linked = sleeper.is_linked();
    if linked {
        // SAFETY: the node is linked, and `Pinned::new`'s caller used no other gate.
        unsafe { chain.remove(node) };
    }
    linked
}

#[inline]
fn leave_graph(_node: &Node, _sleeper: &Sleeper) {
    #[cfg(feature = "std")]
    if _sleeper.in_graph.replace(false) {
        crate::graph::with(|graph| graph.remove(_node.id()));
    }
}
