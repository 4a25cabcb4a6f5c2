//! Who is woken when an attempt ends. Wakers are collected under the lock and run after it.

use core::iter;
use core::task::Waker;

use super::Gate;
use super::chain::{Chain, Taken};
use super::nesting::Nest;
use super::order::{Role, Ticket};
use super::word::{Phase, State};
use crate::sys::{IS_MODEL, unwind};

/// How many returning contenders a failure wakes. One would stall the rest if it were no longer being
/// polled, and all would make a run of failures quadratic. Those that have never been woken do not
/// count, so a first failure wakes them all.
const FAILURE_WAKES: usize = 8;

/// The same, when the failure also makes an offer. These matter only if that goes to an idle future,
/// and each may cost a second wake while it yields.
const WAKES_BESIDE_OFFER: usize = 5;

/// How many futures a success unlinks each time it takes the lock.
const DRAIN_BATCH: usize = if IS_MODEL { 2 } else { 32 };

/// Who is woken, besides the oldest contender, when a gate is left empty.
#[derive(Clone, Copy)]
pub(super) struct Wakes {
    /// How many returning contenders, the newest first. Those never woken before are not counted.
    quota: usize,
    /// The gate is offered to the oldest contender if that is older than this.
    offer_before: Option<Ticket>,
}

impl Wakes {
    #[cfg(feature = "map")]
    pub(super) fn without_offer() -> Self {
        Self {
            quota: FAILURE_WAKES,
            offer_before: None,
        }
    }

    /// The oldest contender and the newest take turns. Nobody starves, because a newer caller's
    /// failure leads to an offer. An outage ends, because the oldest's failure does not: when all
    /// have timeouts, only the newest have the time to succeed.
    pub(super) fn after_failure(failed: Ticket) -> Self {
        Self {
            quota: FAILURE_WAKES,
            offer_before: Some(failed),
        }
    }
}

impl Gate {
    /// Marks the gate done, and wakes all threads and then all futures.
    #[cold]
    pub(super) fn complete_and_wake(&self, seen: State) {
        let mut batch = Batch::<DRAIN_BATCH>::new();
        // Nobody joins the chain of a gate that is done, so it only shrinks from here.
        let refill = |batch: &mut Batch<DRAIN_BATCH>, mut chain: Chain<'_>| {
            batch.fill(|| chain.notify_oldest());
            !chain.is_empty()
        };

        let mut chain = Chain::lock(&self.word, seen);
        let before = chain.end_attempt(Phase::Done);
        let mut has_more = refill(&mut batch, chain);
        if before.is_parked() {
            self.word.unpark_all();
        }
        let wakers = iter::from_fn(|| {
            while batch.is_empty() && has_more {
                has_more = refill(&mut batch, self.lock_chain());
            }
            batch.next()
        });
        unwind::for_each(wakers, Waker::wake);
    }

    /// Empties the gate, and wakes all threads and then the contenders that are due.
    #[cold]
    pub(super) fn release_and_wake(&self, seen: State, wakes: Wakes) {
        let nest = Nest::enter(self, wakes.quota);
        let mut chain = Chain::lock(&self.word, seen);
        let before = chain.end_attempt(Phase::Empty);
        self.wake_contenders(nest, chain, wakes, before.is_parked());
    }

    /// Wakes others in place of a contender that was woken and will not try.
    pub(super) fn pass_wake_on(&self) {
        self.wake_if_empty(1);
    }

    fn wake_if_empty(&self, quota: usize) {
        let seen = self.word.peek();
        // `seen` may still show the attempt that woke the caller, so only `Done` can be trusted.
        if seen.phase() != Phase::Done {
            let nest = Nest::enter(self, quota);
            let wakes = Wakes {
                quota,
                offer_before: None,
            };
            self.wake_contenders(nest, Chain::lock(&self.word, seen), wakes, false);
        }
    }

    /// Without a `nest`, this is too deep in other wakes, and leaves the futures to the level above.
    fn wake_contenders(
        &self,
        nest: Option<Nest>,
        mut chain: Chain<'_>,
        wakes: Wakes,
        unpark: bool,
    ) {
        let unlock = |chain| {
            drop(chain);
            if unpark {
                self.word.unpark_all();
            }
        };
        let Some(nest) = nest else {
            return unlock(chain);
        };
        let mut batch = Batch::<FAILURE_WAKES>::new();

        let offered = wakes.offer_before.and_then(|it| offer(&mut chain, it));
        let mut quota = match offered {
            Some(_) => wakes.quota - (FAILURE_WAKES - WAKES_BESIDE_OFFER),
            None => wakes.quota,
        };
        batch.fill(|| notify_if_due(&mut chain, &mut quota));
        let oldest = notify_oldest_if_asleep(&mut chain);
        let mut has_more = is_due(&chain, quota);
        unlock(chain);

        // Some executors first run the task that they woke first, and some the one that they woke
        // last. Either should be among the newest, or every attempt may time out in turn. So the
        // second-newest is held back until the end.
        let mut last = [oldest, batch.take_second()].into_iter().flatten();
        let others = iter::from_fn(|| {
            while batch.is_empty() {
                let owed = nest.take_owed();
                if !has_more && owed == 0 {
                    return last.next();
                }
                quota = quota.saturating_add(owed);
                let mut chain = self.lock_chain();
                batch.fill(|| notify_if_due(&mut chain, &mut quota));
                has_more = is_due(&chain, quota);
                let oldest = (owed > 0).then(|| notify_oldest_if_asleep(&mut chain));
                if let Some(oldest) = oldest.flatten() {
                    return Some(oldest);
                }
            }
            batch.next()
        });
        let first = offered.and_then(|it| it.0);
        unwind::for_each(first.into_iter().chain(others), Waker::wake);
    }
}

