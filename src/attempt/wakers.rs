//! Waking members, on a stack that stays flat.
//!
//! A member's waker may be another group, which then wakes its own members. A long pipeline of those
//! would overflow the stack, so the deep wakes are left to the level above. The gate has a rule of its
//! own for this, as it may not allocate.

use core::cell::RefCell;
use core::iter;
use core::mem::ManuallyDrop;
use core::task::Waker;
use std::collections::VecDeque;

use crate::sys::{per_thread, unwind};

/// Below this depth, a waker can rely on the wakes that it causes being prompt.
const MAX_DEPTH: usize = 8;

/// A waker and the number that it was registered under, or `None` for a gap in a list of those.
pub(super) type Entry = (u64, Option<Waker>);

/// Wakers that have been taken under a group's lock, to be woken or dropped once that is released.
#[derive(Default)]
#[must_use]
pub(super) struct Wakers {
    /// It is apart so that a lone member's wake allocates nothing.
    first: Option<Waker>,
    others: Vec<Entry>,
}

/// Where one waker goes among others.
#[derive(Clone, Copy)]
pub(super) enum Position {
    First,
    Last,
}

impl Position {
    pub(super) fn opposite(self) -> Self {
        match self {
            Self::First => Self::Last,
            Self::Last => Self::First,
        }
    }
}

impl Wakers {
    /// Adds these after those that it has.
    #[inline]
    pub(super) fn append(&mut self, mut entries: Vec<Entry>) {
        if self.others.is_empty() {
            self.others = entries;
        } else {
            self.others.append(&mut entries);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, position: Position, waker: Waker) {
        match position {
            Position::Last if !self.others.is_empty() => self.others.push((0, Some(waker))),
            Position::First | Position::Last => {
                debug_assert!(self.first.is_none(), "it would be dropped under the lock");
                self.first = Some(waker);
            }
        }
    }

    /// Wakes them all, even if some panic.
    #[inline]
    pub(super) fn wake(self) {
        if !self.is_empty() {
            self.wake_or_put_off();
        }
    }

    /// Drops them all instead, even if some panic.
    #[inline]
    pub(super) fn discard(self) {
        if !self.is_empty() {
            unwind::for_each(self.into_wakers(), drop);
        }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    fn into_wakers(self) -> impl Iterator<Item = Waker> {
        let others = self.others.into_iter().filter_map(|(_, waker)| waker);
        self.first.into_iter().chain(others)
    }

    fn wake_or_put_off(self) {
        let wakers = self.into_wakers();
        if with_nesting(|nesting| nesting.depth >= MAX_DEPTH) == Some(true) {
            with_nesting(|nesting| nesting.put_off.extend(wakers));
            return;
        }
        let _deeper = OneDeeper::enter();
        let put_off = iter::from_fn(|| with_nesting(|nesting| nesting.put_off.pop_front())?);
        unwind::for_each(wakers.chain(put_off), Waker::wake);
    }
}

struct Nesting {
    depth: usize,
    /// Freed when the outermost level ends. The thread-local then needs no destructor, and so works
    /// inside those of others.
    put_off: ManuallyDrop<VecDeque<Waker>>,
}

per_thread! {
    static NESTING: RefCell<Nesting> = RefCell::new(Nesting {
        depth: 0,
        put_off: ManuallyDrop::new(VecDeque::new()),
    });
}

fn with_nesting<R>(access: impl FnOnce(&mut Nesting) -> R) -> Option<R> {
    let result = NESTING.try_with(|nesting| access(&mut nesting.borrow_mut()));
    result.ok()
}

struct OneDeeper;

impl OneDeeper {
    fn enter() -> Self {
        with_nesting(|nesting| nesting.depth += 1);
        Self
    }
}

impl Drop for OneDeeper {
    fn drop(&mut self) {
        with_nesting(|nesting| {
            nesting.depth = nesting.depth.saturating_sub(1);
            if nesting.depth == 0 {
                nesting.put_off.shrink_to_fit();
            }
        });
    }
}
