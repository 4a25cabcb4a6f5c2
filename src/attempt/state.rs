//! What a group's lock guards, and every change to it.
//!
//! | The future's state | becomes | on |
//! |---|---|---|
//! | `NoFuture` | `Polling` | a start |
//! | `Polling` | `Asleep` | a pending poll |
//! | | `WokenWhilePolling`, and after the poll `Due` | a wake |
//! | | `Done`, or after a failure `NoFuture` | the future's end |
//! | `Asleep` | `Due` | a wake |
//! | | `Unattended` | its last poller's leaving, or a thread's doubt that the wake will come |
//! | `Unattended` | `Due` | a wake |
//! | `Due`, `Unattended` | `Polling` | a member's poll |
//! | any that has a future | `Aborted`, and once that is dropped `NoFuture` | an abort |
//!
//! Nothing here runs foreign code: wakers and futures are handed back, for use outside the lock.

use core::mem;
use core::task::Waker;

use super::group::ErrorSlot;
use super::owned::OwnedFuture;
use super::sleepers::{SleeperId, Sleepers, Wakers, WokenBy};
use super::wakes::Wakes;
use crate::sys::Arc;
use crate::sys::runtime::Home;

/// How many members are woken in place of one that leaves the future unattended. One might be idle, and
/// waking all would make a crowd's leaving quadratic.
const PARTING_WAKES: usize = 4;

/// `poller` is the member that is polling the future, or was the last to.
enum FutureState<Out> {
    /// A member may be running its own initializer. The runtime is that of a future that was lost.
    NoFuture(Home),
    Polling {
        poller: SleeperId,
    },
    WokenWhilePolling {
        poller: SleeperId,
    },
    /// The future is being dropped, or will be when its poll returns.
    Aborted,
    Asleep {
        future: Box<OwnedFuture<Out>>,
        poller: SleeperId,
    },
    /// It has been woken, and so have all the members. The first to come polls it.
    Due {
        future: Box<OwnedFuture<Out>>,
        members_woken: usize,
    },
    /// It is asleep, but its wake may never come: an executor can hold a wake back, as tokio does for
    /// `yield_now`, and then stop. So the next member to come polls it.
    Unattended(Box<OwnedFuture<Out>>),
    /// The gate is done.
    Done,
}

pub(crate) struct GroupState<Out> {
    future: FutureState<Out>,
    sleepers: Sleepers,
    /// Where the next shared error will go, if any member has asked for it.
    next_error: Option<Arc<ErrorSlot>>,
}

impl<Out> GroupState<Out> {
    pub(super) fn new() -> Self {
        Self {
            future: FutureState::NoFuture(Home::default()),
            sleepers: Sleepers::default(),
            next_error: None,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        matches!(self.future, FutureState::Done)
    }

    pub(super) fn has_future(&self) -> bool {
        !matches!(self.future, FutureState::NoFuture(_) | FutureState::Done)
    }

    /// For a change of state that moves the future, and sets the new state next.
    fn take_state(&mut self) -> FutureState<Out> {
        mem::replace(&mut self.future, FutureState::Aborted)
    }
}

/// The members.
impl<Out> GroupState<Out> {
    /// Leaves a member's waker in place of its `old` one, which it returns unless that has been taken.
    #[inline]
    pub(super) fn leave_waker(
        &mut self,
        old: Option<SleeperId>,
        woken_by: WokenBy,
        waker: Waker,
    ) -> (SleeperId, Option<Waker>) {
        let old_waker = old.and_then(|old| self.sleepers.remove(old));
        let new = self.sleepers.insert(woken_by, waker);
        if let FutureState::Asleep { poller, .. } = &mut self.future {
            if old == Some(*poller) {
                *poller = new;
            }
        }
        (new, old_waker)
    }

    /// Returns the waker of a member that no longer waits, and those to wake in its place.
    pub(super) fn stop_waiting(&mut self, member: SleeperId) -> (Option<Waker>, Wakes) {
        let own = self.sleepers.remove(member);
        if matches!(self.future, FutureState::Asleep { poller, .. } if poller == member) {
            self.doubt_wake();
        }
        // This also passes on the parting wake of a member that leaves without having polled.
        let others = match self.future {
            FutureState::Unattended(_) => self.sleepers.take_newest(PARTING_WAKES),
            _ => Wakers::default(),
        };
        (own, Wakes::of(others))
    }

    pub(super) fn take_sleepers(&mut self, woken_by: WokenBy) -> Wakers {
        self.sleepers.take(woken_by)
    }

    pub(super) fn take_all_sleepers(&mut self) -> Wakers {
        self.sleepers.take_all()
    }

    pub(super) fn next_error(&mut self) -> Arc<ErrorSlot> {
        let new = || Arc::new(ErrorSlot::new());
        Arc::clone(self.next_error.get_or_insert_with(new))
    }

