//! Which initializer is stuck on which cell, and the rule for an alarm.
//!
//! An initializer has at most one *edge*, so a cycle is found by following edges until they return.
//!
//! A future's wait may have been leaked, left behind, or polled just once, so a cycle alone proves
//! nothing. Each future on it is *asked*: it is woken, and its edge is out of the forest until it
//! *answers* by being polled again. The last answer closes the cycle once more. The alarm comes if
//! each was given in its initializer's latest poll, and that began after the cycle's newest edge did.

use core::task::Waker;
use core::{iter, mem};

use super::forest::Forest;
use super::table::{Id, Table};
use super::waits::{Call, Waits};
use super::{Reason, Site};
use crate::sys::{Mutex, SystemVec, global, unwind};

/// An initializer that replaces its wait whenever it is woken would be woken for ever. So once this
/// many of its edges have been asked with no alarm, its futures are no longer followed.
const MOST_ASKED: usize = 100;

/// Orders the events in the graph. It is not a time of day.
pub(super) type Tick = u64;

/// A cycle that has been confirmed.
pub(super) enum Cycle {
    /// A call waits for an initializer that it is inside.
    Recursive(Site),
    /// Each call is made in the initializer that the one before it waits for.
    Calls(SystemVec<Site>),
}

pub(super) struct Graph {
    /// By the address of the cell.
    initializers: Table<Initializer>,
    /// Every edge that is not waiting for an answer.
    forest: Forest,
    /// The cell that each blocked thread waits for, if that thread has a name.
    pub(super) blocked_threads: Table<Id>,
    to_wake: SystemVec<Waker>,
    clock: Tick,
}

#[derive(Default)]
struct Initializer {
    edge: Option<Edge>,
    /// Asking takes it.
    waker: Option<Waker>,
    poll_began: Tick,
    /// The thread that polled it last, once that poll is over.
    suspended_on: Option<Id>,
    /// The initializer that it ran directly inside.
    outer: Option<Id>,
    edges_asked: usize,
}

#[derive(Clone, Copy)]
struct Edge {
    call: Call,
    since: Tick,
    /// When its future was last asked, and when that last answered. Zero is never.
    asked: Tick,
    answered: Tick,
}

impl Edge {
    fn is_silent(&self) -> bool {
        self.asked > self.answered
    }
}

global! {
    static GRAPH: Mutex<Graph> = Mutex::new(Graph {
        initializers: Table::new(),
        forest: Forest::new(),
        blocked_threads: Table::new(),
        to_wake: SystemVec::new(),
        clock: 0,
    });
}

/// Runs `access` under the lock, where it must not drop a waker. Then wakes whom it asked.
pub(super) fn with<R>(access: impl FnOnce(&mut Graph) -> R) -> R {
    let (result, mut wakers) = GRAPH.with(|it| (access(it), mem::take(&mut it.to_wake)));
    unwind::for_each(iter::from_fn(|| wakers.pop()), Waker::wake);
    result
}

/// What initializers report. The wakers that these return are for dropping outside the lock.
impl Graph {
    /// Begins a poll, and tells `waits` what is followed.
    pub(super) fn resume(&mut self, cell: Id, waits: &mut Waits) {
        let now = self.tick();
        let it = self.initializers.get_or_default(cell);
        (it.poll_began, it.suspended_on) = (now, None);
        waits.followed = it.edge.map(|edge| edge.call);
        waits.is_asked = it.edge.is_some_and(|edge| edge.asked > 0);
    }

    /// Ends a poll on `thread`, and follows one of its `waits`.
    pub(super) fn suspend(
        &mut self,
        cell: Id,
        outer: Option<Id>,
        thread: Option<Id>,
        waits: &mut Waits,
    ) -> Option<Waker> {
        let it = self.initializers.get_or_default(cell);
        it.suspended_on = thread;
        // Asking can make a lazy's attempt run inside a caller that it did not start in.
        if it.edges_asked == 0 {
            it.outer = outer;
        }
        let (old_waker, chosen) = (it.waker.take(), waits.choose(it.edges_asked));
        let Some(call) = chosen.filter(|_| it.edges_asked < MOST_ASKED) else {
            self.unfollow(cell);
            return old_waker;
        };
        it.waker = waits.waker.take();
        let is_same = |edge: &Edge| edge.call == call && waits.followed == chosen;
        match it.edge.filter(is_same) {
            // It was asked during this poll, when there may have been no waker.
            Some(edge) if edge.is_silent() => self.ask(cell),
            Some(_) => {}
            None => _ = self.follow(cell, call),
        }
        old_waker
    }

    pub(super) fn end(&mut self, cell: Id) -> Option<Waker> {
        self.forest.cut(cell);
        self.initializers.remove(cell)?.waker
    }
}

/// What calls report.
impl Graph {
    pub(super) fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    /// The call that `cell`'s edge follows.
    pub(super) fn followed(&self, cell: Id) -> Option<Call> {
        Some(self.initializers.get(cell)?.edge?.call)
    }

    /// Gives `cell` a new edge. One for a future is yet to be asked, and so confirms no cycle.
    pub(super) fn follow(&mut self, cell: Id, call: Call) -> Result<(), Cycle> {
        self.forest.cut(cell);
        let since = self.tick();
        self.initializers.get_or_default(cell).edge = Some(Edge {
            call,
            since,
            asked: 0,
            answered: 0,
        });
        self.connect(cell, call.target)
    }

