//! Waiting for a group on a thread, which polls as a task would and parks in between.

use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;
use std::task::Wake;

use super::owned::GroupRef;
use crate::diagnosis::WaitsFor;
use crate::engine::parker::{Parked, Parker, Parking};
use crate::gate::{GateRef, Gated, OnOffer, Role};
use crate::sys::runtime::{holds_wakes_back, without_budget};

/// How often a thread polls when its runtime may be holding the future's wake back.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// What a thread parks on, until one wake. The group's own gate stays claimed while its future is woken.
type Unparker = Gated<()>;

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.complete_if_empty();
    }
}

/// The gate is empty, but is being kept for an older contender. No wake may follow.
pub(crate) struct MustMakeWay;

/// A thread's wait for one group.
pub(crate) struct Blocker<Out> {
    pub(crate) group: GroupRef<Out>,
    pub(crate) waits_for: WaitsFor,
    /// Whether it also polls the futures of other groups, as a drain does.
    pub(crate) polls_other_groups: bool,
}

impl<Out> Blocker<Out> {
    /// Calls `poll` until it has a result, telling it how to treat an offer. Returns `None` at the timeout.
    #[inline(never)]
    pub(crate) fn block_on<R>(
        &self,
        parker: &mut Parker,
        mut poll: impl FnMut(&Waker, OnOffer) -> Poll<Result<R, MustMakeWay>>,
    ) -> Option<R> {
        let mut poll = |waker: &Waker, on_offer| without_budget(|| poll(waker, on_offer));
        // Most calls need only one poll, and so no unparker.
        let mut on_offer = parker.on_first_offer();
        match poll(Waker::noop(), on_offer) {
            Poll::Ready(Ok(result)) => return Some(result),
            Poll::Pending if parker.has_expired() => return None,
            Poll::Pending | Poll::Ready(Err(MustMakeWay)) => {}
        }
        // Its hand-off also covers a future that keeps waking itself, so that the thread never parks.
        parker.block(self.group.gate(), self.waits_for, |parking| {
            let mut unparker = Unparker::new(());
            loop {
                let waker = Waker::from(Arc::clone(&unparker));
                on_offer = match parking.poll(&waker, || poll(&waker, on_offer)) {
                    Poll::Ready(Ok(result)) => return Some(result),
                    Poll::Ready(Err(MustMakeWay)) => parking.make_way(unparker.gate()),
                    Poll::Pending => self.park(parking, &unparker)?,
                };
                if unparker.gate().is_done() {
                    unparker = Unparker::new(());
                }
            }
        })
    }

    /// Returns how the next poll treats an offer, or `None` at the timeout.
    fn park(&self, parking: &mut Parking<'_>, unparker: &Arc<Unparker>) -> Option<OnOffer> {
        let may_have_polled = self.polls_other_groups || self.group.has_future();
        let needs_naps = may_have_polled && holds_wakes_back();
        let nap = if needs_naps {
            POLL_INTERVAL
        } else {
            Duration::MAX
        };
        match parking.nap(unparker.gate(), Role::Observer, nap) {
            Parked::Woken => {}
            Parked::NapOver => self.group.mark_unattended(),
            Parked::TimedOut => return None,
        }
        Some(OnOffer::Wait)
    }
}
