//! Parking a thread on a gate, with the checks and the hand-off that go with it.

use core::pin::pin;
use core::task::{Poll, Waker};
use core::time::Duration;

use crate::diagnosis::{Blocked, Site, trace};
use crate::gate::{Admission, Claim, Gate, GateRef, Role, Turn, Waiter};
use crate::sys::{Deadline, runtime};

const WARN_AFTER: Duration = match cfg!(feature = "tracing") {
    true => Duration::from_secs(5),
    false => Duration::MAX,
};

/// The waiting of one blocking call, which may go from gate to gate.
pub(crate) struct Parker {
    site: Site,
    deadline: Deadline,
    /// `None` until the call first parks, as most never do and this reads the clock.
    warn_at: Option<Deadline>,
}

impl Parker {
    pub(crate) fn new(site: Site, timeout: Duration) -> Self {
        Self {
            site,
            deadline: Deadline::after(timeout),
            warn_at: None,
        }
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.deadline.has_passed()
    }

    /// Begins to wait for `gate`. Panics if that can never end.
    pub(crate) fn at<'a>(&'a mut self, gate: &'a Gate) -> Parking<'a> {
        let is_endless = self.deadline == Deadline::Never;
        Parking {
            diagnosis: is_endless.then(|| Blocked::new(gate, self.site)),
            parker: self,
            gate,
        }
    }

    /// Waits in line, as a future does. Returns `None` if the timeout comes first.
    pub(crate) fn wait_for_turn<G: GateRef>(&mut self, target: &G) -> Option<Turn<G>> {
        // The node only keeps this thread's place. The futex wakes it.
        let mut waiter = pin!(Waiter::new(target.clone()));
        let mut poll = || (waiter.as_mut().stage()).poll(Role::Contender, Waker::noop());
        let mut polled = poll();
        if polled.is_pending() {
            let mut parking = self.at(target.gate());
            while polled.is_pending() && parking.park(Role::Contender) {
                polled = poll();
            }
        }
        match polled {
            Poll::Ready(Admission::Claimed) => Some(Turn::Claimed(waiter.finish_with_claim())),
            Poll::Ready(Admission::Done) => Some(Turn::Done),
            Poll::Pending => Claim::try_take(target),
        }
    }
}

/// A call's waiting for one gate, which may take several parks.
pub(crate) struct Parking<'a> {
    parker: &'a mut Parker,
    gate: &'a Gate,
    diagnosis: Option<Blocked>,
}

#[derive(PartialEq)]
pub(crate) enum Parked {
    Woken,
    NapOver,
    TimedOut,
}

impl Parking<'_> {
    /// Sleeps until the gate may admit `role`. Returns `false` if the timeout comes first.
    pub(crate) fn park(&mut self, role: Role) -> bool {
        self.nap(self.gate, role, Duration::MAX) == Parked::Woken
    }

    /// As `park`, but on a gate that stands in for the real one, and for no longer than `nap`.
    pub(crate) fn nap(&mut self, on: &Gate, role: Role, nap: Duration) -> Parked {
        let deadline = self.parker.deadline;
        if deadline.has_passed() {
            return Parked::TimedOut;
        }
        let until = Deadline::after(nap).min(deadline);
        runtime::hand_off(|| {
            loop {
                let next_duty = self.do_duties();
                if on.park(role, until.min(next_duty)) {
                    return Parked::Woken;
                }
                if deadline <= until.min(next_duty) {
                    return Parked::TimedOut;
                }
                if until <= next_duty {
                    return Parked::NapOver;
                }
            }
        })
    }

    /// Makes the check and gives the warning if they are due, and returns when one next is.
    fn do_duties(&mut self) -> Deadline {
        let start = || Deadline::after_or_never(WARN_AFTER);
        let warn_at = self.parker.warn_at.get_or_insert_with(start);
        if warn_at.has_passed() {
            *warn_at = Deadline::Never;
            trace::parked_long(self.parker.site);
        }
        let Some(diagnosis) = &mut self.diagnosis else {
            return *warn_at;
        };
        if diagnosis.next_check().has_passed() {
            diagnosis.check(self.gate);
        }
        diagnosis.next_check().min(*warn_at)
    }
}
