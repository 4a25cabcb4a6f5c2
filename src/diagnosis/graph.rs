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
    initializers: Table<Vertex>,
    /// Every edge that is not waiting for an answer.
    forest: Forest,
    /// The cell that each blocked thread waits for, if that thread has a name.
    pub(super) blocked_threads: Table<Id>,
    to_wake: SystemVec<Waker>,
    clock: Tick,
}

/// What the graph knows of an initializer.
#[derive(Default)]
struct Vertex {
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
    inquiry: Inquiry,
}

/// What has come of asking the future of an edge whether it still waits.
#[derive(Clone, Copy)]
enum Inquiry {
    NeverAsked,
    /// The edge is out of the forest.
    Unanswered {
        asked: Tick,
    },
    Answered {
        at: Tick,
    },
}

impl Edge {
    fn is_silent(&self) -> bool {
        matches!(self.inquiry, Inquiry::Unanswered { .. })
    }

    fn was_asked(&self) -> bool {
        !matches!(self.inquiry, Inquiry::NeverAsked)
    }
}

/// An initializer that has an edge, as a walk along the edges finds it.
#[derive(Clone, Copy)]
struct Hop<'a> {
    cell: Id,
    edge: Edge,
    initializer: &'a Vertex,
}

impl Hop<'_> {
    /// Whether its future has to be asked about a cycle whose newest edge dates from `closed`.
    fn is_doubtful(&self, closed: Tick) -> bool {
        let is_future = self.edge.call.future.is_some();
        let poll_began = self.initializer.poll_began;
        match self.edge.inquiry {
            Inquiry::NeverAsked => is_future,
            Inquiry::Unanswered { .. } => false,
            Inquiry::Answered { at } => !(closed < poll_began && poll_began < at),
        }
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
    let (result, mut wakers) = GRAPH.with(|graph| {
        let result = access(graph);
        (result, mem::take(&mut graph.to_wake))
    });
    unwind::for_each(iter::from_fn(|| wakers.pop()), Waker::wake);
    result
}

/// What initializers report. The wakers that these return are for dropping outside the lock.
impl Graph {
    /// Begins a poll, and tells `waits` what is followed.
    pub(super) fn resume(&mut self, cell: Id, waits: &mut Waits) {
        let now = self.tick();
        let initializer = self.initializers.get_or_default(cell);
        initializer.poll_began = now;
        initializer.suspended_on = None;
        waits.followed = initializer.edge.map(|edge| edge.call);
        waits.is_asked = initializer.edge.is_some_and(|edge| edge.was_asked());
    }

