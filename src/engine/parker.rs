//! Parking a thread on a gate, with the checks and the hand-off that go before it.

use core::time::Duration;

use crate::diagnosis::{self, message, trace};
use crate::gate::{Gate, Role};
use crate::site::Site;
use crate::sys::Deadline;
use crate::sys::runtime::{self, Place};

/// How long an initializer that seems stuck behind this thread has to be polled somewhere else.
const GRACE: Duration = Duration::from_secs(2);
const WARN_AFTER: Duration = Duration::from_secs(5);

/// The waiting of one blocking call, which may park several times.
pub(super) struct Parker {
    site: Site,
    deadline: Deadline,
    warn_at: Deadline,
}

#[derive(PartialEq)]
pub(super) enum Parked {
    Admitted,
    NapOver,
    TimedOut,
}

impl Parker {
    pub(super) fn new(site: Site, timeout: Duration) -> Self {
        let warn_at = match cfg!(feature = "tracing").then(|| Deadline::after(WARN_AFTER)) {
            Some(at @ Deadline::At(_)) => at,
            _ => Deadline::Never,
        };
        Self {
            site,
            deadline: Deadline::after(timeout),
            warn_at,
        }
    }

    pub(super) fn is_timed(&self) -> bool {
        self.deadline != Deadline::Never
    }

    pub(super) fn has_expired(&self) -> bool {
        self.deadline.has_passed()
    }

    /// Sleeps until `gate` admits `role`. Returns `false` if the timeout comes first.
    pub(super) fn park(&mut self, gate: &Gate, role: Role) -> bool {
        self.park_for(gate, role, None) == Parked::Admitted
    }

    /// As `park`, but for no longer than `nap`.
    pub(super) fn park_for(&mut self, gate: &Gate, role: Role, nap: Option<Duration>) -> Parked {
        if self.has_expired() {
            return Parked::TimedOut;
        }
        let until = nap.map_or(self.deadline, |nap| Deadline::after(nap).min(self.deadline));
        let site = self.site;
        let (_wait, here) = if self.is_timed() {
            (None, None)
        } else {
            (diagnosis::check_thread(gate, &site), Place::here())
        };
        let blocks_holder =
            || here.is_some_and(|here| gate.holder_place().is_some_and(|at| here.blocks(at)));

        runtime::hand_off(|| {
            // An initializer that has been polled since is no longer suspended here.
            if blocks_holder() && !gate.park(role, Deadline::after(GRACE)) && blocks_holder() {
                message::deadlock(site);
            }
            if self.warn_at < until {
                if gate.park(role, self.warn_at) {
                    return Parked::Admitted;
                }
                self.warn_at = Deadline::Never;
                trace::parked_long(site);
            }
            match gate.park(role, until) {
                true => Parked::Admitted,
                false if until < self.deadline => Parked::NapOver,
                false => Parked::TimedOut,
            }
        })
    }
}
