//! Waiting for a group on a thread, which polls as a task would and parks in between.

use core::pin::Pin;
use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;
use std::task::Wake;

use super::{Member, Part};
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

impl<Out> Member<Out> {
    /// Calls `poll` until it is ready. Returns `Pending` if the timeout comes first.
    #[inline(never)]
    pub(crate) fn block_on<R>(
        mut self: Pin<&mut Self>,
        parker: &mut Parker,
        mut poll: impl FnMut(Pin<&mut Self>, &Waker) -> Poll<R>,
    ) -> Poll<R> {
        let mut poll = |mut this: Pin<&mut Self>, waker: &Waker, on_offer| {
            let line = &mut this.as_mut().project().details.line;
            line.on_offer = on_offer;
            line.is_making_way = false;
            without_budget(|| poll(this, waker))
        };
        // Most calls need only one poll, and so no unparker.
        let mut on_offer = parker.on_first_offer();
        let polled = poll(self.as_mut(), Waker::noop(), on_offer);
        if polled.is_ready() || (parker.has_expired() && !self.details.line.is_making_way) {
            return polled;
        }
        let group = Arc::clone(self.group());
        let waits_for = match self.details.part {
            Part::Onlooker | Part::InLine => WaitsFor::AnyAttempt,
            Part::Drain | Part::InLineForErrors => WaitsFor::OneAttempt,
        };
        // Its hand-off also covers a future that keeps waking itself, so that the thread never parks.
        parker.block(group.gate(), waits_for, |parking| {
            let mut unparker = Unparker::new(());
            loop {
                let waker = Waker::from(Arc::clone(&unparker));
                let polled = parking.poll(&waker, || poll(self.as_mut(), &waker, on_offer));
                if polled.is_ready() {
                    return polled;
                }
                match self.park(parking, &unparker) {
                    Some(next) => on_offer = next,
                    None => return Poll::Pending,
                }
                if unparker.gate().is_done() {
                    unparker = Unparker::new(());
                }
            }
        })
    }

    /// Returns how the next poll treats an offer, or `None` at the timeout.
    fn park(&self, parking: &mut Parking<'_>, unparker: &Arc<Unparker>) -> Option<OnOffer> {
        if self.details.line.is_making_way {
            return Some(parking.make_way(unparker.gate()));
        }
        // A drain may have polled the futures of other groups.
        let may_have_polled = self.details.part == Part::Drain || self.group().has_future();
        let needs_naps = may_have_polled && holds_wakes_back();
        let nap = if needs_naps {
            POLL_INTERVAL
        } else {
            Duration::MAX
        };
        match parking.nap(unparker.gate(), Role::Observer, nap) {
            Parked::Woken => {}
            Parked::NapOver => self.group().doubt_wake(),
            Parked::TimedOut => return None,
        }
        Some(OnOffer::Wait)
    }
}
