//! Waking everyone when an attempt succeeds.

use core::task::Waker;

use super::Gate;
use super::batch::Batch;
use super::chain::Chain;
use super::word::{Phase, State};
use crate::sys::{IS_MODEL, unwind};

/// How many futures are unlinked each time the lock is taken. The rest stay reachable meanwhile, so that
/// one which is dropped can unlink itself.
const BATCH: usize = if IS_MODEL { 2 } else { 32 };

impl Gate {
    /// Marks the gate done, and wakes all threads and then all futures.
    #[cold]
    pub(super) fn complete_and_wake(&self, seen: State) {
        let mut wakers = AllWakers {
            gate: self,
            batch: Batch::new(),
            has_more: false,
        };
        let mut chain = Chain::lock(&self.word, seen);
        let before = chain.end_attempt(Phase::Done);
        wakers.refill(chain);
        if before.is_parked() {
            self.word.unpark_all();
        }
        unwind::for_each(&mut wakers, Waker::wake);
    }
}

/// Empties the chain of a gate that is done, oldest first. Nobody joins that, so it only shrinks.
struct AllWakers<'a> {
    gate: &'a Gate,
    batch: Batch<BATCH>,
    has_more: bool,
}

impl AllWakers<'_> {
    fn refill(&mut self, mut chain: Chain<'_>) {
        self.batch.fill(|| chain.notify_oldest());
        self.has_more = !chain.is_empty();
    }
}

impl Iterator for AllWakers<'_> {
    type Item = Waker;

    #[inline]
    fn next(&mut self) -> Option<Waker> {
        loop {
            if let Some(waker) = self.batch.take_first() {
                return Some(waker);
            }
            if !self.has_more {
                return None;
            }
            self.refill(self.gate.lock_chain());
        }
    }
}
