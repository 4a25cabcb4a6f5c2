//! Waking members, on a stack that stays flat.
//!
//! A member's waker may be another group, which then wakes its own members. A long pipeline of those
//! would overflow the stack, so the deep wakes are put off for the level above. The gate has a rule of its
//! own for this, as it may not allocate.

use core::cell::RefCell;
use core::iter;
use core::mem::ManuallyDrop;
use core::task::Waker;
use std::collections::VecDeque;

use crate::sys::{per_thread, unwind};

/// Below this depth, a waker can rely on the wakes that it causes being prompt.
const MAX_DEPTH: usize = 8;

/// A registered waker, or a gap in a list of those.
pub(super) struct Entry {
    /// Counts up with each registration.
    pub(super) number: u64,
    /// Its member's place in the order of wakes.
    pub(super) rank: usize,
    pub(super) waker: Option<Waker>,
}

/// Wakers that have been taken under a group's lock, to be woken or dropped once that is released.
#[derive(Default)]
#[must_use]
pub(super) enum Wakers {
    #[default]
    None,
    /// A lone member's wake allocates nothing.
    One(Waker),
    Many {
        entries: Vec<Entry>,
        first_rank: usize,
    },
}

impl Wakers {
    /// Wakes them all in the order of their ranks, even if some panic.
    #[inline]
    pub(super) fn wake(self) {
        match self {
            Self::None => {}
            Self::One(waker) => wake_or_put_off(iter::once(waker)),
            Self::Many {
                mut entries,
                first_rank,
            } => {
                entries.sort_unstable_by_key(|entry| entry.rank.wrapping_sub(first_rank));
                wake_or_put_off(entries.into_iter().filter_map(|entry| entry.waker));
            }
        }
    }

    /// Drops them all instead, even if some panic.
    #[inline]
    pub(super) fn discard(self) {
        if let Self::Many { entries, .. } = self {
            unwind::for_each(entries.into_iter(), drop);
        }
    }
}

fn wake_or_put_off(wakers: impl Iterator<Item = Waker>) {
    if with_nesting(|nesting| nesting.depth >= MAX_DEPTH) == Some(true) {
        with_nesting(|nesting| nesting.put_off.extend(wakers));
        return;
    }
    let _deeper = OneDeeper::enter();
    let put_off = iter::from_fn(|| with_nesting(|nesting| nesting.put_off.pop_front())?);
    unwind::for_each(wakers.chain(put_off), Waker::wake);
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
