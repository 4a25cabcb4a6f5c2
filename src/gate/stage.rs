//! The life of a future's node. This is the owner that the rules in [`super::node`] speak of.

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

impl Stage {
    #[inline]
    pub(super) fn has_claim(&self) -> bool {
        match self {
            Self::Idle | Self::Finished => false,
            Self::Holding => true,
            Self::Node(node) => node.role().is_none(),
        }
    }
}

/// A waiter without its type, so that what uses this is compiled once. The stage is pinned: it is
/// overwritten in place, and only while it has no linked node.
pub(crate) struct Standing<'a> {
    gate: &'a Gate,
    stage: &'a mut Stage,
}

impl<'a> Standing<'a> {
    /// # Safety
    ///
    /// `stage` must be pinned, must never be used with another gate, and must not be dropped with a
    /// node before [`Self::finish`] has been called (rule 1).
    #[inline]
    pub(super) unsafe fn new(gate: &'a Gate, stage: &'a mut Stage) -> Self {
        Self { gate, stage }
    }

    #[inline]
    pub(crate) fn gate(&self) -> &'a Gate {
        self.gate
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::Finished)
    }

    #[inline]
    pub(crate) fn has_claim(&self) -> bool {
        self.stage.has_claim()
    }

    /// Waits until the gate is done, or until this stage has the claim, unless it only observes.
    #[inline(always)]
    pub(crate) fn poll(&mut self, role: Role, waker: &Waker) -> Poll<Admission> {
        loop {
            let mut seen = self.gate.word.load();
            let role = match &*self.stage {
                Stage::Idle => role,
                Stage::Node(node) => {
                    if !node.is_released() {
                        ready!(self.poll_linked(seen, waker));
                    }
                    role.after_wake()
                }
                Stage::Holding | Stage::Finished => unreachable!("only a waiting stage is polled"),
            };
            // Any node is unlinked now. It is kept so that a panic would pass its wake on.
            if !seen.admits(role) {
                seen = ready!(self.link(seen, Node::first(role, waker)));
            }
            match self.gate.claim_if_empty(seen) {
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

    /// Gives a node that may still be linked its new waker. If this is ready, it is unlinked instead.
    #[cold]
    fn poll_linked(&mut self, seen: State, waker: &Waker) -> Poll<()> {
        let Stage::Node(node) = &*self.stage else {
            unreachable!("the stage has a node");
        };
        let role = node.role().expect("a holder does not wait");
        let must_wait = !seen.admits(role);
        if must_wait && node.try_replace_waker(waker) {
            return Poll::Pending;
        }
        match unlink(self.gate, node) {
            Unlinked::ByOwner if must_wait => {
                self.link(seen, Node::repolled(role, waker)).map(drop)
            }
            Unlinked::ByOwner | Unlinked::Already => Poll::Ready(()),
        }
    }

    /// Links `node`, unless the gate admits it after all. Any old node must be unlinked.
    #[inline(always)]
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
    pub(crate) fn show_holder(&mut self, place: Place, waker: &Waker) {
        assert!(matches!(self.stage, Stage::Holding));
        let _always_pending = self.link(self.gate.word.peek(), Node::holder(place, waker));
    }

    /// Undoes [`Self::show_holder`], if that was called.
    pub(crate) fn hide_holder(&mut self) {
        if let Stage::Node(node) = &*self.stage {
            assert!(node.role().is_none());
            unlink(self.gate, node);
            *self.stage = Stage::Holding;
        }
    }

    /// Leaves the gate from any stage, giving up a claim or passing on a wake.
    pub(crate) fn finish(&mut self) {
        let (gate, stage) = (self.gate, &mut *self.stage);
        let then = match &*stage {
            Stage::Idle | Stage::Finished => return *stage = Stage::Finished,
            Stage::Holding => Gate::release,
            Stage::Node(node) => match (unlink(gate, node), node.role()) {
                (_, None) => Gate::release,
                (Unlinked::ByOwner, _) | (_, Some(Role::Observer)) => {
                    return unwind::shield(|| *stage = Stage::Finished);
                }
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
    // SAFETY: the node is linked, and `Standing::new`'s caller used no other gate.
    unsafe { chain.remove(node) };
    Unlinked::ByOwner
}
