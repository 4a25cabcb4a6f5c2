//! A member that has an initializer of its own, and so also waits in line at the gate.

use core::pin::Pin;
use core::task::{Poll, Waker};
use std::sync::Arc;

use super::group::Failure;
use super::member::{Found, Member};
use super::own_step::OwnStep;
use super::owned::{BoxFuture, GroupRef, OwnedFuture};
use super::registrations::WokenBy;
use crate::diagnosis::{Reason, Site};
use crate::engine::{Initializer, Step, shared_poll};
use crate::gate::{Admission, OnOffer, Role, Verdict, Waiter};
use crate::sys::{CallerKind, unwind};

pin_project_lite::pin_project! {
    pub(crate) struct Contender<Out> {
        #[pin]
        pub(crate) member: Member<Out>,
        // The waker that it last gave the gate, if it has met a future.
        waker_at_gate: Option<Waker>,
    }

    impl<Out> PinnedDrop for Contender<Out> {
        fn drop(this: Pin<&mut Self>) {
            this.leave();
        }
    }
}

/// What comes of a contender's wait.
pub(crate) enum Event<Out> {
    Done,
    /// An attempt that it waited for has failed, and given it an error.
    Error,
    /// It has the claim, for an initializer of its own.
    Turn,
    /// It must poll this, and then drop it or call [`Contender::suspend`].
    Future(Box<OwnedFuture<Out>>),
    /// The gate is being kept for an older contender. It must try again soon, as no wake may follow.
    MustMakeWay,
}

impl<Out> Contender<Out> {
    #[inline]
    pub(crate) fn new(
        group: GroupRef<Out>,
        site: Site,
        kind: CallerKind,
        shares_errors: bool,
    ) -> Self {
        let woken_by = match kind {
            // A thread does not park on the gate, and so misses its broadcast.
            CallerKind::Thread => WokenBy::EveryEnd,
            CallerKind::Task if shares_errors => WokenBy::Error,
            CallerKind::Task => WokenBy::Gate,
        };
        Self {
            member: Member::new(group, site, kind, woken_by),
            waker_at_gate: None,
        }
    }

    pub(crate) fn has_turn(&self) -> bool {
        self.member.has_turn()
    }

    fn member(self: Pin<&mut Self>) -> Pin<&mut Member<Out>> {
        self.project().member
    }

    #[inline]
    fn leave(mut self: Pin<&mut Self>) {
        // As a field, a panic in its destructor could abort a thread that is already unwinding.
        let waker = self.as_mut().project().waker_at_gate.take();
        let end_turn = || {
            if self.has_turn() {
                self.fail_turn();
            }
        };
        unwind::both(|| drop(waker), end_turn);
    }
}

/// Waiting.
impl<Out> Contender<Out> {
    /// Takes the turn, if nobody else has it or waits for it.
    #[inline]
    pub(crate) fn take_turn_if_alone(self: Pin<&mut Self>) {
        waiter(self.member()).claim_alone();
    }

    /// For a contender that does not have the turn. An error must be given before its claim is released.
    #[inline(never)]
    pub(crate) fn poll(
        mut self: Pin<&mut Self>,
        waker: &Waker,
        on_offer: OnOffer,
        has_error: impl Fn() -> bool,
    ) -> Poll<Event<Out>> {
        if has_error() {
            return Poll::Ready(Event::Error);
        }
        let mut this = self.as_mut().project();
        let verdict = match this.member.as_mut().look(waker, || !has_error()) {
            Found::Future(future) => {
                this.member.renew_dependence(waker);
                return Poll::Ready(Event::Future(future));
            }
            Found::Done => Verdict::Admitted(Admission::Done),
            // Each wake of a future has every member polled. Not giving the gate the same waker again
            // gains a fifth on the benchmark "futures on a resumable load".
            Found::Asleep if gate_has_waker(this.member.as_mut(), this.waker_at_gate, waker) => {
                Verdict::Asleep
            }
            Found::Asleep | Found::Nothing => {
                enter_gate(this.member, this.waker_at_gate, waker, on_offer)
            }
        };
        // One that has come meanwhile is still the result, even if a later attempt has succeeded.
        if has_error() {
            if self.has_turn() {
                self.pass_turn();
            }
            return Poll::Ready(Event::Error);
        }
        let mut member = self.member();
        match verdict {
            Verdict::Admitted(Admission::Done) => Poll::Ready(Event::Done),
            Verdict::Admitted(Admission::Claimed) => {
                member.as_mut().deregister();
                member.depend_on_nothing();
                Poll::Ready(Event::Turn)
            }
            Verdict::Asleep => {
                member.depend(Reason::Waits, waker);
                Poll::Pending
            }
            Verdict::MustMakeWay => {
                member.depend(Reason::Waits, waker);
                Poll::Ready(Event::MustMakeWay)
            }
        }
    }

