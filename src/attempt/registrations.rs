//! The wakers of the members that wait. Nothing here runs or drops one, as it is all under the lock.
//!
//! Each member has a *rank*, which it keeps from wake to wake. Whether an executor first runs the task that
//! it woke first, last or in between, that is then the same task each time. So a future tends to keep
//! its core, though it can still move at any wake.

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
pub(super) struct RegistrationId {
    woken_by: WokenBy,
    number: u64,
    rank: usize,
}

/// There is a list for each [`WokenBy`], so that a wake never has to go through those that stay asleep.
#[derive(Default)]
pub(super) struct Registrations {
    lists: [List; 3],
    next_number: u64,
    next_rank: usize,
    /// A newcomer takes one of these, so that under steady traffic it is not always the last to be woken.
    free_ranks: Vec<usize>,
    first_rank: usize,
}

impl Registrations {
    /// `previous` is the member's last registration, which must have been removed or taken.
    #[inline]
    pub(super) fn insert(
        &mut self,
        previous: Option<RegistrationId>,
        woken_by: WokenBy,
        waker: Waker,
    ) -> RegistrationId {
        let rank = match previous {
            Some(previous) => previous.rank,
            None => self.new_rank(),
        };
        let (number, waker) = (self.next_number, Some(waker));
        self.next_number += 1;
        self.list(woken_by).entries.push(Entry {
            number,
            rank,
            waker,
        });
        RegistrationId {
            woken_by,
            number,
            rank,
        }
    }

    #[inline]
    fn new_rank(&mut self) -> usize {
        if let Some(rank) = self.free_ranks.pop() {
            return rank;
        }
        self.next_rank += 1;
        self.next_rank - 1
    }

    /// Begins the order of wakes at this member.
    pub(super) fn wake_first(&mut self, member: RegistrationId) {
        self.first_rank = member.rank;
    }

    #[inline]
    #[must_use = "a waker must not be dropped under the lock"]
    pub(super) fn remove(&mut self, id: RegistrationId) -> Option<Waker> {
        self.list(id.woken_by).remove(id.number)
    }

    /// Also gives up the member's rank.
    #[must_use = "a waker must not be dropped under the lock"]
    pub(super) fn remove_for_good(&mut self, id: RegistrationId) -> Option<Waker> {
        // A lone member then allocates nothing.
        if id.rank + 1 == self.next_rank {
            self.next_rank -= 1;
        } else {
            self.free_ranks.push(id.rank);
        }
        // A group may be kept after its crowd has gone.
        if self.free_ranks.len() == self.next_rank {
            self.free_ranks = Vec::new();
            self.next_rank = 0;
        }
        self.remove(id)
    }

    pub(super) fn len(&self) -> usize {
        self.lists.iter().map(List::len).sum()
    }

    #[inline]
    pub(super) fn take(&mut self, kinds: &[WokenBy]) -> Wakers {
        let is_alone = self.len() == 1;
        let mut entries = Vec::new();
        for &kind in kinds {
            let list = self.list(kind);
            if list.entries.is_empty() {
                continue;
            }
            if is_alone {
                // The list keeps its memory, for the member's next registration.
                return list.pop().waker.map_or(Wakers::None, Wakers::One);
            }
            let mut taken = mem::take(list).entries;
            if entries.is_empty() {
                entries = taken;
            } else {
                entries.append(&mut taken);
            }
        }
        self.to_wakers(entries)
    }

    /// Takes up to `count`, list by list, and from each the newest, which are the least likely to be idle.
    pub(super) fn take_newest(&mut self, count: usize) -> Wakers {
        let mut entries = Vec::new();
        for list in &mut self.lists {
            while entries.len() < count && !list.entries.is_empty() {
                entries.push(list.pop());
            }
        }
        self.to_wakers(entries)
    }

    #[inline]
    fn to_wakers(&self, entries: Vec<Entry>) -> Wakers {
        if entries.is_empty() {
            return Wakers::None;
        }
        let first_rank = self.first_rank;
        Wakers::Many {
            entries,
            first_rank,
        }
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

    fn pop(&mut self) -> Entry {
        let newest = self.entries.pop().expect("the list is not empty");
        self.tidy();
        newest
    }

    #[inline]
    fn remove(&mut self, number: u64) -> Option<Waker> {
        // Most members come back because their waker was taken, with all that were there before it.
        if number < self.entries.first()?.number {
            return None;
        }
        let found = self
            .entries
            .binary_search_by_key(&number, |entry| entry.number);
        let waker = self.entries[found.ok()?].waker.take()?;
        self.gaps += 1;
        self.tidy();
        Some(waker)
    }

    fn tidy(&mut self) {
        while let Some(Entry { waker: None, .. }) = self.entries.last() {
            self.entries.pop();
            self.gaps -= 1;
        }
        if self.gaps > self.len() {
            self.entries.retain(|entry| entry.waker.is_some());
            self.gaps = 0;
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(Self::SMALL);
        }
    }
}
