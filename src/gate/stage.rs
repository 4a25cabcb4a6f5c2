//! The life of a waiter's node. This is the owner that the rules in [`super::node`] speak of.

use core::mem;
use core::task::{Poll, Waker};

use super::chain::Chain;
use super::node::Node;
use super::order::{OnOffer, Patience, Role, Ticket};
use super::word::{Phase, State};
use super::{Admission, Gate};
use crate::sys::runtime::Place;
use crate::sys::unwind;

/// A new future is only this enum's tag, so one that never waits never builds a node.
pub(super) enum Stage {
    /// Has no place at the gate: it has yet to wait, or has found the gate done.
    Outside,
    Finished,
    /// Has the claim.
    Holding(Ticket),
    /// Has been woken, has made way for another, or has had the claim, and is not in the chain.
    Awake(Role, Ticket),
    /// Has the claim if the node is a holder, and waits or has just waited if not.
    Node(Node),
}

impl Stage {
    #[inline]
    pub(super) fn has_claim(&self) -> bool {
        if let Self::Node(node) = self {
            return node.role().is_none();
        }
        matches!(self, Self::Holding(_))
    }

    #[inline]
    fn ticket(&self) -> Ticket {
        match self {
            Self::Outside | Self::Finished => Ticket::NONE,
            Self::Holding(ticket) | Self::Awake(_, ticket) => *ticket,
            Self::Node(node) => node.ticket(),
        }
    }

    /// Panics unless the stage is `Holding`.
    #[inline]
    pub(super) fn holders_ticket(&self) -> Ticket {
        #[cold]
        fn has_no_claim() -> ! {
            unreachable!("only a waiter that is running its attempt has a claim to hand over")
        }
        match self {
            Self::Holding(ticket) => *ticket,
            _ => has_no_claim(),
        }
    }

    /// The node, if it may still be linked. That is exact under the chain's lock.
    #[inline]
    fn linked(&self) -> Option<&Node> {
        match self {
            Self::Node(node) if !node.is_unlinked() => Some(node),
            _ => None,
        }
    }

    /// The role and the ticket with which the stage waits once it is no longer linked.
    #[inline]
    fn next_place(&self, first_role: Role, last_offer: Patience) -> (Role, Ticket) {
        let place = match self {
            Self::Outside => Some((first_role, Ticket::NONE)),
            Self::Awake(role, ticket) => Some((*role, *ticket)),
            Self::Node(node) => node.next_place(last_offer),
            Self::Holding(_) | Self::Finished => None,
        };
        place.expect("only a waiting stage is polled")
    }

    fn is_observer(&self) -> bool {
        matches!(self, Self::Node(node) if node.role() == Some(Role::Observer))
    }

    #[inline]
    fn node(&self) -> &Node {
        match self {
            Self::Node(node) => node,
            _ => unreachable!("the stage has a node"),
        }
    }
}

/// What comes of asking to be let in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Admitted(Admission),
    /// The waiter is in the chain, and will be woken.
    Asleep,
    /// The gate is empty, but is being kept for an older contender. No wake may follow.
    MustMakeWay,
}

/// An `Err` is a newer state of the word than the one that was acted on, so the caller must decide again.
type Tried = Result<Verdict, State>;

/// A borrowed [`Waiter`](super::Waiter), without the type of its pointer to the gate. The stage is
/// pinned: it is overwritten in place, and only while it has no linked node.
///
/// None of this is thus compiled again for each type. It is over 4 KB, or twice what the benchmark of bytes finds
/// for a whole call site with a type of value of its own.
pub(crate) struct StageRef<'a> {
    gate: &'a Gate,
    stage: &'a mut Stage,
}

impl<'a> StageRef<'a> {
    /// # Safety
    ///
    /// `stage` must be pinned, must never be used with another gate, and must not be dropped with a
    /// node before [`Self::finish`] has been called (rule 1).
    #[inline]
    pub(super) unsafe fn new(gate: &'a Gate, stage: &'a mut Stage) -> Self {
        Self { gate, stage }
    }

