//! Initializing and waiting on a thread: an inlined check, and the slow paths behind it.

use core::panic::Location;
use core::time::Duration;

use super::parker::Parker;
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Site};
use crate::gate::{Claim, ClaimOrDone, GateRef, Slot};

/// The timeout of a call that has none.
pub(crate) const FOREVER: Duration = Duration::MAX;

/// The result of a call that was given [`FOREVER`].
#[inline]
pub(crate) fn untimed<R>(result: Option<R>) -> R {
    result.expect("a wait without a deadline does not time out")
}

/// A thread's attempt. Dropping it is a failure.
pub(crate) struct Running<G: GateRef> {
    // Dropped in this order.
    frame: Frame,
    claim: Claim<G>,
    report: Report,
}

impl<G: GateRef> Running<G> {
    #[inline]
    pub(crate) fn start(target: &G, claim: Claim<G>, site: Site) -> Self {
        let mut attempt = Self {
            frame: Frame::called(target.gate()),
            claim,
            report: Report::default(),
        };
        attempt.report.start(|| site);
        attempt
    }

    /// Ends the attempt's frame. Dropping the report emits the outcome, so the claim must end first:
    /// bind both, as in `let (_report, claim)`.
    #[inline]
    pub(crate) fn conclude(mut self, outcome: Outcome) -> (Report, Claim<G>) {
        drop(self.frame);
        self.report.set(outcome);
        (self.report, self.claim)
    }
}

/// For an initializer that cannot fail, and a call that has no timeout.
#[inline]
#[track_caller]
pub(crate) fn initialize<T>(slot: &Slot<T>, init: impl FnOnce() -> T) -> &T {
    let location = Location::caller();
    super::infallible(slot.get_after(move |slot| {
        if let ClaimOrDone::Claim(claim) = untimed(take_turn(slot, FOREVER, location)) {
            let attempt = Running::start(&slot, claim, Site::of::<T>(location));
            let value = init();
            let (_report, claim) = attempt.conclude(Outcome::Succeeded);
            claim.publish(value);
        }
        Ok(())
    }))
}

/// Returns `None` at the timeout.
#[inline]
#[track_caller]
pub(crate) fn try_initialize<T, E>(
    slot: &Slot<T>,
    timeout: Duration,
    init: impl FnOnce() -> Result<T, E>,
) -> Option<Result<&T, E>> {
    enum Stopped<E> {
        Failed(E),
        TimedOut,
    }

    let location = Location::caller();
    let result = slot.get_after(move |slot| {
        let claim = match take_turn(slot, timeout, location) {
            Some(ClaimOrDone::Claim(claim)) => claim,
            Some(ClaimOrDone::Done) => return Ok(()),
            None => return Err(Stopped::TimedOut),
        };
        let attempt = Running::start(&slot, claim, Site::of::<T>(location));
        match init() {
            Ok(value) => {
                let (_report, claim) = attempt.conclude(Outcome::Succeeded);
                claim.publish(value);
                Ok(())
            }
            Err(error) => {
                // Before returning: Rust would leak the error if a waker panicked afterwards.
                drop(attempt);
                Err(Stopped::Failed(error))
            }
        }
    });
    match result {
        Ok(value) => Some(Ok(value)),
        Err(Stopped::Failed(error)) => Some(Err(error)),
        Err(Stopped::TimedOut) => None,
    }
}

#[inline]
#[track_caller]
pub(crate) fn wait<T>(slot: &Slot<T>, timeout: Duration) -> Option<&T> {
    let location = Location::caller();
    let result = slot.get_after(move |slot| {
        if slot.get().is_some() {
            return Ok(());
        }
        let mut parker = Parker::new(Site::of::<T>(location), timeout);
        parker.wait_until_done(slot.gate());
        if slot.get().is_some() {
            Ok(())
        } else {
            Err(())
        }
    });
    result.ok()
}

#[inline]
fn take_turn<'a, T>(
    slot: &'a Slot<T>,
    timeout: Duration,
    location: &'static Location<'static>,
) -> Option<ClaimOrDone<&'a Slot<T>>> {
    #[cold]
    #[inline(never)]
    fn wait<'a, T>(
        slot: &'a Slot<T>,
        timeout: Duration,
        location: &'static Location<'static>,
    ) -> Option<ClaimOrDone<&'a Slot<T>>> {
        Parker::new(Site::of::<T>(location), timeout).wait_for_turn(&slot)
    }
    Claim::try_take_alone(&slot).or_else(|| wait(slot, timeout, location))
}
