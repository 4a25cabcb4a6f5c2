//! The life of a future's node. This is the owner that the rules in [`super::node`] speak of.
//!
//! Nothing here is generic, so it is compiled once for all cells and initializers.

use core::task::{Poll, Waker, ready};

use super::chain::Chain;
use super::node::Node;
use super::word::{Phase, State};
use super::{Admission, Gate, Role};
use crate::sys::runtime::Place;
use crate::sys::unwind;

/// A new future is only this enum's tag, so one that never waits never builds a node.
pub(super) enum Stage {
    Idle,
    Finished,
    /// Has the claim.
    Holding,
    /// Has the claim if the node is a holder, and waits or has just waited if not.
    Node(Node),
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
    /// node before [`Self::finish`] has been called (rule 1).
    #[inline]
    pub(super) unsafe fn new(gate: &'a Gate, stage: &'a mut Stage) -> Self {
        Self { gate, stage }
    }

    /// Waits until the gate is done, or until this stage has the claim, unless it only observes.
    pub(super) fn poll(mut self, role: Role, waker: &Waker) -> Poll<Admission> {
        loop {
            let seen = self.gate.word.load();
            let admitting = match self.stage {
                Stage::Idle => ready!(self.join(seen, role, waker)),
                Stage::Node(_) => ready!(self.poll_again(seen, waker)),
                Stage::Holding | Stage::Finished => unreachable!("only a waiting stage is polled"),
            };
            // Any node is unlinked now. It is kept so that a panic would pass its wake on.
            match self.gate.claim_if_empty(admitting) {
                Phase::Running => {}
                Phase::Done => {
                    *self.stage = Stage::Idle;
                    return Poll::Ready(Admission::Done);
                }
                Phase::Empty => {
                    *self.stage = Stage::Holding;
                    return Poll::Ready(Admission::Claimed);
                }
            }
        }
    }

    /// Returns a state that admits `role`, or else links a new node. Any old one must be unlinked.
    #[inline]
    fn join(&mut self, seen: State, role: Role, waker: &Waker) -> Poll<State> {
        if seen.admits(role) {
            return Poll::Ready(seen);
        }
        self.link(seen, Node::first(role, waker))
    }

    fn poll_again(&mut self, seen: State, waker: &Waker) -> Poll<State> {
        let Stage::Node(node) = &*self.stage else {
            unreachable!("the stage has a node");
        };
        let role = node.role().expect("a holder does not wait");
        if !seen.admits(role) && node.try_replace_waker(waker) {
            return Poll::Pending;
        }
        match (unlink(self.gate, node), role) {
            (Unlinked::ByOwner, _) if !seen.admits(role) => {
                self.link(seen, Node::repolled(role, waker))
            }
            (_, Role::Contender) => self.join(seen, Role::Returning, waker),
            (_, _) => self.join(seen, role, waker),
        }
    }

    /// Links `node`, unless the gate admits it after all. Any old node must be unlinked.
    #[inline]
    fn link(&mut self, seen: State, node: Node) -> Poll<State> {
        *self.stage = Stage::Node(node);
        let Stage::Node(node) = &*self.stage else {
            unreachable!("it was just stored");
        };
        let mut chain = Chain::lock(&self.gate.word, seen);
        if node.role().is_some_and(|role| chain.state().admits(role)) {
            return Poll::Ready(chain.state());
        }
        // SAFETY: the node is new, and `new`'s caller keeps rule 1.
        unsafe { chain.push(node) };
        Poll::Pending
    }

    /// Shows blocked threads that the claim's holder is suspended at `place`.
    pub(super) fn show_holder(mut self, place: Place, waker: &Waker) {
        assert!(matches!(self.stage, Stage::Holding));
        let _always_pending = self.link(self.gate.word.peek(), Node::holder(place, waker));
    }

    /// Undoes [`Self::show_holder`], if that was called.
    pub(super) fn hide_holder(self) {
        if let Stage::Node(node) = &*self.stage {
            assert!(node.role().is_none());
            unlink(self.gate, node);
            *self.stage = Stage::Holding;
        }
    }

    /// Leaves the gate from any stage, giving up a claim or passing on a wake.
    pub(super) fn finish(self) {
        let Self { gate, stage } = self;
        let then: fn(&Gate) = match &*stage {
            Stage::Idle | Stage::Finished => |_| {},
            Stage::Holding => Gate::release,
            Stage::Node(node) => match (unlink(gate, node), node.role()) {
                (_, None) => Gate::release,
                (Unlinked::ByOwner, _) | (_, Some(Role::Observer)) => |_| {},
                (Unlinked::Already, Some(_)) => Gate::pass_wake_on,
            },
        };
        // Both steps run a waker's code, and a panic in the first must not skip the second.
        unwind::both(|| *stage = Stage::Finished, || then(gate));
    }
}

enum Unlinked {
    ByOwner,
    Already,
}

/// Makes sure that a stage's node is out of its gate's chain, and that nobody is still touching it.
#[inline]
fn unlink(gate: &Gate, node: &Node) -> Unlinked {
    if node.is_released() {
        return Unlinked::Already;
    }
    let mut chain = gate.lock_chain();
    if !node.is_linked() {
        return Unlinked::Already;
    }
    // SAFETY: the node is linked, and `Pinned::new`'s caller used no other gate.
    unsafe { chain.remove(node) };
    Unlinked::ByOwner
}
