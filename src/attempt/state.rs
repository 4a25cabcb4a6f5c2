//! What a group's lock guards, and every change to it.
//!
//! | The future's state | becomes | on |
//! |---|---|---|
//! | `NoFuture` | `Polling` | a start |
//! | `Polling` | `Asleep` | a pending poll |
//! | | `Unattended` | a pending poll that may have had none of tokio's budget |
//! | | `WokenWhilePolling`, and after the poll `Due` | a wake |
//! | | `Done`, or after a failure `NoFuture` | the future's end |
//! | `Asleep` | `Due` | a wake |
//! | | `Unattended` | its last poller's leaving, or a thread's finding that its runtime may hold the wake back |
//! | `Unattended` | `Due` | a wake |
//! | `Due`, `Unattended` | `Polling` | a member's poll |
//! | any that has a future | `Aborted`, and once that is dropped `NoFuture` | an abort |
//!
//! Nothing here runs foreign code: wakers and futures are handed back, for use outside the lock.

use core::mem;
use core::task::Waker;

use super::registrations::{RegistrationId, Registrations, WokenBy};
use super::wakers::Wakers;
use crate::sys::Budget;
use crate::sys::runtime::Home;

/// How many members are woken in place of one that leaves the future unattended. One might be idle, and
/// waking all would make a crowd's leaving quadratic.
const WAKES_ON_LEAVING: usize = 4;

/// Where the budget cannot be seen, one wake in so many is treated as if its poller had none. Every member
/// polls the future after that one, so more would slow a deep graph down.
const WAKES_PER_BUDGET_GUESS: usize = 1_024;

/// `poller` is the member that is polling the future, or was the last to.
enum FutureState<F> {
    /// A member may be running its own initializer. The runtime is that of a future that was lost.
    NoFuture(Home),
    Polling {
        poller: RegistrationId,
    },
    WokenWhilePolling {
        poller: RegistrationId,
    },
    /// The future is being dropped, or will be when its poll returns.
    Aborted,
    Asleep {
        future: Box<F>,
        poller: RegistrationId,
    },
    /// It has been woken, and so have all the members. The first to come polls it.
    Due(Box<F>),
    /// It has not been woken, but the next member to come polls it. Its wake may never come, as an executor
    /// can hold one back and then stop. Or its last poll may have got nothing done.
    Unattended(Box<F>),
    /// The gate is done.
    Done,
}

pub(super) struct GroupState<F> {
    future: FutureState<F>,
    registrations: Registrations,
    /// How often its futures have been due.
    wakes: usize,
    /// After a [guess](WAKES_PER_BUDGET_GUESS), how many of the members that were woken have yet to poll the future.
    guessed_polls: usize,
}

impl<F> GroupState<F> {
    pub(super) fn new() -> Self {
        Self {
            future: FutureState::NoFuture(Home::default()),
            registrations: Registrations::default(),
            wakes: 0,
            guessed_polls: 0,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        matches!(self.future, FutureState::Done)
    }

    pub(super) fn has_future(&self) -> bool {
        !matches!(self.future, FutureState::NoFuture(_) | FutureState::Done)
    }

    /// For a change of state that moves the future, and sets the new state next.
    fn take_state(&mut self) -> FutureState<F> {
        mem::replace(&mut self.future, FutureState::Aborted)
    }
}

/// The members.
impl<F> GroupState<F> {
    /// Registers a member's waker in place of its `old` one, which it returns unless that has been taken.
    ///
    /// Always inlining it gains an eighth on the benchmark "lazy, 1000 futures, pends 100 times".
    #[inline(always)]
    pub(super) fn register(
        &mut self,
        old: Option<RegistrationId>,
        woken_by: WokenBy,
        waker: Waker,
    ) -> (RegistrationId, Option<Waker>) {
        let old_waker = old.and_then(|old| self.registrations.remove(old));
        let new = self.registrations.insert(old, woken_by, waker);
        if let FutureState::Asleep { poller, .. } = &mut self.future {
            if old == Some(*poller) {
                *poller = new;
            }
        }
        (new, old_waker)
    }

    /// Returns the waker of a member that no longer waits, and those to wake in its place.
    pub(super) fn deregister(&mut self, member: RegistrationId) -> (Option<Waker>, Wakers) {
        let own = self.registrations.remove_for_good(member);
        if matches!(self.future, FutureState::Asleep { poller, .. } if poller == member) {
            self.mark_unattended();
        }
        // This also passes on such a wake, from a member that leaves without having polled.
        let others = match self.future {
            FutureState::Unattended(_) => self.registrations.take_newest(WAKES_ON_LEAVING),
            _ => Wakers::default(),
        };
        (own, others)
    }

