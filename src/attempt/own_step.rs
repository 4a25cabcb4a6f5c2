//! One poll of a member's own initializer: a [`Step`], whose end the rest of the group hears of.

use core::mem;
use core::pin::Pin;
use core::task::Waker;
use std::sync::Arc;

use super::group::Failure;
use super::owned::GroupRef;
use crate::engine::{Caller, Step};

/// Dropping this is a failure, so the initializer must be dropped first.
pub(crate) struct OwnStep<'a, Out> {
    /// `None` once it has ended.
    step: Option<Step<'a, GroupRef<Out>>>,
}

impl<'a, Out> OwnStep<'a, Out> {
    #[inline]
    pub(super) fn new(caller: Pin<&'a mut Caller<GroupRef<Out>>>) -> Self {
        let step = Some(Step::new(caller));
        Self { step }
    }

    #[inline]
    fn step(&mut self) -> &mut Step<'a, GroupRef<Out>> {
        self.step.as_mut().expect("the step has not ended")
    }

    /// Begins the initializer's first poll.
    #[inline]
    pub(crate) fn start(&mut self, waker: &Waker, value_type: &'static str) {
        self.step().start(waker, value_type);
    }

    /// Begins a later one.
    #[inline]
    pub(crate) fn resume(&mut self, waker: &Waker, value_type: &'static str) {
        self.step().resume(waker, value_type);
    }

    /// Prepares for the next poll, after one that is pending. [`Self::keep`] follows.
    #[inline]
    pub(crate) fn suspend(&mut self, waker: &Waker, value_type: &'static str) {
        self.step().suspend(waker, value_type);
    }

    /// Ends a poll that is pending. The member still has the turn.
    pub(crate) fn keep(self) {
        mem::forget(self);
    }

    /// The value must be where the other members will look for it. [`Self::end`] follows.
    pub(crate) fn succeed(&mut self) {
        let step = self.step();
        let claim = step.succeed();
        step.target().complete(claim);
    }

    /// As [`Self::succeed`], in a group that has no other member and can get none. Its gate is emptied, to
    /// be used again.
    #[inline]
    pub(crate) fn succeed_alone(&mut self) {
        drop(self.step().succeed());
    }

    #[inline]
    pub(crate) fn end(mut self) {
        if let Some(step) = self.step.take() {
            step.end();
        }
    }

    pub(crate) fn fail(&mut self, failure: Failure) {
        if let Some(step) = self.step.take() {
            let group = Arc::clone(step.target());
            group.release(failure, || drop(step));
        }
    }
}

impl<Out> Drop for OwnStep<'_, Out> {
    #[inline]
    fn drop(&mut self) {
        if self.step.is_some() {
            self.fail(Failure::Unshared);
        }
    }
}
