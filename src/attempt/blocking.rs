//! Waiting for a shared attempt on a thread, which polls as a task would and parks in between.

use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;
use std::task::Wake;

use super::SharedAttempt;
use crate::engine::parker::{Parked, Parker};
use crate::gate::{GateRef, Gated, Role};
use crate::sys::runtime;

/// How often a thread polls when its runtime may be holding the future's wake back.
const NAP: Duration = Duration::from_millis(1);

/// What a thread that wants errors parks on, once. It waits at two gates, and can park on only one.
type Unparker = Gated<()>;

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.complete_if_empty();
    }
}

/// Calls `poll` until it is ready. Returns `None` if the timeout comes first.
#[inline]
pub(crate) fn block_on<'a, Out, V, E, R>(
    attempt: &SharedAttempt<Out, V, E>,
    wants_errors: bool,
    parker: impl FnOnce() -> &'a mut Parker,
    mut poll: impl FnMut(&Waker) -> Poll<R>,
) -> Option<R> {
    match poll(Waker::noop()) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => park_and_poll(attempt, wants_errors, parker(), poll),
    }
}

#[cold]
fn park_and_poll<Out, V, E, R>(
    attempt: &SharedAttempt<Out, V, E>,
    wants_errors: bool,
    parker: &mut Parker,
    mut poll: impl FnMut(&Waker) -> Poll<R>,
) -> Option<R> {
    if parker.has_expired() {
        return None;
    }
    let mut parking = parker.at(attempt.signal.gate());
    // One hand-off covers every park, and a future that keeps waking itself and never parks.
    runtime::hand_off(|| {
        let mut unparker: Option<Arc<Unparker>> = None;
        loop {
            let nap = match runtime::holds_wakes_back() && attempt.has_future() {
                true => NAP,
                false => Duration::MAX,
            };
            let parked = match &unparker {
                Some(unparker) => parking.nap(unparker.gate(), Role::Observer, nap),
                // The first poll had no unparker to leave.
                None if wants_errors => Parked::Woken,
                None => parking.nap(attempt.signal.gate(), Role::Contender, nap),
            };
            match parked {
                Parked::Woken => {}
                Parked::NapOver => attempt.signal.wake_by_ref(),
                Parked::TimedOut => return None,
            }
            unparker = wants_errors.then(|| Unparker::new(()));
            let waker = unparker.clone().map(Waker::from);
            if let Poll::Ready(result) = poll(waker.as_ref().unwrap_or(Waker::noop())) {
                return Some(result);
            }
        }
    })
}