    pub(super) fn take_next_error(&mut self) -> Option<Arc<ErrorSlot>> {
        self.next_error.take()
    }
}

/// The future.
impl<Out> GroupState<Out> {
    /// For the claim's holder. Returns the runtime of the last future.
    pub(super) fn start(&mut self, poller: SleeperId) -> Home {
        match mem::replace(&mut self.future, FutureState::Polling { poller }) {
            FutureState::NoFuture(home) => home,
            _ => unreachable!("a future keeps the claim until it has ended"),
        }
    }

    /// The future, if it needs a poll, and whether other members have been woken for that too.
    #[inline]
    pub(super) fn due_future(&mut self) -> Option<(&mut OwnedFuture<Out>, Woken)> {
        match &mut self.future {
            FutureState::Due {
                future,
                members_woken: 2..,
            } => Some((future, Woken::Several)),
            FutureState::Due { future, .. } | FutureState::Unattended(future) => {
                Some((future, Woken::AtMostOne))
            }
            _ => None,
        }
    }

    /// Takes the future that [`Self::due_future`] has shown.
    pub(super) fn take_future(&mut self, poller: SleeperId) -> Box<OwnedFuture<Out>> {
        match mem::replace(&mut self.future, FutureState::Polling { poller }) {
            FutureState::Due { future, .. } | FutureState::Unattended(future) => future,
            _ => unreachable!("the future needs a poll"),
        }
    }

    /// Puts the future back after a pending poll, or returns it if it has been aborted meanwhile.
    pub(super) fn end_poll(
        &mut self,
        future: Box<OwnedFuture<Out>>,
    ) -> Result<Wakes, Box<OwnedFuture<Out>>> {
        match self.future {
            FutureState::Polling { poller } => {
                self.future = FutureState::Asleep { future, poller };
                Ok(Wakes::default())
            }
            FutureState::WokenWhilePolling { poller } => Ok(self.make_due(future, Some(poller))),
            _ => Err(future),
        }
    }

    pub(super) fn wake(&mut self) -> Wakes {
        match self.take_state() {
            FutureState::Asleep { future, poller } => return self.make_due(future, Some(poller)),
            FutureState::Unattended(future) => return self.make_due(future, None),
            FutureState::Polling { poller } => {
                self.future = FutureState::WokenWhilePolling { poller };
            }
            unchanged => self.future = unchanged,
        }
        Wakes::default()
    }

    /// Any member may be idle, so all are woken. The last poller comes first, so that the future keeps
    /// its task-locals, its span and its core.
    fn make_due(&mut self, future: Box<OwnedFuture<Out>>, poller: Option<SleeperId>) -> Wakes {
        self.future = FutureState::Due {
            future,
            members_woken: self.sleepers.len(),
        };
        Wakes {
            first: poller.and_then(|poller| self.sleepers.remove(poller)),
            others: self.sleepers.take_all(),
        }
    }

    /// Has the next member poll a future that is asleep, without waking any.
    pub(super) fn doubt_wake(&mut self) {
        self.future = match self.take_state() {
            FutureState::Asleep { future, .. } => FutureState::Unattended(future),
            unchanged => unchanged,
        };
    }

    /// Returns the future, to be dropped. If that is being polled, its poller will drop it instead.
    pub(super) fn abort(&mut self) -> Option<Box<OwnedFuture<Out>>> {
        if !self.has_future() {
            return None;
        }
        match mem::replace(&mut self.future, FutureState::Aborted) {
            FutureState::Asleep { future, .. }
            | FutureState::Due { future, .. }
            | FutureState::Unattended(future) => Some(future),
            _ => None,
        }
    }

    /// For a future that has been dropped without a result for all. Returns a waker to drop.
    pub(super) fn end_future(&mut self, home: Home) -> Option<Waker> {
        let pollers_waker = self.take_pollers_waker();
        self.future = FutureState::NoFuture(home);
        pollers_waker
    }

    /// For a gate that is done.
    pub(super) fn complete(&mut self) -> Completion {
        let first = self.take_pollers_waker();
        let home = match mem::replace(&mut self.future, FutureState::Done) {
            FutureState::NoFuture(home) => Some(home),
            _ => None,
        };
        let wakes = Wakes::of(self.sleepers.take(WokenBy::EveryEnd));
        let others = self.sleepers.take_all();
        Completion {
            wakes,
            needless: Wakes { first, others },
            _home: home,
        }
    }

    /// The member whose poll has ended the future needs no wake to tell it so.
    fn take_pollers_waker(&mut self) -> Option<Waker> {
        match self.future {
            FutureState::Polling { poller } | FutureState::WokenWhilePolling { poller } => {
                self.sleepers.remove(poller)
            }
            _ => None,
        }
    }
}

/// All that a group held when it was done.
pub(super) struct Completion {
    pub(super) wakes: Wakes,
    /// The poller's waker, and those of the members that the gate has woken.
    pub(super) needless: Wakes,
    _home: Option<Home>,
}

/// How many members were woken for one poll of the future.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Woken {
    AtMostOne,
    Several,
}
