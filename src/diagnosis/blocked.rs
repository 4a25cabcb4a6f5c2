//! A blocked thread's part in diagnosis.

use core::task::{Poll, Waker};
use core::time::Duration;

use super::graph::{self, Graph, Tick};
use super::stack::{self, Stack};
use super::table::{Id, id_of};
use super::waits::Call;
use super::{Reason, Site, message};
use crate::gate::Gate;
use crate::sys::Deadline;
use crate::sys::runtime::Blockage;

/// How long a future that seems stuck behind this thread has to be polled somewhere else.
const GRACE: Duration = Duration::from_secs(2);

/// What can end a blocked call's wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitsFor {
    /// Only a value or a turn, so it depends on any attempt that is running.
    AnyAttempt,
    /// The end of one attempt, as with a shared error. When the next starts, the thread may merely have
    /// yet to wake up. So it is asked before an alarm, as a future is, and must [answer](Blocked::answer).
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    OneAttempt,
}

/// A call that blocks on one gate with no deadline. It lasts for all of that call's parks.
pub(crate) struct Blocked {
    call: Call,
    /// The initializer that the call is directly inside.
    owner: Option<Id>,
    last_check: Tick,
    /// What the thread was blocked on before, if an outer call is polling this one.
    previous: Option<Id>,
    /// `Some` if the gate's initializer was suspended where this call keeps it from being polled.
    stops_holder: Option<Blockage>,
    next_check: Deadline,
}

impl Blocked {
    /// Panics if the call can never return. It must come before any hand-off, which hides the runtime.
    pub(crate) fn new(gate: &Gate, site: Site, waits_for: WaitsFor) -> Self {
        let call = Call {
            target: id_of(gate),
            site,
            why: Reason::Waits,
            future: match waits_for {
                WaitsFor::AnyAttempt => None,
                WaitsFor::OneAttempt => Some(id_of(gate)),
            },
        };
        let mut this = Self {
            call,
            owner: stack::with(|stack| Some(stack.visible().next()?.cell)).flatten(),
            last_check: 0,
            previous: announce(Some(call.target)),
            stops_holder: None,
            next_check: Deadline::Never,
        };
        this.tell_graph();
        if let Some(blockage) = Blockage::here() {
            if let Some(taken) = gate.take_holders_waker(|place| blockage.stops(place)) {
                // The last place where it was polled need not be the only one where it can be.
                taken.wake();
                this.stops_holder = Some(blockage);
            }
        }
        this.plan_check();
        this
    }

    /// Runs `poll`, and if that is pending tells the graph that the call still waits. Panics if that
    /// confirms a cycle.
    pub(crate) fn answer<R>(&self, waker: &Waker, poll: impl FnOnce() -> Poll<R>) -> Poll<R> {
        let (Some(owner), Some(_)) = (self.owner, self.call.future) else {
            return poll();
        };
        let began = graph::with(Graph::tick);
        let polled = poll();
        if polled.is_pending() {
            let waker = waker.clone();
            let (answered, old_waker) =
                graph::with(|graph| graph.answer_from_thread(owner, self.call, began, waker));
            drop(old_waker);
            if let Err(cycle) = answered {
                message::cycle(cycle);
            }
        }
        polled
    }

    /// When the call should stop parking, and [check](Self::check).
    pub(crate) fn next_check(&self) -> Deadline {
        self.next_check
    }

    /// Panics if the futures that were asked last time cannot answer because this thread is blocked.
    pub(crate) fn check(&mut self, gate: &Gate) {
        self.tell_graph();
        if let Some(blockage) = self.stops_holder.take() {
            // Any poll since the wake would have left a new waker.
            match gate.take_holders_waker(|place| blockage.stops(place)) {
                Some(taken) if taken.is_missing() => message::deadlock(self.call.site),
                Some(taken) => taken.wake(),
                None => {}
            }
        }
        self.plan_check();
    }

    fn tell_graph(&mut self) {
        let Some(owner) = self.owner else { return };
        let told = graph::with(|graph| {
            let told = if graph.followed(owner) == Some(self.call) {
                graph.recheck(owner, self.last_check)
            } else {
                // Also after a lazy's attempt, which this call polls, has blocked and taken the edge.
                graph.unfollow(owner);
                stack::with(|stack| nest(graph, stack, self.call));
                graph.follow(owner, self.call)
            };
            self.last_check = graph.tick();
            told
        });
        if let Err(cycle) = told {
            message::cycle(cycle);
        }
    }

    fn plan_check(&mut self) {
        self.next_check = if self.owner.is_some() || self.stops_holder.is_some() {
            Deadline::after_or_never(GRACE)
        } else {
            Deadline::Never
        };
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if let Some(owner) = self.owner {
            graph::with(|graph| graph.unfollow(owner));
        }
        announce(self.previous);
    }
}

/// Gives each initializer around a call that blocks an edge to the one that it is running. That
/// lasts until the inner one returns, so a recursion that blocks at each level takes linear time.
fn nest(graph: &mut Graph, stack: &mut Stack, blocking: Call) {
    let mut entries = stack.visible();
    let Some(mut inner) = entries.next() else {
        return;
    };
    inner.is_watched = true;
    while !inner.has_blocked {
        inner.has_blocked = true;
        let Some(outer) = entries.next() else {
            return;
        };
        outer.is_watched = true;
        let runs_inner = Call {
            target: inner.cell,
            why: Reason::Runs,
            ..blocking
        };
        graph.follow_inwards(outer.cell, runs_inner);
        inner = outer;
    }
}

/// Tells the graph what this thread is blocked on, and returns what that was before.
fn announce(target: Option<Id>) -> Option<Id> {
    let thread = stack::with(|stack| stack.thread).flatten()?;
    graph::with(|graph| match target {
        Some(target) => graph.blocked_threads.insert(thread, target),
        None => graph.blocked_threads.remove(thread),
    })
}