    pub(crate) fn gate(&self) -> &'a Gate {
        self.gate
    }

    pub(crate) fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::Finished)
    }

    pub(crate) fn has_claim(&self) -> bool {
        self.stage.has_claim()
    }

    /// Waits until the gate is done, or until this stage has the claim, unless it only observes. A contender
    /// that misses `last_offer` goes to the back of the line.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        role: Role,
        last_offer: Patience,
        waker: &Waker,
    ) -> Poll<Admission> {
        match self.enter(role, last_offer, OnOffer::SpendPoll, waker) {
            Verdict::Admitted(admission) => Poll::Ready(admission),
            Verdict::Asleep => Poll::Pending,
            Verdict::MustMakeWay => {
                // Sleeping would let an idle contender stall this one.
                waker.wake_by_ref();
                Poll::Pending
            }
        }
    }

    /// As [`Self::poll`], but leaves it to the caller how to make way.
    #[inline(always)]
    pub(crate) fn enter(
        &mut self,
        role: Role,
        last_offer: Patience,
        on_offer: OnOffer,
        waker: &Waker,
    ) -> Verdict {
        let seen = self.gate.word.load();
        // Most waits are a first one, for an attempt that is running. Inlining that case, with `sleep`
        // and `link`, gains a sixth on the benchmark "wake 1000 futures".
        if matches!(self.stage, Stage::Outside) && seen.phase() == Phase::Running {
            return match self.sleep(seen, role, Ticket::NONE, waker) {
                Ok(verdict) => verdict,
                Err(newer) => self.enter_from_any_stage(newer, role, last_offer, on_offer, waker),
            };
        }
        self.enter_from_any_stage(seen, role, last_offer, on_offer, waker)
    }

    #[inline(never)]
    fn enter_from_any_stage(
        &mut self,
        mut seen: State,
        role: Role,
        last_offer: Patience,
        on_offer: OnOffer,
        waker: &Waker,
    ) -> Verdict {
        assert!(!self.stage.has_claim() && !matches!(self.stage, Stage::Finished));
        loop {
            let tried = match seen.phase() {
                Phase::Done => Ok(self.leave_done_gate()),
                Phase::Empty if role != Role::Observer => self.claim(seen, last_offer, on_offer),
                _ if self.stage.linked().is_some() => self.replace_waker(seen, waker),
                _ => {
                    let (role, ticket) = self.stage.next_place(role, last_offer);
                    self.sleep(seen, role, ticket, waker)
                }
            };
            match tried {
                Ok(verdict) => return verdict,
                Err(newer) => seen = newer,
            }
        }
    }

    fn leave_done_gate(&mut self) -> Verdict {
        self.unlink();
        // Not finished, as the caller may have yet to leave the graph of waits.
        *self.stage = Stage::Outside;
        Verdict::Admitted(Admission::Done)
    }

    /// For a stage that has no linked node.
    #[inline(always)]
    fn sleep(&mut self, seen: State, role: Role, ticket: Ticket, waker: &Waker) -> Tried {
        let ticket = match role {
            Role::Observer => Ticket::NONE,
            Role::Contender | Role::Returning(_) => ticket.or_next(),
        };
        self.link(seen, Node::first(role, ticket, waker))
    }

    /// Claims a gate that was seen empty, unless it is being kept for an older contender.
    fn claim(&mut self, seen: State, last_offer: Patience, on_offer: OnOffer) -> Tried {
        let (_, ticket) = self.stage.next_place(Role::Contender, last_offer);
        let is_alone = seen == State::only(Phase::Empty) && self.gate.word.try_claim_alone();
        if !is_alone {
            let mut chain = Chain::lock(&self.gate.word, seen);
            if chain.state().phase() != Phase::Empty {
                return Err(chain.state());
            }
            let own = self.stage.linked();
            if must_make_way(&chain, ticket, on_offer) {
                drop(chain);
                if own.is_none() {
                    // A newcomer needs its ticket now, as it may find an offer at every poll. A miss may
                    // have been marked since the look above.
                    let (role, ticket) = self.stage.next_place(Role::Contender, last_offer);
                    *self.stage = Stage::Awake(role, ticket.or_next());
                }
                return Ok(Verdict::MustMakeWay);
            }
            if let Some(own) = own {
                // SAFETY: the node is linked, and `new`'s caller used no other gate.
                unsafe { chain.remove(own) };
            }
            chain.start_attempt();
        }
        *self.stage = Stage::Holding(ticket);
        Ok(Verdict::Admitted(Admission::Claimed))
    }

    /// Gives a linked node its new waker, in the same place.
    #[cold]
    fn replace_waker(&mut self, seen: State, waker: &Waker) -> Tried {
        let old = self.stage.node();
        if old.try_replace_waker(waker) {
            return Ok(Verdict::Asleep);
        }
        let role = old.role().expect("a holder does not wait");
        // Declared before the chain, so that whichever node ends up here is dropped after the unlock.
        let mut spare = Stage::Node(Node::repolled(role, old.ticket(), waker));
        let mut chain = Chain::lock(&self.gate.word, seen);
        if !old.is_asleep() || chain.state().admits(role) {
            return Err(chain.state());
        }
        // SAFETY: the old node is linked until it is removed, and only then moves. The new one has
        // its role, and `new`'s caller keeps rule 1.
        unsafe {
            let previous = chain.remove(old);
            mem::swap(self.stage, &mut spare);
            chain.insert_after(previous, self.stage.node());
        }
        Ok(Verdict::Asleep)
    }

    /// Links `node`, unless the gate admits it after all. Any old node must be unlinked.
    #[inline(always)]
    fn link(&mut self, seen: State, node: Node) -> Tried {
        *self.stage = Stage::Node(node);
        let node = self.stage.node();
        let mut chain = Chain::lock(&self.gate.word, seen);
        if let Some(role) = node.role() {
            if chain.state().admits(role) {
                return Err(chain.state());
            }
        }
        // SAFETY: the node is new, and `new`'s caller keeps rule 1.
        unsafe { chain.push(node) };
        Ok(Verdict::Asleep)
    }

    /// Makes sure that any node is unlinked. Returns whether it was still asleep.
    #[inline]
    fn unlink(&mut self) -> bool {
        if self.stage.linked().is_none() {
            return false;
        }
        let mut chain = self.gate.lock_chain();
        // A wake may have unlinked it meanwhile.
        let Some(node) = self.stage.linked() else {
            return false;
        };
        let was_asleep = node.is_asleep();
        // SAFETY: the node is linked, and `new`'s caller used no other gate.
        unsafe { chain.remove(node) };
        was_asleep
    }

    /// Shows blocked threads that the claim's holder is suspended at `place`.
    pub(crate) fn show_holder(&mut self, place: Place, waker: &Waker) {
        assert!(matches!(self.stage, Stage::Holding(_)));
        let holder = Node::holder(place, self.stage.ticket(), waker);
        let linked = self.link(self.gate.word.peek(), holder);
        debug_assert!(linked.is_ok(), "no state of the gate turns its holder away");
    }

    /// Undoes [`Self::show_holder`], if that was called.
    pub(crate) fn hide_holder(&mut self) {
        if let Stage::Node(node) = &*self.stage {
            assert!(node.role().is_none());
            self.unlink();
            *self.stage = Stage::Holding(self.stage.ticket());
        }
    }

    /// Goes back in line without releasing the gate. Returns the ticket, for whoever takes the claim over.
    pub(super) fn give_up_holding(&mut self) -> Ticket {
        let ticket = self.stage.holders_ticket().or_next();
        *self.stage = Stage::Awake(Role::Contender, ticket);
        ticket
    }

    /// Leaves the gate from any stage, giving up a claim or passing on a wake.
    pub(crate) fn finish(&mut self) {
        if matches!(self.stage, Stage::Outside | Stage::Finished) {
            *self.stage = Stage::Finished;
            return;
        }
        let was_asleep = self.unlink();
        let duty = if self.stage.has_claim() {
            Duty::Release(self.stage.ticket())
        } else if was_asleep || self.stage.is_observer() {
            Duty::None
        } else {
            Duty::PassWakeOn
        };
        let wake_others = || match duty {
            Duty::Release(ticket) => self.gate.release(ticket),
            Duty::PassWakeOn => self.gate.pass_wake_on(),
            Duty::None => {}
        };
        // Both steps run a waker's code, and a panic in the first must not skip the second.
        unwind::both(|| *self.stage = Stage::Finished, wake_others);
    }
}

/// What a waiter that leaves owes to the others.
enum Duty {
    Release(Ticket),
    PassWakeOn,
    None,
}

fn must_make_way(chain: &Chain<'_>, ticket: Ticket, on_offer: OnOffer) -> bool {
    let Some(offered) = chain.offered() else {
        return false;
    };
    if !offered.ticket().is_older_than(ticket) {
        return false;
    }
    match on_offer {
        OnOffer::SpendPoll => offered.try_hold_offer(),
        OnOffer::Wait => true,
        OnOffer::Ignore => false,
    }
}
