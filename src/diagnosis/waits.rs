//! The waits that are pending in one poll of an initializer, and the choice of which one to follow.
//!
//! They stay on their thread, and only the chosen one enters the graph. In a deadlock the other
//! waits end, and each end brings a poll and a new choice, so the edges come to rest on the cycle.

use core::task::Waker;

use super::table::{Id, Table};
use super::{Reason, Site};

#[derive(Clone, Copy)]
pub(super) struct Call {
    /// The cell that it waits for, or whose initializer it runs.
    pub(super) target: Id,
    pub(super) site: Site,
    pub(super) why: Reason,
    /// An address that names it, or `None` if it blocks a thread and so needs no asking.
    pub(super) future: Option<Id>,
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        (self.future, self.target) == (other.future, other.target)
    }
}

#[derive(Default)]
pub(super) struct Waits {
    /// By the address of the future.
    pending: Table<Pending>,
    added: u32,
    /// The wait that was chosen after the last poll, unless it has ended since.
    followed: Option<Followed>,
    /// Whether the graph wants to hear when that one is pending.
    pub(super) is_asked: bool,
    /// The initializer's waker, with which all of these were polled.
    pub(super) waker: Option<Waker>,
}

/// The rest of a future's [`Call`].
struct Pending {
    target: Id,
    site: Site,
    why: Reason,
    activity: Activity,
    order: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Followed {
    future: Id,
    target: Id,
}

impl Followed {
    fn of(call: Call) -> Option<Self> {
        Some(Self {
            future: call.future?,
            target: call.target,
        })
    }
}

/// Whether a wait's cell has an initializer. The later variant is the better one to follow, since a wait
/// for an empty cell may be a signal that is never given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    Empty,
    Running,
}

impl Waits {
    /// For the start of a poll. Only a future's call can be pending in that.
    pub(super) fn follow(&mut self, call: Call) {
        self.followed = Followed::of(call);
    }

    pub(super) fn follows(&self, call: Call) -> bool {
        self.followed.is_some() && self.followed == Followed::of(call)
    }

    pub(super) fn add(&mut self, future: Id, call: Call, activity: Activity) {
        let pending = Pending {
            target: call.target,
            site: call.site,
            why: call.why,
            activity,
            order: self.added,
        };
        self.pending.insert(future, pending);
        self.added = self.added.saturating_add(1);
    }

    pub(super) fn remove(&mut self, future: Id) {
        self.pending.remove(future);
        if matches!(self.followed, Some(followed) if followed.future == future) {
            self.followed = None;
        }
    }

    /// Among equals, each `rotation` favours another, so that a wait which is replaced again and again
    /// hides none.
    pub(super) fn choose(&self, rotation: u32) -> Option<Call> {
        let mut best = None;
        for (future, wait) in self.pending.entries() {
            let target = wait.target;
            let is_followed = self.followed == Some(Followed { future, target });
            let order = wait.order.wrapping_add(rotation) % self.added;
            let rank = (wait.activity, is_followed, order);
            match best {
                Some((best_rank, _, _)) if best_rank > rank => {}
                _ => best = Some((rank, future, wait)),
            }
        }
        let (_, future, wait) = best?;
        Some(Call {
            target: wait.target,
            site: wait.site,
            why: wait.why,
            future: Some(future),
        })
    }
}
