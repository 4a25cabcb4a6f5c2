//! Parking a thread on a gate, with the checks and the hand-off that go with it.

use core::pin::pin;
use core::task::{Poll, Waker};
use core::time::Duration;

use super::shared_poll::last_offer;
use crate::diagnosis::{Blocked, Site, WaitsFor, trace};
use crate::gate::{Admission, ClaimOrDone, Gate, GateRef, OnOffer, Role, Verdict, Waiter};
use crate::sys::runtime::HandOff;
use crate::sys::{Deadline, futex};

const WARN_AFTER: Duration = if cfg!(feature = "tracing") {
    Duration::from_secs(5)
} else {
    Duration::MAX
};

/// How long a thread leaves an empty gate to an older caller. That is time enough for one that is being
/// polled to be scheduled, and little to lose to one that is not.
const MAKE_WAY_FOR: Duration = Duration::from_millis(10);

/// The waiting of one blocking call, which may go from gate to gate.
pub(crate) struct Parker {
    site: Site,
    deadline: Deadline,
    /// `None` until the call first parks, as most never do and this reads the clock.
    warn_at: Option<Deadline>,
    hand_off: HandOff,
}

impl Parker {
    pub(crate) fn new(site: Site, timeout: Duration) -> Self {
        Self {
            site,
            deadline: Deadline::after(timeout),
            warn_at: None,
            hand_off: HandOff::default(),
        }
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.deadline.has_passed()
    }

    /// How the call treats an offer before it has parked.
    pub(crate) fn on_first_offer(&self) -> OnOffer {
        // On a target with one thread, nobody could answer it.
        if futex::HAS_THREADS && !self.has_expired() {
            OnOffer::Wait
        } else {
            OnOffer::Ignore
        }
    }

    /// Runs `wait`, which may park any number of times for `gate`. Panics if that can never end.
    pub(crate) fn block<R>(
        &mut self,
        gate: &Gate,
        waits_for: WaitsFor,
        wait: impl FnOnce(&mut Parking<'_>) -> R,
    ) -> R {
        let is_endless = self.deadline == Deadline::Never;
        let mut parking = Parking {
            gate,
            site: self.site,
            deadline: self.deadline,
            warn_at: &mut self.warn_at,
            diagnosis: is_endless.then(|| Blocked::new(gate, self.site, waits_for)),
            makes_way_until: None,
        };
        self.hand_off.run(|| wait(&mut parking))
    }

    /// Returns early if the timeout comes first.
    pub(crate) fn wait_until_done(&mut self, gate: &Gate) {
        if !self.has_expired() {
            self.block(gate, WaitsFor::AnyAttempt, |parking| {
                while !gate.is_done() && parking.park(Role::Observer) {}
            });
        }
    }

    /// Waits in line, as a future does. Returns `None` if the timeout comes first.
    pub(crate) fn wait_for_turn<G: GateRef>(&mut self, target: &G) -> Option<ClaimOrDone<G>> {
        let mut waiter = pin!(Waiter::new(target.clone()));
        // The node only keeps this thread's place. The futex wakes it.
        let mut enter = |on_offer| {
            let mut stage = waiter.as_mut().stage();
            stage.enter(Role::Contender, last_offer(), on_offer, Waker::noop())
        };
        let mut verdict = enter(self.on_first_offer());
        let must_wait = match verdict {
            Verdict::Admitted(_) => false,
            Verdict::Asleep => !self.has_expired(),
            Verdict::MustMakeWay => true,
        };
        if must_wait {
            verdict = self.block(target.gate(), WaitsFor::AnyAttempt, |parking| {
                loop {
                    verdict = match verdict {
                        Verdict::Admitted(_) => return verdict,
                        Verdict::MustMakeWay => enter(parking.make_way(target.gate())),
                        Verdict::Asleep if parking.park(Role::Contender) => enter(OnOffer::Wait),
                        // A call does not time out on an empty gate.
                        Verdict::Asleep => return enter(OnOffer::Ignore),
                    };
                }
            });
        }
        match verdict {
            Verdict::Admitted(Admission::Claimed) => {
                Some(ClaimOrDone::Claim(waiter.finish_with_claim()))
            }
            Verdict::Admitted(Admission::Done) => Some(ClaimOrDone::Done),
            Verdict::Asleep | Verdict::MustMakeWay => None,
        }
    }
}

/// A call's waiting for one gate, which may take several parks.
pub(crate) struct Parking<'a> {
    gate: &'a Gate,
    site: Site,
    deadline: Deadline,
    warn_at: &'a mut Option<Deadline>,
    diagnosis: Option<Blocked>,
    /// `Some` while the call finds nothing but offers, so that early wakes do not stretch that time.
    makes_way_until: Option<Deadline>,
}

#[derive(PartialEq)]
pub(crate) enum Parked {
    Woken,
    NapOver,
    TimedOut,
}

impl Parking<'_> {
    /// Sleeps until the gate may admit `role`. Returns `false` if the timeout comes first.
    fn park(&mut self, role: Role) -> bool {
        self.nap(self.gate, role, Duration::MAX) == Parked::Woken
    }

    /// Runs one poll of a call that polls between its parks, which diagnosis may have asked for.
    pub(crate) fn poll<R>(&self, waker: &Waker, poll: impl FnOnce() -> Poll<R>) -> Poll<R> {
        match &self.diagnosis {
            Some(diagnosis) => diagnosis.answer(waker, poll),
            None => poll(),
        }
    }

    /// As `park`, but on a gate that may stand in for the real one, and for no longer than `nap`.
    pub(crate) fn nap(&mut self, on: &Gate, role: Role, nap: Duration) -> Parked {
        self.makes_way_until = None;
        self.sleep(on, role, Deadline::after(nap))
    }

    /// Sleeps while an offer stands, until an attempt ends on the gate `on`. Returns how to treat an
    /// offer next. An offer that ends in another way, or just before this, costs the whole time.
    pub(crate) fn make_way(&mut self, on: &Gate) -> OnOffer {
        let start = || Deadline::after(MAKE_WAY_FOR);
        let until = *self.makes_way_until.get_or_insert_with(start);
        if !until.has_passed() && self.sleep(on, Role::Observer, until) == Parked::Woken {
            OnOffer::Wait
        } else {
            OnOffer::Ignore
        }
    }

    fn sleep(&mut self, on: &Gate, role: Role, nap_ends: Deadline) -> Parked {
        if self.deadline.has_passed() {
            return Parked::TimedOut;
        }
        loop {
            let until = self.do_duties().min(nap_ends).min(self.deadline);
            if on.park(role, until) {
                return Parked::Woken;
            }
            if until == self.deadline {
                return Parked::TimedOut;
            }
            if until == nap_ends {
                return Parked::NapOver;
            }
        }
    }

    /// Makes the check and gives the warning if they are due, and returns when one next is.
    fn do_duties(&mut self) -> Deadline {
        let start = || Deadline::after_or_never(WARN_AFTER);
        let warn_at = self.warn_at.get_or_insert_with(start);
        if warn_at.has_passed() {
            *warn_at = Deadline::Never;
            trace::parked_long(self.site);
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
