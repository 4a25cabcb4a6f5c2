//! The process-wide record of which initializers wait for which cells, and the rule for an alarm.
//!
//! A future's wait may have been leaked, left behind, or polled just once, so a ring alone proves
//! nothing. Each future on it is *asked*: it is woken, and does not count until it is polled again.
//! The alarm comes when each has been, in a poll of its initializer that began after the ring closed.
//!
//! Every ring loses a wait to asking or to its alarm, so the waits that count never form one. That
//! is why only a wait that starts to count needs a search, and why a stale ring hides no real one.

use core::mem;
use core::panic::Location;
use core::task::Waker;

use super::graph::Graph;
use super::message::{self, Alarm};
use super::table::{Id, Table};
use super::{Link, Site};
use crate::sys::{Mutex, SystemVec, global, unwind};

/// Orders the events below. It is not a time of day.
pub(super) type Tick = u64;

/// An initializer that answers each asking by replacing its wait would be woken for ever. After this
/// many times, that wait counts without being confirmed.
const MOST_REPLACEMENTS: u32 = 100;

pub(super) struct Waits {
    /// An edge leads from the cell whose initializer waits, its owner, to the cell that it waits for.
    graph: Graph<Polls, Wait>,
    /// What [`super::Watch`] keeps here.
    pub(super) locations: Table<&'static Location<'static>>,
    /// The cell that each blocked thread is waiting for, if that thread has ever had a wait here.
    blocked_threads: Table<Id>,
    replacements: Table<Replacements>,
    clock: Tick,
    last_serial: usize,
    after: AfterUnlock,
}

/// When an initializer's last two polls began.
#[derive(Default)]
struct Polls {
    latest: Tick,
    previous: Tick,
}

/// The waits that an initializer has dropped in the poll in which it should have renewed them.
#[derive(Default)]
struct Replacements {
    count: u32,
    last_target: Option<Id>,
}

/// A call that an initializer is waiting on.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) site: Site,
    pub(super) link: Link,
    /// Made from inside its target's own initializer, which decides the wording of an alarm.
    pub(super) is_inside_target: bool,
    pub(super) thread: Id,
}

struct Wait {
    call: Call,
    state: State,
    since: Tick,
    polled: Tick,
}

enum State {
    /// A thread, or a future of an initializer that keeps replacing it.
    Certain,
    /// A future that counts only if it is still there when its initializer is suspended.
    New(Waker),
    Counted(Waker),
    Asked(Tick),
}

/// Foreign code, which must not run under the lock.
#[derive(Default)]
struct AfterUnlock {
    to_drop: SystemVec<Waker>,
    to_wake: SystemVec<Waker>,
    alarm: Option<Alarm>,
}

global! {
    static WAITS: Mutex<Waits> = Mutex::new(Waits {
        graph: Graph::new(),
        locations: Table::new(),
        blocked_threads: Table::new(),
        replacements: Table::new(),
        clock: 0,
        last_serial: 1,
        after: AfterUnlock {
            to_drop: SystemVec::new(),
            to_wake: SystemVec::new(),
            alarm: None,
        },
    });
}

/// Runs `access` under the lock. Then wakes whom it asked, and panics if it confirmed a ring.
pub(super) fn with<R>(access: impl FnOnce(&mut Waits) -> R) -> R {
    let (result, mut after) = WAITS.with(|waits| {
        let result = access(waits);
        (result, mem::take(&mut waits.after))
    });
    unwind::for_each(core::iter::from_fn(|| after.to_wake.pop()), Waker::wake);
    unwind::for_each(core::iter::from_fn(|| after.to_drop.pop()), drop);
    match after.alarm {
        Some(alarm) => message::raise(&alarm),
        None => result,
    }
}

/// What initializers report.
impl Waits {
    pub(super) fn poll_began(&mut self, cell: Id) {
        let now = self.tick();
        if let Some(polls) = self.graph.vertex_mut(cell) {
            polls.previous = mem::replace(&mut polls.latest, now);
        }
    }

    /// The waits that this poll began, and has not dropped, start to count.
    pub(super) fn suspended(&mut self, cell: Id) {
        let state = |wait| &self.graph.edge(wait).state;
        let newest_first = self.graph.edges_from(cell);
        let futures = newest_first.filter(|&wait| !matches!(state(wait), State::Certain));
        let new = futures.take_while(|&wait| matches!(state(wait), State::New(_)));
        let new: SystemVec<Id> = new.collect();
        for &wait in new.iter() {
            let state = &mut self.graph.edge_mut(wait).state;
            if let State::New(waker) = mem::replace(state, State::Certain) {
                *state = State::Counted(waker);
            }
            self.break_rings(wait, None);
        }
    }

    pub(super) fn forget_waits_of(&mut self, cell: Id) {
        let waits: SystemVec<Id> = self.graph.edges_from(cell).collect();
        waits.iter().for_each(|&wait| self.remove(wait));
        self.replacements.remove(cell);
    }
}

/// What waiters report.
impl Waits {
    /// A future is pending, in a poll of `owner`'s initializer.
    pub(super) fn pending(&mut self, id: Id, [owner, target]: [Id; 2], call: Call, waker: Waker) {
        let now = self.tick();
        let is_renewal = self.graph.ends(id) == Some([owner, target]) && self.was_in_last_poll(id);
        if !is_renewal {
            self.remove(id);
            return self.begin(id, [owner, target], call, waker);
        }

        let wait = self.graph.edge_mut(id);
        wait.polled = now;
        match &mut wait.state {
            State::New(old) | State::Counted(old) => {
                wait.call = call;
                self.after.to_drop.push(mem::replace(old, waker));
            }
            // The call stays as it was when the ring closed, which is what the alarm describes.
            State::Asked(_) | State::Certain => {
                wait.call.thread = call.thread;
                wait.state = State::Counted(waker);
                self.break_rings(id, None);
            }
        }
    }

