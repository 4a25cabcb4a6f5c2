//! The members that each have an initializer of their own, and so wait in line at the gate.

use core::pin::Pin;
use core::task::{Poll, Waker};
use std::sync::Arc;

use super::group::{ErrorSlot, Group, GroupClaim, SharedError};
use super::member::{Found, Member};
use super::owned::OwnedFuture;
use crate::diagnosis::Reason;
use crate::engine::Caller;
use crate::engine::shared_poll::last_offer;
use crate::gate::{Admission, OnOffer, Role, Verdict};
use crate::sys::{self, CallerKind, unwind};

pub(super) struct Line {
    /// Filled by the first shared error since the member began to wait.
    pub(super) next_error: Option<sys::Arc<ErrorSlot>>,
    /// From when the member gets the claim until the group has been told of its end, or a future has it.
    pub(super) has_turn: bool,
    /// For a thread: what its next poll does about an offer, and whether its last one made way.
    pub(super) on_offer: OnOffer,
    pub(super) is_making_way: bool,
}

impl Default for Line {
    fn default() -> Self {
        Self {
            next_error: None,
            has_turn: false,
            on_offer: OnOffer::Wait,
            is_making_way: false,
        }
    }
}

impl Line {
    #[inline]
    pub(super) fn is_owed_error(&self) -> bool {
        (self.next_error.as_ref()).is_some_and(|slot| slot.get().is_some())
    }

    fn take_error(&mut self) -> Option<SharedError> {
        let error = Arc::clone(self.next_error.as_ref()?.get()?);
        self.next_error = None;
        Some(error)
    }
}

/// Why a member in line stops waiting.
pub(crate) enum Event<Out> {
    Done,
    /// An attempt that it waited for has failed.
    Error(SharedError),
    /// It has the claim, for an initializer of its own.
    Turn,
    /// It must poll this, and then drop it or call [`Member::suspend`].
    Future(Box<OwnedFuture<Out>>),
}

impl<Out> Member<Out> {
    /// Takes the turn, if nobody else has it or waits for it.
    #[inline]
    pub(crate) fn take_turn_if_alone(self: Pin<&mut Self>) {
        let this = self.project();
        this.details.line.has_turn = this.caller.waiter().claim_alone();
    }

    pub(crate) fn has_turn(&self) -> bool {
        self.details.line.has_turn
    }

    /// For a member that does not have the turn.
    #[inline(never)]
    pub(crate) fn poll_in_line(mut self: Pin<&mut Self>, waker: &Waker) -> Poll<Event<Out>> {
        let polled = match self.as_mut().look(waker) {
            Found::Future(future) => return Poll::Ready(Event::Future(future)),
            Found::Result => Poll::Ready(Admission::Done),
            Found::FutureForLater | Found::Nothing => self.as_mut().poll_gate(waker),
        };
        match polled {
            Poll::Ready(admission) => Poll::Ready(self.end_wait(admission)),
            Poll::Pending => {
                self.record(Reason::Waits, waker);
                Poll::Pending
            }
        }
    }

    fn end_wait(mut self: Pin<&mut Self>, admission: Admission) -> Event<Out> {
        let has_turn = admission == Admission::Claimed;
        let line = &mut self.as_mut().project().details.line;
        line.has_turn = has_turn;
        // After the gate, as an error is left before the claim is given up. A member that waited for
        // one is owed it, even if a later attempt has succeeded.
        if let Some(error) = line.take_error() {
            if has_turn {
                self.pass_turn();
            }
            return Event::Error(error);
        }
        if !has_turn {
            return Event::Done;
        }
        line.next_error = None;
        self.as_mut().stop_waiting();
        self.depend_on_nothing();
        Event::Turn
    }

    /// For a member that holds the future, which has the claim.
    pub(super) fn stay_in_line(self: Pin<&mut Self>, waker: &Waker) {
        let admission = self.poll_gate(waker);
        debug_assert!(admission.is_pending());
    }

    fn poll_gate(self: Pin<&mut Self>, waker: &Waker) -> Poll<Admission> {
        let this = self.project();
        let mut stage = this.caller.waiter().stage();
        if this.details.kind == CallerKind::Task {
            return stage.poll(Role::Contender, last_offer(), waker);
        }
        // The node only keeps a thread's place, as it is woken at every end of a claim.
        let line = &mut this.details.line;
        let verdict = stage.enter(Role::Contender, last_offer(), line.on_offer, Waker::noop());
        line.is_making_way = verdict == Verdict::MustMakeWay;
        match verdict {
            Verdict::Admitted(admission) => Poll::Ready(admission),
            Verdict::Asleep | Verdict::MustMakeWay => Poll::Pending,
        }
    }

    /// For a member whose poll has ended the future with a value, so that the gate does not wake it.
    pub(crate) fn leave_line(self: Pin<&mut Self>) {
        self.project().caller.waiter().stage().finish();
    }
}

/// The ways in which a turn ends.
impl<Out> Member<Out> {
    /// For [`Self::start`]. The member keeps its place in line.
    pub(crate) fn take_claim(self: Pin<&mut Self>) -> GroupClaim<Out> {
        self.project().caller.waiter().take_claim()
    }

    /// Leaves the turn to the others, and keeps the member's place in line.
    pub(crate) fn pass_turn(mut self: Pin<&mut Self>) {
        let claim = self.as_mut().take_claim();
        self.as_mut().project().details.line.has_turn = false;
        self.group().release(None, || claim.pass_on());
    }

    /// For a member that is dropped in its turn, as after a panic or a cancellation.
    #[cold]
    pub(super) fn leave_in_turn(self: Pin<&mut Self>) {
        let group = Arc::clone(self.group());
        let release = |this: Pin<&mut Self>| group.release(None, || this.leave_line());
        unwind::both_on(self, |this| this.as_mut().stop_waiting(), release);
    }

    /// For a member that runs its own initializer. It can then poll that through its `Caller`, and must
    /// end its turn through the other half.
    pub(crate) fn split(self: Pin<&mut Self>) -> (Pin<&mut GroupCaller<Out>>, OwnTurn<'_>) {
        let this = self.project();
        (this.caller, OwnTurn(&mut this.details.line))
    }
}

type GroupCaller<Out> = Caller<Arc<Group<Out>>>;

/// The turn of a member that is running its own initializer.
pub(crate) struct OwnTurn<'a>(&'a mut Line);

impl OwnTurn<'_> {
    /// The value must be where the other members will look for it.
    pub(crate) fn succeed<Out>(self, group: &Group<Out>, claim: GroupClaim<Out>) {
        self.0.has_turn = false;
        group.complete(claim);
    }

    /// For a group that has no other member and can get none. Its gate is left empty, to be used again.
    #[inline]
    pub(crate) fn succeed_alone<Out>(self, claim: GroupClaim<Out>) {
        self.0.has_turn = false;
        drop(claim);
    }

    /// `release` must give up the claim.
    pub(crate) fn fail<Out>(
        self,
        group: &Group<Out>,
        error: Option<SharedError>,
        release: impl FnOnce(),
    ) {
        self.0.has_turn = false;
        group.release(error, release);
    }
}