    /// Puts the future back after a pending poll, and stays in line.
    pub(crate) fn suspend(self: Pin<&mut Self>, future: Box<OwnedFuture<Out>>, waker: &Waker) {
        let this = self.project();
        this.member.suspend_after(future, waker, |member| {
            let verdict = enter_gate(member, this.waker_at_gate, waker, OnOffer::Wait);
            debug_assert!(verdict == Verdict::Asleep, "the future has the claim");
        });
    }

    /// For a contender whose poll has ended the future with a value, so that the gate does not wake it.
    pub(crate) fn leave_line(self: Pin<&mut Self>) {
        waiter(self.member()).stage().finish();
    }
}

/// What a contender can do with its turn.
impl<Out> Contender<Out> {
    /// For a poll of its own initializer.
    #[inline]
    pub(crate) fn own_step(self: Pin<&mut Self>) -> OwnStep<'_, Out> {
        OwnStep::new(self.member().caller())
    }

    /// For a call that is dropped while its own initializer is suspended.
    #[cold]
    pub(crate) fn cancel_own<I>(self: Pin<&mut Self>, init: Pin<&mut Initializer<I>>) {
        let group = Arc::clone(self.member.group());
        let value_type = self.member.site().value_type;
        let caller = self.member().caller();
        group.release(Failure::Unshared, || Step::cancel(caller, init, value_type));
    }

    /// Gives the claim to a new future, which this contender must then poll. It keeps its place in line.
    pub(crate) fn start_future(
        self: Pin<&mut Self>,
        waker: &Waker,
        make: impl FnOnce() -> BoxFuture<Out>,
    ) -> Box<OwnedFuture<Out>>
    where
        Out: 'static,
    {
        let mut member = self.member();
        let claim = waiter(member.as_mut()).take_claim();
        member.start(claim, waker, make)
    }

    /// Lets the others have the turn, and keeps its place in line.
    pub(crate) fn pass_turn(self: Pin<&mut Self>) {
        let mut member = self.member();
        let claim = waiter(member.as_mut()).take_claim();
        member
            .group()
            .release(Failure::Unshared, || claim.pass_on());
    }

    /// For a contender that is dropped in its turn, before it has started anything.
    #[cold]
    fn fail_turn(self: Pin<&mut Self>) {
        let group = Arc::clone(self.member.group());
        group.release(Failure::Unshared, || self.leave_line());
    }
}

#[inline]
fn waiter<Out>(member: Pin<&mut Member<Out>>) -> Pin<&mut Waiter<GroupRef<Out>>> {
    member.caller().waiter()
}

/// Whether the gate will wake `waker` as it is. Only for a member that has just found the future asleep.
///
/// A future stops being asleep, under the group's lock, before its claim ends. So it had the claim when
/// the member looked, and that lock has made every earlier change to the member's node visible. A later one
/// causes another poll, which takes the lock again or ends the wait.
#[inline]
fn gate_has_waker<Out>(
    member: Pin<&mut Member<Out>>,
    waker_at_gate: &Option<Waker>,
    waker: &Waker,
) -> bool {
    matches!(waker_at_gate, Some(given) if given.will_wake(waker)) && waiter(member).is_asleep()
}

fn enter_gate<Out>(
    mut member: Pin<&mut Member<Out>>,
    waker_at_gate: &mut Option<Waker>,
    waker: &Waker,
    on_offer: OnOffer,
) -> Verdict {
    let waker = match member.kind() {
        CallerKind::Task => waker,
        // The node only keeps a thread's place, as it is woken at every end of a claim.
        CallerKind::Thread => Waker::noop(),
    };
    *waker_at_gate = None;
    let last_offer = shared_poll::last_offer();
    let mut stage = waiter(member.as_mut()).stage();
    let verdict = stage.enter(Role::Contender, last_offer, on_offer, waker);
    if verdict == Verdict::Asleep && member.has_met_future() {
        *waker_at_gate = Some(waker.clone());
    }
    verdict
}
