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
    added: usize,
    /// The wait that was chosen after the last poll, unless it has ended since.
    pub(super) followed: Option<Call>,
    /// Whether the graph wants to hear when that one is pending.
    pub(super) is_asked: bool,
    /// The initializer's waker, with which all of these were polled.
    pub(super) waker: Option<Waker>,
}

struct Pending {
    call: Call,
    activity: Activity,
    order: usize,
}

/// Whether a wait's cell has an initializer. The later variant is the better one to follow, since a wait
/// for an empty cell may be a signal that is never given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    Empty,
    Running,
}

impl Waits {
    pub(super) fn add(&mut self, future: Id, call: Call, activity: Activity) {
        let pending = Pending {
            call,
            activity,
            order: self.added,
        };
        self.pending.insert(future, pending);
        self.added += 1;
    }

    pub(super) fn remove(&mut self, future: Id) {
        self.pending.remove(future);
        if self.followed.and_then(|call| call.future) == Some(future) {
            self.followed = None;
        }
    }

    /// Among equals, each `rotation` favours another, so that a wait which is replaced again and again
    /// hides none.
    pub(super) fn choose(&self, rotation: usize) -> Option<Call> {
        let mut best = None;
        for wait in self.pending.values() {
            let is_followed = self.followed == Some(wait.call);
            let order = (wait.order + rotation) % self.added;
            let rank = (wait.activity, is_followed, order);
            match best {
                Some((best_rank, _)) if best_rank > rank => {}
                _ => best = Some((rank, wait)),
            }
        }
        let (_, wait) = best?;
        Some(wait.call)
    }
}
