//! A future that a group owns, and the surroundings in which it is polled and dropped.

use core::mem;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};
use std::sync::Arc;

use super::group::{Failure, Group};
use super::round::LastRound;
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Site, Watched};
use crate::engine::shared_poll;
use crate::gate::{Claim, GateRef};
use crate::sys::runtime::Home;
use crate::sys::{CallerKind, unwind};

pub(crate) type BoxFuture<Out> = Pin<Box<dyn Future<Output = Out> + Send>>;

/// A group whose owned futures return `Out`.
pub(crate) type GroupRef<Out> = Arc<Group<OwnedFuture<Out>>>;
pub(crate) type GroupClaim<Out> = Claim<GroupRef<Out>>;

/// One attempt. Dropping this drops the future, then ends the claim, and then wakes the members.
pub(crate) struct OwnedFuture<Out> {
    /// `None` while it is being made, and once it has been dropped.
    future: Option<BoxFuture<Out>>,
    /// `Some` from the beginning of a poll to its end.
    frame: Option<Frame>,
    pub(super) last_round: LastRound,
    group: GroupRef<Out>,
    /// Only the destructor takes it.
    claim: Option<GroupClaim<Out>>,
    ending: Ending,
    waker: Waker,
    watched: Watched,
    pub(super) home: Home,
    /// Its outcome is always the one to report if this were dropped now.
    report: Report,
}

/// What the members are told when the future is dropped.
enum Ending {
    /// It has panicked or been aborted, so somebody must start another.
    Lost,
    /// As `Lost`, but some members have been given its error.
    Error,
    /// There is a result for all of them.
    Done,
}

impl<Out> OwnedFuture<Out> {
    pub(super) fn new(group: &GroupRef<Out>, claim: GroupClaim<Out>) -> Box<Self>
    where
        Out: 'static,
    {
        Box::new(Self {
            future: None,
            frame: None,
            last_round: LastRound::first(),
            group: Arc::clone(group),
            claim: Some(claim),
            ending: Ending::Lost,
            waker: Waker::from(Arc::clone(group)),
            watched: Watched::No,
            home: Home::default(),
            report: Report::default(),
        })
    }

    /// `make` may be the user's code, so it runs in the same surroundings as a poll.
    pub(super) fn make(&mut self, by: CallerKind, at: Site, make: impl FnOnce() -> BoxFuture<Out>) {
        let _frame = Frame::called(self.group.gate());
        self.report.start(|| at);
        self.home.restart(by);
        let _runtime = self.home.enter(by);
        self.future = Some(make());
    }

    pub(super) fn begin_poll(&mut self) {
        self.report.set(Outcome::Failed);
        let frame = Frame::polled(self.group.gate(), &self.waker);
        frame.resume(mem::replace(&mut self.watched, Watched::No));
        self.frame = Some(frame);
    }

    /// Attempts that await each other recurse through this, so the rest of a poll is in other calls.
    #[inline]
    pub(crate) fn poll(&mut self, by: CallerKind) -> Poll<Out> {
        let _shared = shared_poll::enter();
        let _runtime = self.home.enter(by);
        let future = self.future.as_mut().expect("the future has been made");
        future.as_mut().poll(&mut Context::from_waker(&self.waker))
    }

    /// Ends a poll that is pending.
    pub(super) fn suspend(&mut self) {
        if let Some(frame) = self.frame.take() {
            self.watched = frame.suspend();
        }
        self.report.set(Outcome::Cancelled);
    }

    /// Ends a poll that is ready.
    pub(crate) fn end_poll(&mut self) {
        self.frame = None;
    }

    /// The value must be where the other members will look for it.
    pub(crate) fn end_with_value(&mut self) {
        self.ending = Ending::Done;
        self.report.set(Outcome::Succeeded);
    }

    /// As [`Self::end_with_value`], for an error that ends the wait of every member.
    pub(crate) fn end_with_error_for_all(&mut self) {
        self.ending = Ending::Done;
    }

    /// The members that share the error must be given it before this is dropped. The others go on waiting.
    pub(crate) fn end_with_error(&mut self) {
        self.ending = Ending::Error;
    }

    pub(crate) fn drop_future(&mut self) {
        self.frame = None;
        if let Some(future) = self.future.take() {
            let frame = Frame::called(self.group.gate());
            frame.resume(self.watched);
            // A destructor may need a runtime too, as a pooled connection's does to spawn its return.
            let _runtime = self.home.enter(CallerKind::Task);
            drop(future);
        }
    }

    fn end_claim(&mut self) {
        let claim = self.claim.take().expect("a future has its claim");
        let (failure, home) = match self.ending {
            Ending::Done => {
                self.group.complete(claim);
                return;
            }
            Ending::Error => (Failure::Shared, Home::default()),
            Ending::Lost => (Failure::Unshared, mem::take(&mut self.home)),
        };
        let pollers_waker = self.group.with_state(|state| state.end_future(home));
        let release = || self.group.release(failure, || drop(claim));
        unwind::both(release, || drop(pollers_waker));
    }
}

impl<Out> Drop for OwnedFuture<Out> {
    fn drop(&mut self) {
        unwind::both_on(self, |this| this.drop_future(), Self::end_claim);
    }
}
