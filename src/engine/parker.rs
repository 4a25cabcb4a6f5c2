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
            limits: SleepLimits::new(self.deadline),
            warn_at: &mut self.warn_at,
            diagnosis: is_endless.then(|| Blocked::new(gate, self.site, waits_for)),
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
    limits: SleepLimits,
    warn_at: &'a mut Option<Deadline>,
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
        if self.limits.timeout.has_passed() {
            return Parked::TimedOut;
        }
        let ends = self.limits.end_of_nap(nap, Deadline::after);
        if self.sleep(on, role, ends) {
            Parked::Woken
        } else if ends == self.limits.timeout {
            Parked::TimedOut
        } else {
            Parked::NapOver
        }
    }

    /// Sleeps while an offer stands, until an attempt ends on the gate `on`. Returns how to treat an
    /// offer next. An offer that ends in another way, or just before this, costs the whole time.
    pub(crate) fn make_way(&mut self, on: &Gate) -> OnOffer {
        let ends = self.limits.end_of_making_way(Deadline::after);
        if !ends.has_passed() && self.sleep(on, Role::Observer, ends) {
            OnOffer::Wait
        } else {
            OnOffer::Ignore
        }
    }

    /// Returns `false` if nothing woke it before `ends`.
    fn sleep(&mut self, on: &Gate, role: Role, ends: Deadline) -> bool {
        loop {
            let until = self.do_duties().min(ends);
            if on.park(role, until) {
                return true;
            }
            if until == ends {
                return false;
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

/// When each of a call's sleeps ends. It is given the clock, as [`Deadline::after`] or a test's own.
struct SleepLimits {
    timeout: Deadline,
    /// `Some` while the call finds nothing but offers, so that early wakes do not stretch that time.
    makes_way_until: Option<Deadline>,
}

impl SleepLimits {
    fn new(timeout: Deadline) -> Self {
        Self {
            timeout,
            makes_way_until: None,
        }
    }

    fn end_of_nap(&mut self, nap: Duration, after: impl FnOnce(Duration) -> Deadline) -> Deadline {
        self.makes_way_until = None;
        after(nap).min(self.timeout)
    }

    fn end_of_making_way(&mut self, after: impl FnOnce(Duration) -> Deadline) -> Deadline {
        let start = || after(MAKE_WAY_FOR);
        let until = *self.makes_way_until.get_or_insert_with(start);
        until.min(self.timeout)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::LazyLock;
    use std::time::Instant;

    use super::*;

    fn at(millis: u64) -> Deadline {
        clock_at(millis)(Duration::ZERO)
    }

    /// A clock that stands still.
    fn clock_at(millis: u64) -> impl Fn(Duration) -> Deadline {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        move |delay| Deadline::At(*START + Duration::from_millis(millis) + delay)
    }

    #[test]
    fn making_way_takes_ten_milliseconds_however_often_it_is_woken() {
        let mut limits = SleepLimits::new(Deadline::Never);
        for now in [100, 104, 109, 500] {
            assert_eq!(limits.end_of_making_way(clock_at(now)), at(110));
        }
    }

    #[test]
    fn an_offer_after_a_nap_gets_its_full_time() {
        let mut limits = SleepLimits::new(Deadline::Never);
        limits.end_of_making_way(clock_at(0));
        limits.end_of_nap(Duration::from_millis(50), clock_at(5));
        assert_eq!(limits.end_of_making_way(clock_at(8)), at(18));
    }

    #[test]
    fn no_sleep_ends_after_the_timeout() {
        let nap = Duration::from_millis(10);
        for (timeout, ends) in [
            (Deadline::Passed, Deadline::Passed),
            (at(90), at(90)),
            (at(103), at(103)),
            (at(111), at(110)),
        ] {
            let mut limits = SleepLimits::new(timeout);
            assert_eq!(limits.end_of_making_way(clock_at(100)), ends);
            assert_eq!(limits.end_of_making_way(clock_at(101)), ends);
            assert_eq!(limits.end_of_nap(nap, clock_at(100)), ends);
        }
    }

    /// The bound is taken afterwards, so a slow machine only widens it.
    #[test]
    fn a_thread_starts_that_time_by_the_real_clock() {
        let (gate, site) = (Gate::new(), Site::of::<()>(core::panic::Location::caller()));
        let mut parker = Parker::new(site, Duration::from_micros(1));
        parker.block(&gate, WaitsFor::AnyAttempt, |parking| {
            parking.make_way(&gate);
            let until = parking.limits.makes_way_until.expect("it has made way");
            assert!(until <= Deadline::after(MAKE_WAY_FOR));
        });
    }

    /// Nothing wakes this thread, so it sleeps until one of its two limits.
    #[test]
    fn a_thread_that_makes_way_sleeps_by_those_limits() {
        let (gate, site) = (Gate::new(), Site::of::<()>(core::panic::Location::caller()));
        for timeout in [Duration::ZERO, Duration::from_millis(20)] {
            let far_off = Deadline::after(Duration::from_secs(60));
            let mut parker = Parker::new(site, timeout);
            parker.block(&gate, WaitsFor::AnyAttempt, |parking| {
                parking.limits.makes_way_until = Some(far_off);
                while parking.make_way(&gate) == OnOffer::Wait {}
            });
            assert!(parker.has_expired() && !far_off.has_passed());
        }
    }
}
