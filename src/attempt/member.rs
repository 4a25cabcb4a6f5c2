//! One caller's part in a group, whether it is a task or a thread: waiting, and polling the future.

use core::pin::Pin;
use core::task::Waker;
use std::sync::Arc;

use super::budget::Declines;
use super::group::{Group, GroupClaim};
use super::line::Line;
use super::owned::{BoxFuture, OwnedFuture};
use super::sleepers::{SleeperId, WokenBy};
use super::state::{GroupState, Woken};
use crate::diagnosis::{Reason, Site, Watched};
use crate::engine::Caller;
use crate::gate::GateRef;
use crate::sys::{CallerKind, unwind};

pin_project_lite::pin_project! {
    pub(crate) struct Member<Out> {
        #[pin]
        pub(crate) caller: Caller<Arc<Group<Out>>>,
        pub(super) details: Details,
        value_type: &'static str,
    }

    impl<Out> PinnedDrop for Member<Out> {
        fn drop(this: Pin<&mut Self>) {
            this.leave();
        }
    }
}

/// What a member wants of its group, besides the result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    /// Nothing that needs a place in line. All of a lazy's callers would start the same future.
    Onlooker,
    /// As `Onlooker`, but it starts nothing, and may leave before there is a result.
    Drain,
    /// A turn, to run its own initializer.
    InLine,
    /// A turn, or another member's error.
    InLineForErrors,
}

/// The part of a member that is not pinned.
pub(super) struct Details {
    pub(super) kind: CallerKind,
    pub(super) part: Part,
    /// The waker that it left last, which may since have been taken.
    sleeper: Option<SleeperId>,
    declines: Declines,
    /// A member that has waited for a future inherits its runtime, if it has to start the next.
    has_met_future: bool,
    pub(super) line: Line,
}

/// What a member finds under the lock.
pub(super) enum Found<Out> {
    /// The group is done, or the member is owed an error.
    Result,
    /// The member must poll this, and then drop it or call [`Member::suspend`].
    Future(Box<OwnedFuture<Out>>),
    /// The future needs a poll, but not from this member, or not yet.
    FutureForLater,
    Nothing,
}

impl Details {
    /// Returns the waker that this replaces.
    #[inline]
    pub(super) fn leave_waker<Out>(
        &mut self,
        state: &mut GroupState<Out>,
        waker: Waker,
    ) -> (SleeperId, Option<Waker>) {
        let woken_by = match (self.kind, self.part) {
            // A thread does not park on the gate, and so misses its broadcast.
            (CallerKind::Thread, _) | (_, Part::Onlooker | Part::Drain) => WokenBy::EveryEnd,
            (CallerKind::Task, Part::InLine) => WokenBy::Gate,
            (CallerKind::Task, Part::InLineForErrors) => WokenBy::Error,
        };
        if self.part == Part::InLineForErrors && self.line.next_error.is_none() {
            self.line.next_error = Some(state.next_error());
        }
        let (id, old_waker) = state.leave_waker(self.sleeper, woken_by, waker);
        self.sleeper = Some(id);
        (id, old_waker)
    }

    /// Also returns a waker to drop.
    #[inline]
    fn look_under_lock<Out>(
        &mut self,
        state: &mut GroupState<Out>,
        waker: Waker,
        members: usize,
    ) -> (Found<Out>, Option<Waker>) {
        if state.is_done() || self.line.is_owed_error() {
            return (Found::Result, Some(waker));
        }
        let (id, old_waker) = self.leave_waker(state, waker);
        self.has_met_future |= state.has_future();
        let Some((future, woken)) = state.due_future() else {
            return (Found::Nothing, old_waker);
        };
        let may_decline = self.kind == CallerKind::Task && woken == Woken::Several;
        if (may_decline && self.declines.declines_this_poll()) || future.last_pass.skip(members) {
            return (Found::FutureForLater, old_waker);
        }
        (Found::Future(state.take_future(id)), old_waker)
    }
}

impl<Out> Member<Out> {
    #[inline]
    pub(crate) fn new(group: Arc<Group<Out>>, site: Site, kind: CallerKind, part: Part) -> Self {
        Self {
            caller: Caller::new(group, site.location),
            details: Details {
                kind,
                part,
                sleeper: None,
                declines: Declines::new(),
                has_met_future: false,
                line: Line::default(),
            },
            value_type: site.value_type,
        }
    }