    fn begin(&mut self, id: Id, [owner, target]: [Id; 2], call: Call, waker: Waker) {
        let is_too_many = |replaced: &Replacements| {
            replaced.count >= MOST_REPLACEMENTS && replaced.last_target == Some(target)
        };
        if !self.replacements.get(owner).is_some_and(is_too_many) {
            return self.insert(id, [owner, target], call, State::New(waker));
        }
        self.after.to_drop.push(waker);
        self.insert(id, [owner, target], call, State::Certain);
        // It stands for its predecessors, which the ring's other waits have already been asked about.
        self.graph.edge_mut(id).since = 0;
        self.break_rings(id, None);
    }

    /// A thread is about to block, inside `owner`'s initializer. Returns the wait's id.
    pub(super) fn block(&mut self, ends: [Id; 2], call: Call) -> Id {
        // Odd, and so never the address of a future.
        self.last_serial = self.last_serial.wrapping_add(2);
        let id = Id::new(self.last_serial).expect("it is odd");
        self.insert(id, ends, call, State::Certain);
        self.break_rings(id, None);
        id
    }

    /// Records what `thread` is blocked on, and returns what that was before.
    pub(super) fn set_blocked(&mut self, thread: Id, target: Option<Id>) -> Option<Id> {
        let previous = self.blocked_threads.remove(thread);
        if let Some(target) = target {
            self.blocked_threads.insert(thread, target);
        }
        previous
    }

    /// Looks again at a blocked thread's wait. A future can never answer if the thread that polls it
    /// is blocked on its ring, so if it was asked before `deadline`, its silence confirms it.
    pub(super) fn recheck(&mut self, id: Id, deadline: Tick) {
        if self.graph.ends(id).is_some() {
            self.break_rings(id, Some(deadline));
        }
    }

    pub(super) fn remove(&mut self, id: Id) {
        let Some([owner, target]) = self.graph.ends(id) else {
            return;
        };
        let was_in_last_poll = self.was_in_last_poll(id);
        match self.graph.remove(id).map(|wait| wait.state) {
            Some(State::New(waker) | State::Counted(waker)) => self.after.to_drop.push(waker),
            Some(State::Asked(_)) if was_in_last_poll => {
                let replaced = self.replacements.get_or_default(owner);
                replaced.count = replaced.count.saturating_add(1);
                replaced.last_target = Some(target);
            }
            _ => {}
        }
    }

    pub(super) fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    /// Whether a wait has been polled since its initializer's previous poll began.
    fn was_in_last_poll(&self, id: Id) -> bool {
        self.graph.edge(id).polled > self.graph.source_of(id).previous
    }

    fn insert(&mut self, id: Id, [owner, target]: [Id; 2], call: Call, state: State) {
        let now = self.tick();
        let wait = Wait {
            call,
            state,
            since: now,
            polled: now,
        };
        self.graph.insert(id, owner, target, wait);
    }
}

/// The rule.
impl Waits {
    /// Leaves no ring through the wait `id`: each is either confirmed, or has a future asked.
    fn break_rings(&mut self, id: Id, deadline: Option<Tick>) {
        while let Some(ring) = self.ring_through(id, deadline) {
            if !ring.iter().all(|&member| self.can_confirm(member, &ring)) {
                return;
            }
            let closed = ring.iter().map(|&id| self.graph.edge(id).since).max();
            let closed = closed.expect("a ring has a wait");
            let mut is_confirmed = true;
            for &member in ring.iter() {
                is_confirmed &= self.confirm_or_ask(member, closed);
            }
            if is_confirmed {
                let calls = ring.iter().map(|&id| self.graph.edge(id).call).collect();
                self.after.alarm = Some(Alarm::Ring(calls));
                return self.remove(id);
            }
        }
    }

    fn ring_through(&mut self, id: Id, deadline: Option<Tick>) -> Option<SystemVec<Id>> {
        let blocked_threads = &self.blocked_threads;
        self.graph.ring_through(id, |polls, wait| match wait.state {
            State::Certain | State::Counted(_) => true,
            State::New(_) => false,
            State::Asked(asked) => {
                deadline.is_some_and(|deadline| asked < deadline)
                    && wait.polled > polls.latest
                    && blocked_threads.get(wait.call.thread).is_some()
            }
        })
    }

    /// A silent future whose thread is blocked on something else will answer in time.
    fn can_confirm(&self, id: Id, ring: &[Id]) -> bool {
        let wait = self.graph.edge(id);
        let is_on_ring = |&cell: &Id| {
            let mut ends = ring.iter().filter_map(|&member| self.graph.ends(member));
            ends.any(|[owner, _]| owner == cell)
        };
        !matches!(wait.state, State::Asked(_))
            || self
                .blocked_threads
                .get(wait.call.thread)
                .is_some_and(is_on_ring)
    }

    /// Returns whether a wait on a ring is confirmed, and otherwise asks it.
    fn confirm_or_ask(&mut self, id: Id, ring_closed: Tick) -> bool {
        let now = self.tick();
        let poll_began = self.graph.source_of(id).latest;
        let wait = self.graph.edge_mut(id);
        let is_renewed = ring_closed < poll_began && poll_began < wait.polled;
        if is_renewed || !matches!(wait.state, State::Counted(_)) {
            return true;
        }
        if let State::Counted(waker) = mem::replace(&mut wait.state, State::Asked(now)) {
            self.after.to_wake.push(waker);
        }
        false
    }
}
