//! Who is woken when a gate is left empty.

use core::task::Waker;

use super::Gate;
use super::batch::Batch;
use super::chain::{Chain, Taken};
use super::nesting::Nest;
use super::order::{Role, Ticket};
use super::word::{Phase, State};
use crate::sys::unwind;

/// How many returning contenders a failure wakes. One would stall the rest if it were no longer being
/// polled, and all would make a run of failures quadratic. Those that have not been woken before do not
/// count, so a first failure wakes them all, unless a turn that was passed on has done so.
const FAILURE_WAKES: usize = 8;

/// The same, when the failure also makes an offer. These matter only if that goes to an idle future,
/// and each may cost a second wake while it yields.
const WAKES_BESIDE_OFFER: usize = 5;

/// Why a claim has ended without a value.
#[derive(Clone, Copy)]
pub(super) enum Release {
    /// The attempt of the caller with this ticket has failed.
    Failed(Ticket),
    /// Its holder had nothing to run.
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    Unused,
}

impl Gate {
    /// Empties the gate, and wakes all threads and then the contenders that are due.
    #[cold]
    pub(super) fn release_and_wake(&self, seen: State, why: Release) {
        let nest = Nest::enter(self, FAILURE_WAKES);
        let mut chain = Chain::lock(&self.word, seen);
        let before = chain.end_attempt(Phase::Empty);
        let mut wakers = None;
        if let Some(nest) = nest {
            let offered = match why {
                Release::Failed(ticket) => offer_to_oldest(&mut chain, ticket),
                Release::Unused => None,
            };
            wakers = Some(match offered {
                Some(Taken(first)) => {
                    DueWakers::new(self, nest, &mut chain, first, WAKES_BESIDE_OFFER)
                }
                None => DueWakers::new(self, nest, &mut chain, None, FAILURE_WAKES),
            });
        }
        drop(chain);

        if before.is_parked() {
            self.word.unpark_all();
        }
        // Too deep in other wakes, this leaves the futures to the level above.
        if let Some(wakers) = &mut wakers {
            unwind::for_each(wakers, Waker::wake);
        }
    }

    /// Wakes others in place of a contender that was woken and will not try.
    pub(super) fn pass_wake_on(&self) {
        let seen = self.word.peek();
        // `seen` may still show the attempt that woke the caller, so `Running` cannot be trusted. An empty
        // chain can: it is later than the caller's own last write, so any contender that is asleep has
        // an attempt to wake it. That check gains a tenth on the benchmark "futures share an error".
        if seen.phase() == Phase::Done || seen == State::only(Phase::Empty) {
            return;
        }
        let Some(nest) = Nest::enter(self, 1) else {
            return;
        };
        let mut chain = Chain::lock(&self.word, seen);
        let mut wakers = DueWakers::new(self, nest, &mut chain, None, 1);
        drop(chain);
        unwind::for_each(&mut wakers, Waker::wake);
    }
}

/// Offers the gate to the oldest contender, if that is a returning one and came before `failed`.
///
/// The oldest and the newest thus take turns. Nobody starves, because a newer caller's failure leads to an
/// offer. An outage ends, because the oldest's failure does not: when all have timeouts, only the newest
/// have the time to succeed.
fn offer_to_oldest(chain: &mut Chain<'_>, failed: Ticket) -> Option<Taken> {
    let oldest = chain.oldest()?;
    match oldest.role()? {
        Role::Returning(patience) if oldest.ticket().is_older_than(failed) => {
            chain.offer_to_oldest(patience.polls())
        }
        _ => None,
    }
}

/// The wakers of the contenders that are due, in the order of the fields. It takes the lock again for each
/// batch, and stops early if another attempt has started, whose end will wake the rest.
struct DueWakers<'a> {
    gate: &'a Gate,
    nest: Nest,
    /// How many returning contenders are left to wake.
    quota: usize,
    has_more: bool,

    first: Option<Waker>,
    newest: Batch<FAILURE_WAKES>,
    oldest: Option<Waker>,
    /// Some executors first run the task that they woke first, and some the one that they woke last.
    /// Either should be among the newest, or every attempt may time out in turn.
    second_newest: Option<Waker>,
}

impl<'a> DueWakers<'a> {
    fn new(
        gate: &'a Gate,
        nest: Nest,
        chain: &mut Chain<'_>,
        first: Option<Waker>,
        quota: usize,
    ) -> Self {
        let mut this = Self {
            gate,
            nest,
            quota,
            has_more: false,
            first,
            newest: Batch::new(),
            oldest: None,
            second_newest: None,
        };
        this.take_newest(chain);
        this.oldest = notify_oldest_if_asleep(chain);
        this.has_more = is_newest_due(chain, this.quota);
        this.second_newest = this.newest.take_second();
        this
    }

    fn take_newest(&mut self, chain: &mut Chain<'_>) {
        self.newest.fill(|| {
            if !is_newest_due(chain, self.quota) {
                return None;
            }
            if chain.newest()?.role() != Some(Role::Contender) {
                self.quota -= 1;
            }
            chain.notify_newest()
        });
    }

    /// `owed` is how many wakes have been left to this level by deeper ones.
    fn refill(&mut self, owed: usize) {
        self.quota = self.quota.saturating_add(owed);
        let mut chain = self.gate.lock_chain();
        self.take_newest(&mut chain);
        self.has_more = is_newest_due(&chain, self.quota);
        if owed > 0 {
            self.first = notify_oldest_if_asleep(&mut chain);
        }
    }
}

impl Iterator for DueWakers<'_> {
    type Item = Waker;

    fn next(&mut self) -> Option<Waker> {
        loop {
            if let Some(waker) = self.first.take() {
                return Some(waker);
            }
            if let Some(waker) = self.newest.take_first() {
                return Some(waker);
            }
            let owed = self.nest.take_owed();
            if owed == 0 && !self.has_more {
                return self.oldest.take().or_else(|| self.second_newest.take());
            }
            self.refill(owed);
        }
    }
}

/// As on tokio's cell, idle futures that came later cannot keep the oldest asleep. And it can be offered
/// the gate only once it has come back from a wake.
fn notify_oldest_if_asleep(chain: &mut Chain<'_>) -> Option<Waker> {
    if chain.state().phase() != Phase::Empty || !chain.oldest()?.is_asleep() {
        return None;
    }
    let Taken(waker) = chain.notify_oldest()?;
    waker
}

/// Whether the newest contender should be woken, with `quota` returning ones left to wake.
fn is_newest_due(chain: &Chain<'_>, quota: usize) -> bool {
    if chain.state().phase() != Phase::Empty {
        return false;
    }
    let Some(newest) = chain.newest() else {
        return false;
    };
    newest.is_asleep() && (quota > 0 || newest.role() == Some(Role::Contender))
}
