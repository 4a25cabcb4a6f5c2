//! Who is woken when an attempt ends. Wakers are collected under the lock and run after it.

use core::task::Waker;

use super::chain::Chain;
use super::nesting::Nest;
use super::word::{Phase, State};
use super::{FAILURE_WAKES, Gate};
use crate::sys::unwind;

/// How many futures a success unlinks each time it takes the lock.
const DRAIN_BATCH: usize = if cfg!(all(loom, feature = "loom")) {
    2
} else {
    32
};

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

    /// Takes up to `limit` nodes. The batch must have been used up, so that no waker is dropped here.
    fn fill(&mut self, limit: usize, mut notify: impl FnMut() -> Option<Option<Waker>>) {
        (self.next, self.len) = (0, 0);
        for _ in 0..limit.min(N) {
            let Some(waker) = notify() else { break };
            if waker.is_some() {
                self.wakers[self.len] = waker;
                self.len += 1;
            }
        }
    }
}

impl<const N: usize> Iterator for Batch<N> {
    type Item = Waker;

    fn next(&mut self) -> Option<Waker> {
        let waker = self.wakers[..self.len].get_mut(self.next)?.take();
        self.next += 1;
        waker
    }
}

impl Gate {
    /// Marks the gate done, and wakes all threads and then all futures.
    #[cold]
    pub(super) fn complete_and_wake(&self, seen: State) {
        self.forget_waits(seen);
        let mut batch = Batch::<DRAIN_BATCH>::new();
        let mut chain = Chain::lock(&self.word, seen);
        let parked = chain.end_attempt(Phase::Done);
        // Nobody joins the chain of a gate that is done, so it only shrinks from here.
        let refill = |batch: &mut Batch<DRAIN_BATCH>, mut chain: Chain<'_>| {
            batch.fill(DRAIN_BATCH, || chain.notify_last());
            (!chain.is_empty()).then(|| chain.state())
        };
        let mut rest = refill(&mut batch, chain);
        if parked {
            self.word.unpark_all();
        }
        let wakers = core::iter::from_fn(|| {
            loop {
                if let Some(waker) = batch.next() {
                    return Some(waker);
                }
                rest = refill(&mut batch, Chain::lock(&self.word, rest?));
            }
        });
        unwind::for_each(wakers, Waker::wake);
    }

    /// Empties the gate, and wakes all threads and the newest contenders.
    #[cold]
    pub(super) fn release_and_wake(&self, seen: State) {
        self.forget_waits(seen);
        let mut chain = Chain::lock(&self.word, seen);
        let parked = chain.end_attempt(Phase::Empty);
        self.wake_contenders(chain, FAILURE_WAKES, parked);
    }

    /// Wakes a contender in place of one that was woken and will not try.
    pub(super) fn pass_wake_on(&self) {
        let seen = self.word.peek();
        // `seen` may still show the attempt that woke the caller, so only `Done` can be trusted.
        if seen.phase() != Phase::Done {
            self.wake_contenders(Chain::lock(&self.word, seen), 1, false);
        }
    }

    fn wake_contenders(&self, chain: Chain<'_>, count: usize, parked: bool) {
        let refill = |batch: &mut Batch<FAILURE_WAKES>, mut chain: Chain<'_>, count| {
            // If another attempt has started, its end will wake them.
            let is_empty = chain.state().phase() == Phase::Empty;
            let count = if is_empty {
                FAILURE_WAKES.min(count)
            } else {
                0
            };
            // The woken are renumbered to just above those who stay. That is below any newcomer,
            // unless the newest of those leaves first.
            let staying = chain.arrival_behind(count);
            let mut arrivals = (1..=count as u32).map(|rank| staying.wrapping_add(rank));
            batch.fill(count, || {
                chain.notify_newest_contender(arrivals.next_back()?)
            });
        };
        let mut batch = Batch::new();
        let nest = Nest::enter(self, count);
        refill(&mut batch, chain, if nest.is_some() { count } else { 0 });
        if parked {
            self.word.unpark_all();
        }
        let wakers = core::iter::from_fn(|| {
            batch.next().or_else(|| {
                let owed = nest
                    .as_ref()
                    .map(Nest::take_owed)
                    .filter(|&owed| owed > 0)?;
                refill(&mut batch, Chain::lock(&self.word, self.word.peek()), owed);
                batch.next()
            })
        });
        unwind::for_each(wakers, Waker::wake);
    }
}
