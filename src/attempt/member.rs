//! One caller's part in a group, whether it is a task or a thread: waiting, and polling the future.

use core::pin::Pin;
use core::task::Waker;
use std::sync::Arc;

use super::owned::{BoxFuture, GroupClaim, GroupRef, OwnedFuture};
use super::registrations::{RegistrationId, WokenBy};
use super::state::GroupState;
use crate::diagnosis::{Reason, Site, Watched};
use crate::engine::Caller;
use crate::gate::GateRef;
use crate::sys::{CallerKind, runtime, unwind};

pin_project_lite::pin_project! {
    /// A lazy's callers and a map's drain need no more than this. A key's callers also wait in line at the
    /// gate, as `Contender`s.
    pub(crate) struct Member<Out> {
        #[pin]
        caller: Caller<GroupRef<Out>>,
        state: MemberState,
        value_type: &'static str,
    }

    impl<Out> PinnedDrop for Member<Out> {
        fn drop(this: Pin<&mut Self>) {
            this.deregister();
        }
    }
}

/// The part of a member that changes under the group's lock.
struct MemberState {
    kind: CallerKind,
    woken_by: WokenBy,
    /// The waker that it registered last, which may since have been taken.
    registered: Option<RegistrationId>,
    /// A member that has waited for a future inherits its runtime, if it has to start the next.
    has_met_future: bool,
}

/// What a member finds in its group.
pub(crate) enum Found<Out> {
    Done,
    /// The member must poll this, and then drop it or call [`Member::suspend`].
    Future(Box<OwnedFuture<Out>>),
    /// The future has the claim, and needs no poll.
    Asleep,
    /// There is no future, or none for this member to poll now.
    Nothing,
}

/// What a member finds under the lock, where it cannot wake itself.
enum Locked<Out> {
    Found(Found<Out>),
    /// The future needs a poll, but not in this round.
    FutureForLater,
}

impl MemberState {
    /// Returns the waker that this replaces.
    #[inline]
    fn register<F>(
        &mut self,
        state: &mut GroupState<F>,
        waker: Waker,
    ) -> (RegistrationId, Option<Waker>) {
        let (id, old_waker) = state.register(self.registered, self.woken_by, waker);
        self.registered = Some(id);
        (id, old_waker)
    }

    /// Also returns a waker to drop.
    #[inline]
    fn look<Out>(
        &mut self,
        state: &mut GroupState<OwnedFuture<Out>>,
        waker: Waker,
        members: usize,
        may_poll: impl FnOnce() -> bool,
    ) -> (Locked<Out>, Option<Waker>) {
        if state.is_done() {
            return (Locked::Found(Found::Done), Some(waker));
        }
        let (id, old_waker) = self.register(state, waker);
        self.has_met_future |= state.has_future();
        if state.is_asleep() {
            return (Locked::Found(Found::Asleep), old_waker);
        }
        let future = match state.future_to_poll() {
            Some(future) if may_poll() => future,
            _ => return (Locked::Found(Found::Nothing), old_waker),
        };
        if future.last_round.skip(members) {
            // One that has not been woken has had its poll in this round.
            let locked = if state.is_due() {
                Locked::FutureForLater
            } else {
                Locked::Found(Found::Nothing)
            };
            return (locked, old_waker);
        }
        let future = state.take_future(id);
        (Locked::Found(Found::Future(future)), old_waker)
    }
}

impl<Out> Member<Out> {
    #[inline]
    pub(crate) fn new(
        group: GroupRef<Out>,
        site: Site,
        kind: CallerKind,
        woken_by: WokenBy,
    ) -> Self {
        Self {
            caller: Caller::new(group, site.location),
            state: MemberState {
                kind,
                woken_by,
                registered: None,
                has_met_future: false,
            },
            value_type: site.value_type,
        }
    }

    pub(crate) fn group(&self) -> &GroupRef<Out> {
        self.caller.waiter.target()
    }

    pub(crate) fn kind(&self) -> CallerKind {
        self.state.kind
    }

    pub(crate) fn site(&self) -> Site {
        self.caller.watch.site(self.value_type)
    }

    pub(super) fn has_turn(&self) -> bool {
        self.caller.waiter.has_claim()
    }

    pub(super) fn has_met_future(&self) -> bool {
        self.state.has_met_future
    }

    /// Its place at the gate, and in diagnosis.
    pub(super) fn caller(self: Pin<&mut Self>) -> Pin<&mut Caller<GroupRef<Out>>> {
        self.project().caller
    }
}

