//! A gate and a lock on the heap. Together they are also the waker of the owned future.

use std::sync::Arc;
use std::task::Wake;

use super::registrations::{RegistrationId, WokenBy};
use super::state::GroupState;
use crate::gate::{Claim, Gated};
use crate::sys::{Mutex, unwind};

/// `F` is the owned future.
///
/// A waker can outlive all the members, so a group holds no value. And a future owns its waker, so the
/// group's owner must [`abort`](Self::abort) when it lets go.
pub(crate) type Group<F> = Gated<GroupLock<F>>;

pub(crate) struct GroupLock<F>(Mutex<GroupState<F>>);

/// How a claim ends if the gate is empty again afterwards.
#[derive(Clone, Copy)]
pub(crate) enum Failure {
    /// It ends no other member's wait.
    Unshared,
    /// Some members have been given an error to return.
    Shared,
}

impl<F> Group<F> {
    pub(crate) fn empty() -> Arc<Self> {
        Self::new(GroupLock(Mutex::new(GroupState::new())))
    }

    #[inline]
    pub(super) fn with_state<R>(&self, access: impl FnOnce(&mut GroupState<F>) -> R) -> R {
        self.data.0.with(access)
    }

    pub(crate) fn has_future(&self) -> bool {
        self.with_state(|state| state.has_future())
    }

    /// Has the next member poll the future even if it is asleep, as its wake may have been held back.
    pub(crate) fn mark_unattended(&self) {
        self.with_state(GroupState::mark_unattended);
    }

    /// Returns the owned future, to be dropped. If that is being polled, its poller will drop it instead.
    #[must_use]
    pub(crate) fn abort(&self) -> Option<Box<F>> {
        self.with_state(GroupState::abort)
    }

    #[inline(never)]
    pub(super) fn deregister(&self, member: RegistrationId) {
        let (own_waker, others) = self.with_state(|state| state.deregister(member));
        unwind::both(|| drop(own_waker), || others.wake());
    }

    /// Ends the wait of every member, for good.
    pub(super) fn complete(&self, claim: Claim<Arc<Self>>) {
        let wake_the_rest = || {
            let held = self.with_state(GroupState::complete);
            let discard =
                || unwind::both(|| drop(held.pollers_waker), || held.woken_by_gate.discard());
            unwind::both(|| held.to_wake.wake(), discard);
        };
        unwind::both(|| claim.complete(), wake_the_rest);
    }

    /// Runs `release`, which must give a claim up, and then wakes the members that the gate does not.
    pub(super) fn release(&self, failure: Failure, release: impl FnOnce()) {
        let kinds: &[WokenBy] = match failure {
            Failure::Unshared => &[WokenBy::EveryEnd],
            Failure::Shared => &[WokenBy::EveryEnd, WokenBy::Error],
        };
        unwind::both(release, || self.wake_members(kinds));
    }

    pub(crate) fn wake_members(&self, kinds: &[WokenBy]) {
        let wakers = self.with_state(|state| state.take_wakers(kinds));
        wakers.wake();
    }
}

impl<F> Wake for Group<F> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let wakers = self.with_state(GroupState::wake);
        wakers.wake();
    }
}