    pub(super) fn take_wakers(&mut self, kinds: &[WokenBy]) -> Wakers {
        self.registrations.take(kinds)
    }
}

/// The future.
impl<F> GroupState<F> {
    /// For the claim's holder. Returns the runtime of the last future.
    pub(super) fn start(&mut self, poller: RegistrationId) -> Home {
        self.registrations.wake_first(poller);
        match mem::replace(&mut self.future, FutureState::Polling { poller }) {
            FutureState::NoFuture(home) => home,
            _ => unreachable!("a future keeps the claim until it has ended"),
        }
    }

    /// The future, if it needs a poll.
    #[inline]
    pub(super) fn future_to_poll(&mut self) -> Option<&mut F> {
        match &mut self.future {
            FutureState::Due(future) | FutureState::Unattended(future) => Some(future),
            _ => None,
        }
    }

    pub(super) fn is_asleep(&self) -> bool {
        matches!(self.future, FutureState::Asleep { .. })
    }

    pub(super) fn is_due(&self) -> bool {
        matches!(self.future, FutureState::Due(_))
    }

    /// Takes the future that [`Self::future_to_poll`] has shown.
    pub(super) fn take_future(&mut self, poller: RegistrationId) -> Box<F> {
        match mem::replace(&mut self.future, FutureState::Polling { poller }) {
            FutureState::Due(future) | FutureState::Unattended(future) => future,
            _ => unreachable!("the future needs a poll"),
        }
    }

    /// Puts the future back after a pending poll, or returns it if it has been aborted meanwhile.
    pub(super) fn put_back(&mut self, future: Box<F>, budget: Budget) -> Result<Wakers, Box<F>> {
        match self.future {
            FutureState::Polling { poller } => {
                self.future = if self.needs_another_poll(poller, budget) {
                    FutureState::Unattended(future)
                } else {
                    FutureState::Asleep { future, poller }
                };
                Ok(Wakers::default())
            }
            FutureState::WokenWhilePolling { .. } => Ok(self.make_due(future)),
            _ => Err(future),
        }
    }

    /// tokio's timers, sockets and channels do nothing for a task that has no budget but wake it again later.
    /// That task may be the first to run after every wake, so the others must poll the future too.
    fn needs_another_poll(&mut self, poller: RegistrationId, budget: Budget) -> bool {
        match budget {
            Budget::Left => false,
            Budget::Spent => true,
            Budget::Unknown if self.guessed_polls == 0 => false,
            Budget::Unknown => {
                // The next guess is far off, so give another member the chance to run first.
                self.registrations.wake_first(poller);
                self.guessed_polls -= 1;
                self.guessed_polls > 0
            }
        }
    }

    pub(super) fn wake(&mut self) -> Wakers {
        match self.take_state() {
            FutureState::Asleep { future, .. } | FutureState::Unattended(future) => {
                return self.make_due(future);
            }
            FutureState::Polling { poller } => {
                self.future = FutureState::WokenWhilePolling { poller };
            }
            unchanged => self.future = unchanged,
        }
        Wakers::default()
    }

    /// Any member may be idle, so all are woken.
    fn make_due(&mut self, future: Box<F>) -> Wakers {
        self.future = FutureState::Due(future);
        self.wakes = self.wakes.wrapping_add(1);
        self.guessed_polls = match self.wakes % WAKES_PER_BUDGET_GUESS {
            0 => self.registrations.len(),
            _ => 0,
        };
        self.registrations.take(WokenBy::ALL)
    }

    /// Has the next member poll a future that is asleep, without waking any.
    pub(super) fn mark_unattended(&mut self) {
        self.future = match self.take_state() {
            FutureState::Asleep { future, .. } => FutureState::Unattended(future),
            unchanged => unchanged,
        };
    }

    /// Returns the future, to be dropped. If that is being polled, its poller will drop it instead.
    pub(super) fn abort(&mut self) -> Option<Box<F>> {
        if !self.has_future() {
            return None;
        }
        match mem::replace(&mut self.future, FutureState::Aborted) {
            FutureState::Asleep { future, .. }
            | FutureState::Due(future)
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
        let pollers_waker = self.take_pollers_waker();
        let home = match mem::replace(&mut self.future, FutureState::Done) {
            FutureState::NoFuture(home) => Some(home),
            _ => None,
        };
        Completion {
            to_wake: self.registrations.take(&[WokenBy::EveryEnd]),
            woken_by_gate: self.registrations.take(WokenBy::ALL),
            pollers_waker,
            _home: home,
        }
    }

    /// The member whose poll has ended the future needs no wake to tell it so.
    fn take_pollers_waker(&mut self) -> Option<Waker> {
        match self.future {
            FutureState::Polling { poller } | FutureState::WokenWhilePolling { poller } => {
                self.registrations.remove(poller)
            }
            _ => None,
        }
    }
}

/// All that a group held when it was done.
pub(super) struct Completion {
    pub(super) to_wake: Wakers,
    pub(super) woken_by_gate: Wakers,
    pub(super) pollers_waker: Option<Waker>,
    _home: Option<Home>,
}
