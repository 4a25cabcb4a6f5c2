//! Whether this thread is inside a future that any of several callers may poll, and what that changes for a call.

use crate::gate::Patience;
use crate::sys::runtime::Place;

#[cfg(feature = "std")]
crate::sys::per_thread! {
    static DEPTH: core::cell::Cell<usize> = core::cell::Cell::new(0);
}

/// Returns a guard for the length of one poll of such a future.
#[cfg(feature = "std")]
#[inline]
pub(crate) fn enter() -> crate::sys::Inside {
    crate::sys::Inside::enter(&DEPTH)
}

#[inline]
pub(crate) fn is_running() -> bool {
    #[cfg(feature = "std")]
    return crate::sys::Inside::is_entered(&DEPTH);
    #[cfg(not(feature = "std"))]
    false
}

/// The last offer that a contender which waits here may miss before it loses its place.
#[inline]
pub(crate) fn last_offer() -> Patience {
    // On a cycle, a shared future may be polled only by the callers that its offer holds back, and each of
    // their polls may go through a whole graph.
    if is_running() {
        Patience::Medium
    } else {
        Patience::Last
    }
}

/// Where an initializer that is being suspended will next be polled, as far as that can be known.
#[inline]
pub(super) fn suspension_place() -> Option<Place> {
    // A caller who has not come yet may be the next to poll a shared future.
    if is_running() {
        return None;
    }
    Place::here()
}
