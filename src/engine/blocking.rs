//! Initializing and waiting on a thread: an inlined check, and the slow paths behind it.

use core::panic::Location;
use core::time::Duration;

use super::parker::Parker;
use crate::diagnosis::trace::{self, Outcome, Report};
use crate::diagnosis::{Running, in_frame};
use crate::gate::{Claim, GateRef, Role, Slot, Turn};
use crate::site::Site;

/// The timeout of a call that has none.
pub(crate) const FOREVER: Duration = Duration::MAX;

/// The result of a call that was given [`FOREVER`].
#[inline]
pub(crate) fn untimed<R>(result: Option<R>) -> R {
    result.expect("a wait without a deadline does not time out")
}

#[inline]
#[track_caller]
pub(crate) fn initialize<T, E>(
    slot: &Slot<T>,
    timeout: Duration,
    init: impl FnOnce() -> Result<T, E>,
) -> Option<Result<&T, E>> {
    match slot.get_settled() {
        Some(value) => Some(Ok(value)),
        None => initialize_slow(slot, timeout, Location::caller(), init),
    }
}

#[inline]
#[track_caller]
pub(crate) fn wait<T>(slot: &Slot<T>, timeout: Duration) -> Option<&T> {
    match slot.get() {
        Some(value) => Some(value),
        None => wait_slow(slot, timeout, Location::caller()),
    }
}

#[cold]
fn initialize_slow<'a, T, E>(
    slot: &'a Slot<T>,
    timeout: Duration,
    location: &'static Location<'static>,
    init: impl FnOnce() -> Result<T, E>,
) -> Option<Result<&'a T, E>> {
    let site = Site::of::<T>(location);
    let turn = match Claim::try_take(&slot) {
        Some(turn) => turn,
        None => wait_for_turn(slot, timeout, location)?,
    };
    let Turn::Claimed(claim) = turn else {
        return Some(Ok(slot.get_done()));
    };
    let (mut report, claim) = (Report::new(site, Outcome::Failed), claim);
    let result = in_frame(slot.gate(), Running::Called, || {
        trace::started(site);
        init()
    });
    Some(match result {
        Ok(value) => {
            report.set(Outcome::Succeeded);
            Ok(claim.publish(value))
        }
        Err(error) => {
            // Before returning: Rust would leak the error if a waker panicked afterwards.
            drop(claim);
            Err(error)
        }
    })
}

#[cold]
#[inline(never)]
fn wait_for_turn<'a, T>(
    slot: &'a Slot<T>,
    timeout: Duration,
    location: &'static Location<'static>,
) -> Option<Turn<&'a Slot<T>>> {
    let mut parker = Parker::new(Site::of::<T>(location), timeout);
    while parker.park(slot.gate(), Role::Contender) {
        if let Some(turn) = Claim::try_take(&slot) {
            return Some(turn);
        }
    }
    None
}

#[cold]
fn wait_slow<'a, T>(
    slot: &'a Slot<T>,
    timeout: Duration,
    location: &'static Location<'static>,
) -> Option<&'a T> {
    let mut parker = Parker::new(Site::of::<T>(location), timeout);
    match parker.park(slot.gate(), Role::Observer) {
        true => Some(slot.get_done()),
        false => None,
    }
}