    pub(crate) fn group(&self) -> &Arc<Group<Out>> {
        self.caller.waiter.target()
    }

    pub(crate) fn kind(&self) -> CallerKind {
        self.details.kind
    }

    pub(crate) fn site(&self) -> Site {
        self.caller.watch.site(self.value_type)
    }

    /// Leaves the member's waker, and takes the future if that needs a poll.
    #[inline]
    pub(super) fn look(mut self: Pin<&mut Self>, waker: &Waker) -> Found<Out> {
        let this = self.as_mut().project();
        let group = this.caller.waiter.target();
        let (clone, members) = (waker.clone(), Arc::strong_count(group));
        let (mut found, old_waker) =
            group.with_state(|state| this.details.look_under_lock(state, clone, members));
        drop(old_waker);
        match &mut found {
            Found::Future(future) => self.begin_poll(future, waker),
            Found::FutureForLater => waker.wake_by_ref(),
            Found::Result | Found::Nothing => {}
        }
        found
    }

    /// Gives the claim to a new future, which this member must then poll. `groups_waker` comes from a
    /// caller that knows `Out` to be `'static`.
    #[inline(never)]
    pub(crate) fn start(
        mut self: Pin<&mut Self>,
        claim: GroupClaim<Out>,
        waker: &Waker,
        groups_waker: Waker,
        make: impl FnOnce() -> BoxFuture<Out>,
    ) -> Box<OwnedFuture<Out>> {
        let mut future = OwnedFuture::new(Arc::clone(self.group()), claim, groups_waker);
        let site = self.site();
        let this = self.as_mut().project();
        this.details.line.has_turn = false;
        let (group, clone) = (this.caller.waiter.target(), waker.clone());
        let (last_home, old_waker) = group.with_state(|state| {
            let (id, old_waker) = this.details.leave_waker(state, clone);
            (state.start(id), old_waker)
        });
        drop(old_waker);
        if this.details.has_met_future {
            future.home = last_home;
        }
        this.details.has_met_future = true;
        this.caller.project().watch.leave();
        future.make(self.kind(), site, make);
        self.begin_poll(&mut future, waker);
        future
    }

    fn begin_poll(self: Pin<&mut Self>, future: &mut OwnedFuture<Out>, waker: &Waker) {
        future.enter();
        // Before the future's own waits are renewed, so that one of those raises any alarm.
        if self.caller.watch.watched() == Watched::Yes {
            self.record(Reason::Drives, waker);
        }
    }

    /// Puts the future back after a pending poll. An alarm from here is this member's panic alone.
    #[inline(never)]
    pub(crate) fn suspend(self: Pin<&mut Self>, mut future: Box<OwnedFuture<Out>>, waker: &Waker) {
        future.suspend();
        let wait = |this: &mut Pin<&mut Self>| {
            if matches!(this.details.part, Part::InLine | Part::InLineForErrors) {
                this.as_mut().stay_in_line(waker);
            }
            this.as_mut().record(Reason::Drives, waker);
        };
        let put_back =
            |this: Pin<&mut Self>| match this.group().with_state(|state| state.end_poll(future)) {
                Ok(wakes) => wakes.run(),
                Err(aborted) => drop(aborted),
            };
        unwind::both_on(self, wait, put_back);
    }

    /// Tells diagnosis that a task depends on the group. It hears of a thread when that parks.
    #[inline]
    pub(super) fn record(self: Pin<&mut Self>, why: Reason, waker: &Waker) {
        let this = self.project();
        if this.details.kind == CallerKind::Task {
            this.caller.record(why, waker, this.value_type);
        }
    }

    /// Takes the member's waker back.
    #[inline]
    pub(super) fn stop_waiting(self: Pin<&mut Self>) {
        let this = self.project();
        let group = this.caller.waiter.target();
        let Some(id) = this.details.sleeper.take() else {
            return;
        };
        // Whoever completes the gate takes all the wakers next.
        if !group.gate().is_done() {
            group.stop_waiting(id);
        }
    }

    #[inline]
    fn leave(self: Pin<&mut Self>) {
        if self.details.line.has_turn {
            self.leave_in_turn();
        } else {
            self.stop_waiting();
        }
    }
}