/// Offers the gate to the oldest contender, if that is a returning one and came before `failed`.
fn offer(chain: &mut Chain<'_>, failed: Ticket) -> Option<Taken> {
    let oldest = chain.oldest()?;
    match oldest.role()? {
        Role::Returning(patience) if oldest.ticket().is_older_than(failed) => {
            chain.offer_to_oldest(patience.polls())
        }
        _ => None,
    }
}

/// As on tokio's cell, idle futures that came later cannot keep the oldest asleep. And it can be offered
/// the gate only once it has come back from a wake.
fn notify_oldest_if_asleep(chain: &mut Chain<'_>) -> Option<Waker> {
    let is_due = chain.state().phase() == Phase::Empty && chain.oldest()?.is_asleep();
    is_due.then(|| chain.notify_oldest()?.0)?
}

/// Whether the newest contender should be woken, with `quota` returning ones left to wake.
fn is_due(chain: &Chain<'_>, quota: usize) -> bool {
    // If another attempt has started, its end will wake the rest.
    chain.state().phase() == Phase::Empty
        && chain.newest().is_some_and(|newest| {
            newest.is_asleep() && (quota > 0 || newest.role() == Some(Role::Contender))
        })
}

fn notify_if_due(chain: &mut Chain<'_>, quota: &mut usize) -> Option<Taken> {
    if !is_due(chain, *quota) {
        return None;
    }
    if chain.newest()?.role() != Some(Role::Contender) {
        *quota -= 1;
    }
    chain.notify_newest()
}

/// Wakers that have left the chain.
struct Batch<const N: usize> {
    wakers: [Option<Waker>; N],
    next: usize,
    len: usize,
}

impl<const N: usize> Batch<N> {
    fn new() -> Self {
        Self {
            wakers: [const { None }; N],
            next: 0,
            len: 0,
        }
    }

    fn is_empty(&self) -> bool {
        self.next == self.len
    }

    /// Takes up to `N` nodes. The batch must be empty, so that no waker is dropped under the lock.
    fn fill(&mut self, notify: impl FnMut() -> Option<Taken>) {
        (self.next, self.len) = (0, 0);
        for Taken(waker) in iter::from_fn(notify).take(N) {
            if waker.is_some() {
                self.wakers[self.len] = waker;
                self.len += 1;
            }
        }
    }

    fn take_second(&mut self) -> Option<Waker> {
        self.wakers[self.next..self.len].get_mut(..2)?.swap(0, 1);
        self.next()
    }

    fn next(&mut self) -> Option<Waker> {
        let waker = self.wakers[..self.len].get_mut(self.next)?.take();
        self.next += 1;
        waker
    }
}
