//! A future that an attempt owns, and the surroundings in which it is polled and dropped.

use core::mem;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use std::boxed::Box;
use std::sync::Arc;

use super::pass::LastPass;
use super::signal::{Claim, Signal};
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Site, Watched};
use crate::gate::GateRef;
use crate::sys::runtime::{self, Home};
use crate::sys::{CallerKind, SharedPoll};

pub(crate) type BoxFuture<Out> = Pin<Box<dyn Future<Output = Out> + Send>>;

pub(super) struct OwnedFuture<Out> {
    /// `None` before it has started, and once it has been dropped.
    future: Option<BoxFuture<Out>>,
    /// `Some` while a caller is polling the future.
    pub(super) claim: Option<Claim>,
    signal: Arc<Signal>,
    waker: Waker,
    watched: Watched,
    home: Home,
    pub(super) last_pass: LastPass,
    /// Dropping a future that has started cancels it, unless this is told otherwise.
    pub(super) report: Report,
}

impl<Out> OwnedFuture<Out> {
    pub(super) fn new(signal: &Arc<Signal>) -> Box<Self> {
        Box::new(Self {
            future: None,
            claim: None,
            signal: Arc::clone(signal),
            waker: Waker::from(Arc::clone(signal)),
            watched: Watched::No,
            home: Home::default(),
            last_pass: LastPass::default(),
            report: Report::default(),
        })
    }

    /// `make` may be the user's code, so it runs in the same surroundings as a poll.
    pub(super) fn start(
        &mut self,
        by: CallerKind,
        site: Site,
        make: impl FnOnce() -> BoxFuture<Out>,
    ) {
        let _frame = Frame::called(self.signal.gate());
        self.report.start(|| site);
        let _runtime = self.home.enter(by);
        self.future = Some(make());
    }

    /// Begins a poll.
    pub(super) fn enter(&mut self) -> Frame {
        self.report.set(Outcome::Failed);
        let frame = Frame::polled(self.signal.gate(), &self.waker);
        frame.resume(mem::replace(&mut self.watched, Watched::No));
        frame
    }

    #[inline]
    pub(super) fn poll(&mut self, by: CallerKind) -> Poll<Out> {
        let _shared = SharedPoll::begin();
        let future = self.future.as_mut().expect("the future has started");
        let cx = &mut Context::from_waker(&self.waker);
        let _runtime = self.home.enter(by);
        match by {
            CallerKind::Task => future.as_mut().poll(cx),
            CallerKind::Thread => pin!(runtime::without_budget(future)).poll(cx),
        }
    }

    /// Ends a poll that is pending.
    pub(super) fn suspend(&mut self, frame: Frame) {
        self.watched = frame.suspend();
        self.report.set(Outcome::Cancelled);
    }

    /// Destructors may need a runtime too, as a pooled connection's does to spawn its return.
    pub(super) fn drop_future(&mut self) {
        if let Some(future) = self.future.take() {
            let frame = Frame::called(self.signal.gate());
            frame.resume(self.watched);
            let _runtime = self.home.enter(CallerKind::Task);
            drop(future);
        }
    }
}

impl<Out> Drop for OwnedFuture<Out> {
    fn drop(&mut self) {
        // For an attempt that nobody can reach any more.
        self.drop_future();
    }
}