/// Waiting.
impl<Out> Member<Out> {
    /// Registers the member's waker, and takes the future if that needs a poll and `may_poll` agrees, which
    /// runs under the lock.
    #[inline]
    pub(crate) fn look(
        self: Pin<&mut Self>,
        waker: &Waker,
        may_poll: impl FnOnce() -> bool,
    ) -> Found<Out> {
        let this = self.project();
        let group = this.caller.waiter.target();
        // Most callers come back only for the result. Sparing them the lock gains a quarter on the
        // benchmark "lazy, 1000 futures, pends once".
        if group.gate().is_done() {
            return Found::Done;
        }
        let (clone, members) = (waker.clone(), Arc::strong_count(group));
        let (locked, old_waker) =
            group.with_state(|state| this.state.look(state, clone, members, may_poll));
        drop(old_waker);
        match locked {
            Locked::Found(Found::Future(mut future)) => {
                future.begin_poll();
                Found::Future(future)
            }
            Locked::Found(found) => found,
            Locked::FutureForLater => {
                waker.wake_by_ref();
                Found::Nothing
            }
        }
    }

    /// Registers the member's waker, and takes no future.
    pub(crate) fn register(self: Pin<&mut Self>, waker: &Waker) {
        let this = self.project();
        let clone = waker.clone();
        let unused = this.caller.waiter.target().with_state(|state| {
            if state.is_done() {
                return Some(clone);
            }
            let (_, old_waker) = this.state.register(state, clone);
            old_waker
        });
        drop(unused);
    }

    #[inline]
    pub(super) fn deregister(self: Pin<&mut Self>) {
        let this = self.project();
        let group = this.caller.waiter.target();
        let Some(id) = this.state.registered.take() else {
            return;
        };
        // Whoever completes the gate takes all the wakers next.
        if !group.gate().is_done() {
            group.deregister(id);
        }
    }
}

/// Polling the future.
impl<Out> Member<Out> {
    /// Gives the claim to a new future, which this member must then poll.
    #[inline(never)]
    pub(crate) fn start(
        mut self: Pin<&mut Self>,
        claim: GroupClaim<Out>,
        waker: &Waker,
        make: impl FnOnce() -> BoxFuture<Out>,
    ) -> Box<OwnedFuture<Out>>
    where
        Out: 'static,
    {
        let mut future = OwnedFuture::new(self.group(), claim);
        let this = self.as_mut().project();
        let (group, clone) = (this.caller.waiter.target(), waker.clone());
        let (last_home, old_waker) = group.with_state(|state| {
            let (id, old_waker) = this.state.register(state, clone);
            (state.start(id), old_waker)
        });
        drop(old_waker);
        if this.state.has_met_future {
            future.home = last_home;
        }
        this.state.has_met_future = true;
        self.as_mut().depend_on_nothing();
        future.make(self.kind(), self.site(), make);
        future.begin_poll();
        future
    }

    /// Puts the future back after a pending poll. An alarm from here is this member's panic alone.
    pub(crate) fn suspend(self: Pin<&mut Self>, future: Box<OwnedFuture<Out>>, waker: &Waker) {
        self.suspend_after(future, waker, |_| {});
    }

    /// As [`Self::suspend`], but first runs `wait`. The future is put back even if that panics.
    #[inline(never)]
    pub(super) fn suspend_after(
        self: Pin<&mut Self>,
        mut future: Box<OwnedFuture<Out>>,
        waker: &Waker,
        wait: impl FnOnce(Pin<&mut Self>),
    ) {
        future.suspend();
        let budget = runtime::budget();
        let wait = |this: &mut Pin<&mut Self>| {
            wait(this.as_mut());
            this.as_mut().depend(Reason::Drives, waker);
        };
        let put_back = |this: Pin<&mut Self>| match this
            .group()
            .with_state(|state| state.put_back(future, budget))
        {
            Ok(wakers) => wakers.wake(),
            Err(aborted) => drop(aborted),
        };
        unwind::finally(self, wait, put_back);
    }
}

/// Telling diagnosis.
impl<Out> Member<Out> {
    /// The task depends on the group. Diagnosis hears of a thread when that parks.
    #[inline]
    pub(crate) fn depend(self: Pin<&mut Self>, why: Reason, waker: &Waker) {
        let this = self.project();
        if this.state.kind == CallerKind::Task {
            this.caller.record(why, waker, this.value_type);
        }
    }

    /// For a member that is about to poll the future. The future's own waits then come after its own, so
    /// one of those raises any alarm, and that ends the future too.
    #[inline]
    pub(crate) fn renew_dependence(self: Pin<&mut Self>, waker: &Waker) {
        if self.caller.watch.watched() == Watched::Yes {
            self.depend(Reason::Drives, waker);
        }
    }

    pub(crate) fn depend_on_nothing(self: Pin<&mut Self>) {
        self.project().caller.project().watch.leave();
    }
}
