//! Waiting for a shared attempt on a thread, which polls as a task would and parks in between.

use core::pin::Pin;
use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;
use std::task::Wake;

use super::Joined;
use crate::engine::parker::{Parked, Parker};
use crate::gate::{GateRef, Gated, Role};
use crate::sys::runtime::{hand_off, holds_wakes_back, without_budget};

/// How often a thread polls when its runtime may be holding the future's wake back.
const NAP: Duration = Duration::from_millis(1);

/// What a thread that wants errors parks on, once. It waits at two gates, and can park on only one.
type Unparker = Gated<()>;

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.complete_if_empty();
    }
}

impl<A, E> Joined<A, E> {
    /// Calls `poll` until it is ready. Returns `Pending` if the timeout comes first.
    #[inline(never)]
    pub(crate) fn block_on<R>(
        mut self: Pin<&mut Self>,
        parker: &mut Parker,
        mut poll: impl FnMut(Pin<&mut Self>, &Waker) -> Poll<R>,
    ) -> Poll<R> {
        let mut poll = |it: Pin<&mut Self>, waker: &_| without_budget(|| poll(it, waker));
        let polled = poll(self.as_mut(), Waker::noop());
        if polled.is_ready() || parker.has_expired() {
            return polled;
        }
        let signal = Arc::clone(self.caller.waiter.target());
        let mut parking = parker.at(signal.gate());
        // One hand-off covers every park, and a future that keeps waking itself and never parks.
        hand_off(|| {
            let mut unparker: Option<Arc<Unparker>> = None;
            loop {
                let needs_naps = holds_wakes_back() && signal.has_future();
                let nap = if needs_naps { NAP } else { Duration::MAX };
                let parked = match &unparker {
                    Some(unparker) => parking.nap(unparker.gate(), Role::Observer, nap),
                    // The first poll had no unparker to leave.
                    None if self.wants_errors => Parked::Woken,
                    None => parking.nap(signal.gate(), Role::Contender, nap),
                };
                match parked {
                    Parked::Woken => {}
                    Parked::NapOver => signal.wake_by_ref(),
                    Parked::TimedOut => return Poll::Pending,
                }
                unparker = self.wants_errors.then(|| Unparker::new(()));
                let waker = unparker.clone().map_or(Waker::noop().clone(), Waker::from);
                if let Poll::Ready(result) = poll(self.as_mut(), &waker) {
                    return Poll::Ready(result);
                }
            }
        })
    }
}
