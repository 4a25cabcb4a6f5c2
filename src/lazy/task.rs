//! An attempt's future, and the surroundings in which it is polled and dropped.

use core::mem;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use std::boxed::Box;
use std::sync::Arc;

use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Site, Watched};
use crate::gate::Gate;
use crate::sys::Visitor;
use crate::sys::runtime::{self, Home};

pub(super) type BoxFuture<Out> = Pin<Box<dyn Future<Output = Out> + Send>>;

/// The caller who polls an attempt.
pub(super) struct Driver<'a> {
    pub(super) visitor: Visitor,
    pub(super) site: Site,
    /// Renews the caller's own wait, if diagnosis knows of it. That comes before the attempt renews
    /// its waits, so that one of those raises any alarm.
    pub(super) renew_wait: &'a mut dyn FnMut(),
}

pub(super) struct Task<Out> {
    /// `None` until the first poll.
    future: Option<BoxFuture<Out>>,
    gate: Arc<Gate>,
    watched: Watched,
    home: Home,
    /// Dropping a task that has started cancels it, unless this is told otherwise.
    pub(super) report: Report,
}

impl<Out> Task<Out> {
    pub(super) fn new(gate: Arc<Gate>) -> Self {
        Self {
            future: None,
            gate,
            watched: Watched::No,
            home: Home::default(),
            report: Report::default(),
        }
    }

    /// `start` makes the future, if this is the first poll.
    pub(super) fn poll(
        &mut self,
        waker: &Waker,
        driver: Driver<'_>,
        start: impl FnOnce() -> BoxFuture<Out>,
    ) -> Poll<Out> {
        self.report.set(Outcome::Failed);
        let frame = Frame::polled(&self.gate, waker);
        frame.resume(mem::replace(&mut self.watched, Watched::No));
        (driver.renew_wait)();

        let poll = || {
            let future = self.future.get_or_insert_with(|| {
                self.report.start(|| driver.site);
                start()
            });
            let cx = &mut Context::from_waker(waker);
            match driver.visitor {
                Visitor::Task => future.as_mut().poll(cx),
                Visitor::Thread => pin!(runtime::without_budget(future)).poll(cx),
            }
        };
        let polled = Frame::in_lazy(|| self.home.visit(driver.visitor, poll));
        if polled.is_pending() {
            self.watched = frame.suspend();
            self.report.set(Outcome::Cancelled);
        }
        polled
    }

    /// Destructors may need a runtime too, as a pooled connection's does to spawn its return.
    pub(super) fn drop_future(&mut self) {
        if let Some(future) = self.future.take() {
            let frame = Frame::called(&self.gate);
            frame.resume(self.watched);
            self.home.visit(Visitor::Task, || drop(future));
        }
    }
}

impl<Out> Drop for Task<Out> {
    fn drop(&mut self) {
        self.drop_future();
    }
}
