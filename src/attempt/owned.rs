//! A future that an attempt owns, and the surroundings in which it is polled and dropped.

use core::mem;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};
use std::sync::Arc;

use super::pass::LastPass;
use super::signal::{Claim, Signal};
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Site, Watched};
use crate::gate::GateRef;
use crate::sys::runtime::Home;
use crate::sys::{CallerKind, SharedPoll, unwind};

pub(crate) type BoxFuture<Out> = Pin<Box<dyn Future<Output = Out> + Send>>;

/// Dropping this ends the future, and wakes the attempt's callers.
pub(crate) struct OwnedFuture<Out> {
    /// `None` while it is being made, and once it has been dropped.
    future: Option<BoxFuture<Out>>,
    /// These two are `Some` from the beginning of a poll to its end.
    pub(super) claim: Option<Claim>,
    pub(super) frame: Option<Frame>,
    pub(super) last_pass: LastPass,
    signal: Arc<Signal>,
    waker: Waker,
    watched: Watched,
    home: Home,
    has_succeeded: bool,
    report: Report,
}

impl<Out> OwnedFuture<Out> {
    /// After [`Signal::begin_future`].
    pub(super) fn new(signal: &Arc<Signal>, claim: Claim) -> Box<Self> {
        Box::new(Self {
            future: None,
            claim: Some(claim),
            frame: None,
            last_pass: LastPass::new(!SharedPoll::is_running()),
            signal: Arc::clone(signal),
            waker: Waker::from(Arc::clone(signal)),
            watched: Watched::No,
            home: Home::default(),
            has_succeeded: false,
            report: Report::default(),
        })
    }

    /// `make` may be the user's code, so it runs in the same surroundings as a poll.
    pub(super) fn make(&mut self, by: CallerKind, at: Site, make: impl FnOnce() -> BoxFuture<Out>) {
        let _frame = Frame::called(self.signal.gate());
        self.report.start(|| at);
        let _runtime = self.home.enter(by);
        self.future = Some(make());
    }

    /// Begins a poll.
    pub(super) fn enter(&mut self) {
        self.report.set(Outcome::Failed);
        let frame = Frame::polled(self.signal.gate(), &self.waker);
        frame.resume(mem::replace(&mut self.watched, Watched::No));
        self.frame = Some(frame);
    }

    /// Attempts that await each other recurse through this, so the rest of a poll is in other calls.
    #[inline]
    pub(crate) fn poll(&mut self, by: CallerKind) -> Poll<Out> {
        let _shared = SharedPoll::begin();
        let _runtime = self.home.enter(by);
        let future = self.future.as_mut().expect("the future has been made");
        future.as_mut().poll(&mut Context::from_waker(&self.waker))
    }

    /// Ends a poll that is pending.
    pub(super) fn suspend(&mut self) {
        self.watched = self.frame.take().map_or(Watched::No, Frame::suspend);
        self.report.set(Outcome::Cancelled);
    }

    /// The value must be where the other callers will look for it.
    pub(super) fn succeed(&mut self) {
        self.has_succeeded = true;
        self.report.set(Outcome::Succeeded);
    }

    pub(super) fn drop_future(&mut self) {
        self.frame = None;
        if let Some(future) = self.future.take() {
            let frame = Frame::called(self.signal.gate());
            frame.resume(self.watched);
            // A destructor may need a runtime too, as a pooled connection's does to spawn its return.
            let _runtime = self.home.enter(CallerKind::Task);
            drop(future);
        }
    }
}

impl<Out> Drop for OwnedFuture<Out> {
    fn drop(&mut self) {
        let give_up = |this: &mut Self| {
            this.signal.end_future();
            match this.claim.take() {
                Some(claim) if this.has_succeeded => claim.complete(),
                claim => claim.into_iter().for_each(|it| this.signal.give_back(it)),
            }
        };
        unwind::both_on(self, |this| this.drop_future(), give_up);
    }
}