    /// Ends a poll on `thread`, and follows one of its `waits`.
    pub(super) fn suspend(
        &mut self,
        cell: Id,
        outer: Option<Id>,
        thread: Option<Id>,
        waits: &mut Waits,
    ) -> Option<Waker> {
        let initializer = self.initializers.get_or_default(cell);
        initializer.suspended_on = thread;
        // Asking can make a lazy's attempt run inside a caller that it did not start in.
        if initializer.edges_asked == 0 {
            initializer.outer = outer;
        }
        let old_waker = initializer.waker.take();
        let chosen = if initializer.edges_asked < MOST_ASKED {
            waits.choose(initializer.edges_asked)
        } else {
            None
        };
        let Some(call) = chosen else {
            self.unfollow(cell);
            return old_waker;
        };
        initializer.waker = waits.waker.take();
        match initializer.edge {
            Some(edge) if edge.call == call && waits.followed == Some(call) => {
                // It was asked during this poll, when there may have been no waker.
                if edge.is_silent() {
                    self.ask(cell);
                }
            }
            _ => {
                let followed = self.follow(cell, call);
                debug_assert!(followed.is_ok(), "a future's new edge confirms no cycle");
            }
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
            inquiry: Inquiry::NeverAsked,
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
        if let Some(initializer) = self.initializers.get_mut(cell) {
            initializer.edge = None;
        }
        self.forest.cut(cell);
    }

    /// A future that has been asked is pending again, in `cell`'s initializer.
    pub(super) fn answer(&mut self, cell: Id, call: Call) -> Result<(), Cycle> {
        let now = self.tick();
        let Some(edge) = &mut self.initializers.get_or_default(cell).edge else {
            return Ok(());
        };
        if edge.call != call || !edge.was_asked() {
            return Ok(());
        }
        let was_silent = edge.is_silent();
        edge.inquiry = Inquiry::Answered { at: now };
        if was_silent {
            self.connect(cell, call.target)?;
        }
        Ok(())
    }

    /// As [`Self::answer`], for a blocked call that is asked as a future is. Returns a waker to drop.
    pub(super) fn answer_from_thread(
        &mut self,
        cell: Id,
        call: Call,
        poll_began: Tick,
        waker: Waker,
    ) -> (Result<(), Cycle>, Option<Waker>) {
        let initializer = self.initializers.get_or_default(cell);
        initializer.poll_began = poll_began;
        let old_waker = initializer.waker.replace(waker);
        (self.answer(cell, call), old_waker)
    }

    /// A future that has answered in `cell`'s initializer has ended.
    pub(super) fn withdraw(&mut self, cell: Id, future: Id) {
        if self.followed(cell).and_then(|call| call.future) == Some(future) {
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
        let Some(cycle) = self.cycle_through(cell) else {
            return Ok(());
        };
        for hop in self.walk(cell) {
            if let Inquiry::Unanswered { asked } = hop.edge.inquiry {
                if asked >= deadline || !self.is_blocked_on(hop.initializer, &cycle) {
                    return Ok(());
                }
            }
        }
        self.confirm(cell)
    }

    /// The cells of the cycle that `cell` is on, counting silent edges. Those can also lead into a
    /// cycle that it is not on.
    fn cycle_through(&self, cell: Id) -> Option<Table<()>> {
        let mut cells = Table::new();
        for hop in self.walk(cell) {
            cells.insert(hop.cell, ());
            let target = hop.edge.call.target;
            if target == cell {
                return Some(cells);
            }
            if cells.get(target).is_some() {
                break;
            }
        }
        None
    }

    /// Whether the thread that polled `initializer` last is blocked on one of `cells`.
    fn is_blocked_on(&self, initializer: &Vertex, cells: &Table<()>) -> bool {
        let Some(thread) = initializer.suspended_on else {
            return false;
        };
        match self.blocked_threads.get(thread) {
            Some(&target) => cells.get(target).is_some(),
            None => false,
        }
    }
}

/// The rule.
impl Graph {
    /// Puts `cell`'s edge into the forest, or deals with the cycle that it closes.
    fn connect(&mut self, cell: Id, target: Id) -> Result<(), Cycle> {
        if self.forest.link(cell, target) {
            return Ok(());
        }
        self.confirm(cell)?;
        // Somebody has been asked, which opens the cycle.
        if let Some(edge) = self.initializers[cell].edge {
            if !edge.is_silent() {
                self.forest.link(cell, target);
            }
        }
        Ok(())
    }

    /// Asks the futures on the cycle through `cell`. If none needs that, `cell` loses its edge, so
    /// that the cycle is reported only once.
    fn confirm(&mut self, cell: Id) -> Result<(), Cycle> {
        let closed = self.walk(cell).map(|hop| hop.edge.since).max().unwrap_or(0);
        let mut doubtful = SystemVec::new();
        for hop in self.walk(cell) {
            if hop.is_doubtful(closed) {
                doubtful.push(hop.cell);
            }
        }
        if !doubtful.is_empty() {
            for &doubted in doubtful.iter() {
                self.ask(doubted);
            }
            return Ok(());
        }

        let cycle = self.describe(cell);
        let cells: SystemVec<Id> = self.walk(cell).map(|hop| hop.cell).collect();
        for &reported in cells.iter() {
            self.initializers[reported].edges_asked = 0;
        }
        self.unfollow(cell);
        Err(cycle)
    }

    /// Takes `cell`'s edge out of the forest until its future answers.
    fn ask(&mut self, cell: Id) {
        let now = self.tick();
        let initializer = &mut self.initializers[cell];
        let edge = initializer.edge.as_mut().expect("only an edge is asked");
        if !edge.was_asked() {
            initializer.edges_asked += 1;
        }
        edge.inquiry = Inquiry::Unanswered { asked: now };
        if let Some(waker) = initializer.waker.take() {
            self.to_wake.push(waker);
        }
        self.forest.cut(cell);
    }

    /// It is a recursion if all but one of the initializers ran directly inside the one before.
    fn describe(&self, cell: Id) -> Cycle {
        let mut leaving = SystemVec::new();
        let mut waits = SystemVec::new();
        for hop in self.walk(cell) {
            let call = hop.edge.call;
            if self.initializers[call.target].outer != Some(hop.cell) {
                leaving.push(call.site);
            }
            if call.why != Reason::Runs {
                waits.push(call.site);
            }
        }
        match *leaving {
            [only] => Cycle::Recursive(only),
            _ => Cycle::Calls(waits),
        }
    }

    /// The initializers from `start` on, until one has no edge or leads to `start`.
    fn walk(&self, start: Id) -> impl Iterator<Item = Hop<'_>> {
        iter::successors(self.hop(start), move |hop| {
            let next = hop.edge.call.target;
            if next == start { None } else { self.hop(next) }
        })
    }

    fn hop(&self, cell: Id) -> Option<Hop<'_>> {
        let initializer = self.initializers.get(cell)?;
        Some(Hop {
            cell,
            edge: initializer.edge?,
            initializer,
        })
    }
}