    /// Gives `outer` an edge for a `call` that runs another initializer. The innermost has no edge
    /// yet, so this closes no cycle.
    pub(super) fn follow_inwards(&mut self, outer: Id, call: Call) {
        self.initializers.get_or_default(call.target).outer = Some(outer);
        _ = self.follow(outer, call);
    }

    pub(super) fn unfollow(&mut self, cell: Id) {
        self.initializers.get_mut(cell).map(|it| it.edge.take());
        self.forest.cut(cell);
    }

    /// A future that has been asked is pending again, in `cell`'s initializer.
    pub(super) fn answer(&mut self, cell: Id, call: Call) -> Result<(), Cycle> {
        let now = self.tick();
        let edge = self.initializers.get_or_default(cell).edge.as_mut();
        if let Some(edge) = edge.filter(|edge| edge.call == call) {
            if edge.asked > mem::replace(&mut edge.answered, now) {
                return self.connect(cell, call.target);
            }
        }
        Ok(())
    }

    /// A future that has answered in `cell`'s initializer has ended.
    pub(super) fn withdraw(&mut self, cell: Id, future: Id) {
        if self.followed(cell).and_then(|it| it.future) == Some(future) {
            self.unfollow(cell);
        }
    }

    /// Looks again at the edge of a blocked thread. A future cannot answer if the thread that polls
    /// it is blocked on its cycle. So if it was asked before `deadline`, its silence confirms it.
    pub(super) fn recheck(&mut self, cell: Id, deadline: Tick) -> Result<(), Cycle> {
        // A root's edge is silent. Without one, each thread of a long chain would walk it for nothing.
        let root = self.forest.root(cell);
        if self.followed(root).is_none() {
            return Ok(());
        }
        let mut members = Table::new();
        // Silent edges can lead into a cycle that `cell` is not on.
        let last = self.walk(cell).find(|&(member, edge, _)| {
            members.insert(member, ());
            members.get(edge.call.target).is_some()
        });
        let is_stuck = |(_, edge, it): (Id, Edge, &Initializer)| {
            let blocked_on = it.suspended_on.and_then(|it| self.blocked_threads.get(it));
            edge.asked < deadline && blocked_on.is_some_and(|&it| members.get(it).is_some())
        };
        let is_cycle = last.is_some_and(|(_, edge, _)| edge.call.target == cell);
        match is_cycle && self.walk(cell).all(|it| !it.1.is_silent() || is_stuck(it)) {
            true => self.confirm(cell),
            false => Ok(()),
        }
    }
}

/// The rule.
impl Graph {
    /// Puts `cell`'s edge into the forest, or deals with the cycle that it closes.
    fn connect(&mut self, cell: Id, target: Id) -> Result<(), Cycle> {
        if !self.forest.link(cell, target) {
            self.confirm(cell)?;
            // Somebody has been asked, which opens the cycle.
            let edge = self.initializers[cell].edge;
            if edge.is_some_and(|it| !it.is_silent()) {
                self.forest.link(cell, target);
            }
        }
        Ok(())
    }

    /// Asks the futures on the cycle through `cell`. If none needs that, `cell` loses its edge, so
    /// that the cycle is reported only once.
    fn confirm(&mut self, cell: Id) -> Result<(), Cycle> {
        let closed = self.walk(cell).fold(0, |last, it| last.max(it.1.since));
        let unconfirmed = self.walk(cell).filter(|(_, edge, it)| {
            let is_fresh = closed < it.poll_began && it.poll_began < edge.answered;
            edge.call.future.is_some() && !is_fresh && !edge.is_silent()
        });
        let unconfirmed: SystemVec<Id> = unconfirmed.map(|(member, ..)| member).collect();
        if !unconfirmed.is_empty() {
            unconfirmed.iter().for_each(|&member| self.ask(member));
            return Ok(());
        }
        let cycle = self.describe(cell);
        for &member in SystemVec::from_iter(self.walk(cell).map(|it| it.0)).iter() {
            self.initializers[member].edges_asked = 0;
        }
        self.unfollow(cell);
        Err(cycle)
    }

    /// Takes `cell`'s edge out of the forest until its future answers.
    fn ask(&mut self, cell: Id) {
        let now = self.tick();
        let it = &mut self.initializers[cell];
        let edge = it.edge.as_mut().expect("only an edge is asked");
        it.edges_asked += usize::from(mem::replace(&mut edge.asked, now) == 0);
        if let Some(waker) = it.waker.take() {
            self.to_wake.push(waker);
        }
        self.forest.cut(cell);
    }

    /// It is a recursion if all but one of the initializers ran directly inside the one before.
    fn describe(&self, cell: Id) -> Cycle {
        let calls = || self.walk(cell).map(|(member, edge, _)| (member, edge.call));
        let outer_of = |cell| self.initializers[cell].outer;
        let mut leaving = calls().filter(|&(member, call)| outer_of(call.target) != Some(member));
        if let (Some((_, call)), None) = (leaving.next(), leaving.next()) {
            return Cycle::Recursive(call.site);
        }
        let waits = calls().filter(|(_, call)| call.why != Reason::Runs);
        Cycle::Calls(waits.map(|(_, call)| call.site).collect())
    }

    /// The initializers from `start` on, until one has no edge or leads to `start`.
    fn walk(&self, start: Id) -> impl Iterator<Item = (Id, Edge, &Initializer)> {
        let member = move |cell| {
            let it = self.initializers.get(cell)?;
            Some((cell, it.edge?, it))
        };
        iter::successors(member(start), move |(_, edge, _)| {
            member(edge.call.target).filter(|&(cell, ..)| cell != start)
        })
    }
}
