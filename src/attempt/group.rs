//! A gate and a lock on the heap. Together they are also the waker of the owned future.

use core::any::Any;
use core::task::Waker;
use std::sync::Arc;
use std::task::Wake;

use super::owned::OwnedFuture;
use super::sleepers::{SleeperId, WokenBy};
use super::state::GroupState;
use super::wakes::Wakes;
use crate::gate::{Claim, Gated, Slot};
use crate::sys::{Mutex, unwind};

/// `Out` is the owned future's output.
///
/// A waker can outlive all the members, so a group holds no value. And a future owns its waker, so the
/// group's owner must [`abort`](Self::abort) when it lets go.
pub(crate) type Group<Out> = Gated<GroupData<Out>>;

pub(crate) struct GroupData<Out> {
    state: Mutex<GroupState<Out>>,
}

pub(crate) type GroupClaim<Out> = Claim<Arc<Group<Out>>>;

/// An error that ends the wait of some members, and not of others. They need not agree on its type.
pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;
pub(super) type ErrorSlot = Slot<SharedError>;

impl<Out> Group<Out> {
    pub(crate) fn empty() -> Arc<Self> {
        Self::new(GroupData {
            state: Mutex::new(GroupState::new()),
        })
    }

    #[inline]
    pub(super) fn with_state<R>(&self, access: impl FnOnce(&mut GroupState<Out>) -> R) -> R {
        self.data.state.with(access)
    }

    pub(crate) fn waker(self: &Arc<Self>) -> Waker
    where
        Out: 'static,
    {
        Waker::from(Arc::clone(self))
    }

    pub(crate) fn has_future(&self) -> bool {
        self.with_state(|state| state.has_future())
    }

    /// Has the next member poll the future even if it is asleep, as its wake may have been held back.
    pub(crate) fn doubt_wake(&self) {
        self.with_state(GroupState::doubt_wake);
    }

    /// Returns the owned future, to be dropped. If that is being polled, its poller will drop it instead.
    #[must_use]
    pub(crate) fn abort(&self) -> Option<Box<OwnedFuture<Out>>> {
        self.with_state(GroupState::abort)
    }

    #[inline(never)]
    pub(super) fn stop_waiting(&self, member: SleeperId) {
        let (own_waker, wakes) = self.with_state(|state| state.stop_waiting(member));
        unwind::both(|| drop(own_waker), || wakes.run());
    }

    /// Ends the wait of every member, for good.
    pub(crate) fn complete(&self, claim: GroupClaim<Out>) {
        let wake_the_rest = || {
            let left = self.with_state(GroupState::complete);
            unwind::both(|| left.wakes.run(), || left.needless.discard());
        };
        unwind::both(|| claim.complete(), wake_the_rest);
    }

    /// Ends a claim and leaves the gate empty. `release` must give the claim up.
    pub(super) fn release(&self, error: Option<SharedError>, release: impl FnOnce()) {
        let Some(error) = error else {
            unwind::both(release, || self.wake_listeners());
            return;
        };
        // Before the release, so that no member starts an attempt while it is owed this error.
        if let Some(slot) = self.with_state(GroupState::take_next_error) {
            slot.fill(error);
        }
        let wake_for_error = || {
            let wakers = self.with_state(|state| {
                let every_end = state.take_sleepers(WokenBy::EveryEnd);
                every_end.and(state.take_sleepers(WokenBy::Error))
            });
            Wakes::of(wakers).run();
        };
        unwind::both(release, wake_for_error);
    }

    /// Wakes the members that the gate does not, and that must hear of every end of a claim: onlookers and threads.
    pub(crate) fn wake_listeners(&self) {
        let wakers = self.with_state(|state| state.take_sleepers(WokenBy::EveryEnd));
        Wakes::of(wakers).run();
    }

    pub(crate) fn wake_all_members(&self) {
        let wakers = self.with_state(GroupState::take_all_sleepers);
        Wakes::of(wakers).run();
    }
}

impl<Out> Wake for Group<Out> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.with_state(GroupState::wake).run();
    }
}
