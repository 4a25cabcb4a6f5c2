//! A blocked thread's part in diagnosis.

use core::time::Duration;

use super::frame::Owner;
use super::message::{self, Alarm};
use super::table::{Id, id_of};
use super::waits::{self, Call, Tick};
use super::{Link, Site, stack};
use crate::gate::Gate;
use crate::sys::runtime::Blockage;
use crate::sys::{Deadline, SystemVec};

/// How long a future that seems stuck behind this thread has to be polled somewhere else.
const GRACE: Duration = Duration::from_secs(2);

/// A call that blocks on one gate with no deadline. It lasts for all of that call's parks.
pub(crate) struct Blocked {
    site: Site,
    /// One for each initializer that this thread is inside.
    waits: SystemVec<Id>,
    last_check: Tick,
    /// `Some` if futures in the graph may have been polled on this thread.
    announced: Option<Announced>,
    /// `Some` if the gate's initializer was suspended where this call keeps it from being polled.
    stops_holder: Option<Blockage>,
    next_check: Deadline,
}

impl Blocked {
    /// Panics if the call can never return. It must come before any hand-off, which hides the runtime.
    pub(crate) fn new(gate: &Gate, site: Site) -> Self {
        let mut this = Self {
            site,
            waits: SystemVec::new(),
            last_check: 0,
            announced: None,
            stops_holder: None,
            next_check: Deadline::Never,
        };
        this.enter_graph(id_of(gate));
        this.stops_holder = Blockage::here().filter(|&blockage| {
            let taken = gate.take_holders_waker(|place| blockage.stops(place));
            // The last place where it was polled need not be the only one where it can be.
            taken.map(|taken| taken.wake()).is_some()
        });
        this.plan_check();
        this
    }

    fn enter_graph(&mut self, target: Id) {
        let found = stack::with(|stack| {
            let visible = stack.visible();
            let owners = visible.map(|(cell, entry)| Owner::new(cell, entry));
            let owners: SystemVec<Owner> = owners.collect();
            let is_inside_target = stack.visible().any(|(cell, _)| cell == target);
            let call = Call {
                site: self.site,
                link: Link::Waits,
                is_inside_target,
                thread: stack.thread(),
            };
            (owners, call, stack.has_waited)
        });
        let Some((owners, call, has_waited)) = found else {
            return;
        };
        if call.is_inside_target {
            message::raise(&Alarm::Recursive(self.site));
        }
        self.announced = has_waited.then(|| Announced {
            thread: call.thread,
            previous: waits::with(|waits| waits.set_blocked(call.thread, Some(target))),
        });
        for owner in owners.iter() {
            waits::with(|waits| {
                let owner = owner.enter(waits);
                self.waits.push(waits.block([owner, target], call));
                self.last_check = waits.tick();
            });
        }
    }

    /// When the call should stop parking, and [check](Self::check).
    pub(crate) fn next_check(&self) -> Deadline {
        self.next_check
    }

    /// Panics if the futures that were asked last time cannot answer because this thread is blocked.
    pub(crate) fn check(&mut self, gate: &Gate) {
        let deadline = self.last_check;
        for &wait in self.waits.iter() {
            waits::with(|waits| {
                waits.recheck(wait, deadline);
                self.last_check = waits.tick();
            });
        }
        if let Some(blockage) = self.stops_holder.take() {
            // Any poll since the wake would have left a new waker.
            match gate.take_holders_waker(|place| blockage.stops(place)) {
                Some(taken) if taken.is_missing() => message::raise(&Alarm::Deadlock(self.site)),
                Some(taken) => taken.wake(),
                None => {}
            }
        }
        self.plan_check();
    }

    fn plan_check(&mut self) {
        self.next_check = match self.waits.is_empty() && self.stops_holder.is_none() {
            true => Deadline::Never,
            false => Deadline::after_or_never(GRACE),
        };
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if !self.waits.is_empty() {
            waits::with(|waits| self.waits.iter().for_each(|&wait| waits.remove(wait)));
        }
    }
}

/// Shows that a thread is blocked, in place of the outer call that is polling this one, if any.
struct Announced {
    thread: Id,
    previous: Option<Id>,
}

impl Drop for Announced {
    fn drop(&mut self) {
        waits::with(|waits| waits.set_blocked(self.thread, self.previous));
    }
}
