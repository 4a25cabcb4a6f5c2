//! One poll of a member's own initializer: a [`Step`], whose end the rest of the group hears of.

use core::mem;
use core::pin::Pin;
use core::task::Waker;
use std::sync::Arc;

use super::group::Failure;
use super::owned::GroupRef;
use crate::engine::{Caller, Step};

type GroupCaller<'a, Out> = Pin<&'a mut Caller<GroupRef<Out>>>;

/// Dropping this is a failure, so the initializer must be dropped first.
pub(crate) struct Turn<'a, Out> {
    /// Only the end of the turn takes it.
    step: Option<Step<'a, GroupRef<Out>>>,
}

impl<'a, Out> Turn<'a, Out> {
    #[inline]
    pub(super) fn begin(
        caller: GroupCaller<'a, Out>,
        waker: &Waker,
        value_type: &'static str,
    ) -> Self {
        let mut this = Self::new(caller);
        this.step().start(waker, value_type);
        this
    }

    #[inline]
    pub(super) fn resume(
        caller: GroupCaller<'a, Out>,
        waker: &Waker,
        value_type: &'static str,
    ) -> Self {
        let mut this = Self::new(caller);
        this.step().resume(waker, value_type);
        this
    }

    #[inline]
    fn new(caller: GroupCaller<'a, Out>) -> Self {
        let step = Some(Step::new(caller));
        Self { step }
    }

    #[inline]
    fn step(&mut self) -> &mut Step<'a, GroupRef<Out>> {
        self.step.as_mut().expect("the turn has not ended")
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

impl<Out> Drop for Turn<'_, Out> {
    #[inline]
    fn drop(&mut self) {
        if self.step.is_some() {
            self.fail(Failure::Unshared);
        }
    }
}
