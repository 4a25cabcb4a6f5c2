//! Who is woken when an attempt ends. Wakers are collected under the lock and run after it.

use core::iter;
use core::task::Waker;

use super::chain::{Chain, Taken};
use super::nesting::Nest;
use super::word::{Phase, State};
use super::{Gate, Role};
use crate::sys::unwind;

/// How many contenders a failure wakes at least. One would stall the rest if it were no longer being
/// polled, and all would make a run of failures quadratic.
const FAILURE_WAKES: usize = 8;

/// How many futures a success unlinks each time it takes the lock.
const DRAIN_BATCH: usize = if cfg!(all(loom, feature = "loom")) {
    2
} else {
    32
};

impl Gate {
    /// Marks the gate done, and wakes all threads and then all futures.
    #[cold]
    pub(super) fn complete_and_wake(&self, seen: State) {
        let mut batch = Batch::<DRAIN_BATCH>::new();
        // Nobody joins the chain of a gate that is done, so it only shrinks from here.
        let refill = |batch: &mut Batch<DRAIN_BATCH>, mut chain: Chain<'_>| {
            batch.fill(|| chain.notify_last());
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
    pub(super) fn release_and_wake(&self, seen: State) {
        let nest = Nest::enter(self, FAILURE_WAKES);
        let mut chain = Chain::lock(&self.word, seen);
        let before = chain.end_attempt(Phase::Empty);
        self.wake_contenders(nest, chain, FAILURE_WAKES, || {
            if before.is_parked() {
                self.word.unpark_all();
            }
        });
    }

    /// Wakes a contender in place of one that was woken and will not try.
    pub(super) fn pass_wake_on(&self) {
        let seen = self.word.peek();
        // `seen` may still show the attempt that woke the caller, so only `Done` can be trusted.
        if seen.phase() != Phase::Done {
            let nest = Nest::enter(self, 1);
            self.wake_contenders(nest, Chain::lock(&self.word, seen), 1, || {});
        }
    }

    /// Wakes contenders from the head on: `quota` of them, and then up to the first that has been
    /// woken before. `after_unlock` comes before any waker. Without a `nest`, the level above wakes.
    fn wake_contenders(
        &self,
        nest: Option<Nest>,
        chain: Chain<'_>,
        mut quota: usize,
        after_unlock: impl FnOnce(),
    ) {
        let Some(nest) = nest else {
            drop(chain);
            return after_unlock();
        };
        let mut batch = Batch::<FAILURE_WAKES>::new();
        let refill = |batch: &mut Batch<FAILURE_WAKES>, mut chain: Chain<'_>, quota: &mut usize| {
            batch.fill(|| {
                let taken = is_due(&chain, *quota).then(|| chain.notify_first())?;
                *quota = quota.saturating_sub(1);
                taken
            });
            is_due(&chain, *quota)
        };

        let mut has_more = refill(&mut batch, chain, &mut quota);
        after_unlock();
        // Some executors first run the task that they woke first, and some the one that they woke
        // last. Either should be among the newest, or every attempt may time out in turn.
        let mut second_newest = batch.take_second();
        let wakers = iter::from_fn(|| {
            while batch.is_empty() {
                let owed = nest.take_owed();
                if !has_more && owed == 0 {
                    return second_newest.take();
                }
                quota = quota.saturating_add(owed);
                has_more = refill(&mut batch, self.lock_chain(), &mut quota);
            }
            batch.next()
        });
        unwind::for_each(wakers, Waker::wake);
    }
}

/// Whether a failure that has `quota` wakes left to make should wake the waiter at the head.
fn is_due(chain: &Chain<'_>, quota: usize) -> bool {
    // If another attempt has started, its end will wake the rest.
    chain.state().phase() == Phase::Empty
        && match chain.first_role() {
            Some(Role::Contender | Role::Insistent) => true,
            Some(Role::Returning) => quota > 0,
            Some(Role::Observer) | None => false,
        }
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
