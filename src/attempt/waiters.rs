//! The wakers of the members that wait. Nothing here runs or drops one, as it is all under the lock.

use core::mem;
use core::task::Waker;

use super::wakers::{Entry, Wakers};

/// Which ends of an attempt wake a member. A wake of the owned future wakes them all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WokenBy {
    /// For a member that the gate does not wake: a thread, or one that has no place in line.
    EveryEnd,
    /// A shared error, or else the gate.
    Error,
    /// Only the gate, which wakes a few members after a failure and all after a success.
    Gate,
}

impl WokenBy {
    pub(crate) const ALL: &[Self] = &[Self::EveryEnd, Self::Error, Self::Gate];
}

/// Names one waker, for as long as that has not been taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct WaiterId {
    woken_by: WokenBy,
    number: u64,
}

/// There is a list for each [`WokenBy`], so that a wake never has to pass those that stay asleep.
#[derive(Default)]
pub(super) struct Waiters {
    lists: [List; 3],
    next_number: u64,
}

impl Waiters {
    #[inline]
    pub(super) fn insert(&mut self, woken_by: WokenBy, waker: Waker) -> WaiterId {
        let number = self.next_number;
        self.next_number += 1;
        self.list(woken_by).entries.push((number, Some(waker)));
        WaiterId { woken_by, number }
    }

    #[inline]
    #[must_use = "a waker must not be dropped under the lock"]
    pub(super) fn remove(&mut self, id: WaiterId) -> Option<Waker> {
        self.list(id.woken_by).remove(id.number)
    }

    pub(super) fn len(&self) -> usize {
        self.lists.iter().map(List::len).sum()
    }

    #[inline]
    pub(super) fn take(&mut self, kinds: &[WokenBy]) -> Wakers {
        let mut taken = Wakers::default();
        for &kind in kinds {
            let list = self.list(kind);
            // An empty list keeps its memory, so that a lone member does not allocate for each wake.
            if !list.entries.is_empty() {
                taken.append(mem::take(list).entries);
            }
        }
        taken
    }

    /// Takes up to `count`, list by list, and from each the newest, which are the least likely to be idle.
    pub(super) fn take_newest(&mut self, count: usize) -> Wakers {
        let mut taken = Vec::new();
        for list in &mut self.lists {
            while taken.len() < count {
                let Some(entry) = list.entries.pop() else {
                    break;
                };
                taken.push(entry);
                list.tidy();
            }
        }
        let mut wakers = Wakers::default();
        wakers.append(taken);
        wakers
    }

    fn list(&mut self, woken_by: WokenBy) -> &mut List {
        &mut self.lists[woken_by as usize]
    }
}

/// Entries in the order of their numbers. The last is never a gap, and at most half of them are.
#[derive(Default)]
struct List {
    entries: Vec<Entry>,
    gaps: usize,
}

impl List {
    /// An empty list keeps no more room than this.
    const SMALL: usize = 4;

    fn len(&self) -> usize {
        self.entries.len() - self.gaps
    }

    #[inline]
    fn remove(&mut self, number: u64) -> Option<Waker> {
        // Most members come back because their waker was taken, with all that were there before it.
        if number < self.entries.first()?.0 {
            return None;
        }
        let found = self.entries.binary_search_by_key(&number, |entry| entry.0);
        let waker = self.entries[found.ok()?].1.take()?;
        self.gaps += 1;
        self.tidy();
        Some(waker)
    }

    fn tidy(&mut self) {
        while let Some((_, None)) = self.entries.last() {
            self.entries.pop();
            self.gaps -= 1;
        }
        if self.gaps > self.len() {
            self.entries.retain(|(_, waker)| waker.is_some());
            self.gaps = 0;
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(Self::SMALL);
        }
    }
}
