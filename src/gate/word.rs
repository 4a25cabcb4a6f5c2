//! The state word: its layout, and every atomic operation on it.
//!
//! ```text
//!  high bits                          2        1   0
//! +------------------------------+--------+---------+
//! | chain head, null, or LOCKED  | PARKED |  phase  |
//! +------------------------------+--------+---------+
//! ```
//!
//! A thread that locks the word takes the head with it and puts `LOCKED` in its place. Nobody else
//! changes a locked word, so unlocking is a plain store. An attempt that meets nobody starts and ends
//! with one compare-and-swap each; every other change is made under the lock.
//!
//! # Orderings
//!
//! The word hands over two things: the claim, with all that an attempt wrote, and the chain's links.
//! Giving up either is a `Release` ([`Word::try_end_alone`], [`Word::unlock`]). Taking either is an
//! `Acquire` ([`Word::try_claim_alone`], [`Word::try_lock`]), and so is learning that the value can be
//! read ([`Word::load`]). Every write is a read-modify-write, which continues a release sequence,
//! except `unlock`, whose thread acquired the word in `try_lock` and so passes on all it saw. Each
//! `Acquire` therefore pairs with every `Release` before it.
//!
//! Lost wakes need no ordering: a waiter announces itself by changing this word, and an attempt ends
//! by changing this word, so one of them sees the other.

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Role;
use super::node::Node;
use crate::sys::{self, AtomicPtr, Backoff, const_fn};

const PHASE: usize = 0b011;
/// A thread may be asleep on the futex. Whoever clears this must wake them all.
const PARKED: usize = 0b100;
const FLAGS: usize = PHASE | PARKED;
/// No node can be here, as it would run past the end of the address space.
const LOCKED: usize = !FLAGS;

const _: () = assert!(align_of::<Node>() > FLAGS && size_of::<Node>() > FLAGS + 1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Empty = 0,
    Running = 1,
    Done = 2,
}

/// One value of the word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct State(*mut Node);

impl State {
    /// `phase`, with nobody waiting.
    #[inline]
    pub(super) const fn only(phase: Phase) -> Self {
        Self(ptr::without_provenance_mut(phase as usize))
    }

    #[inline]
    pub(super) fn phase(self) -> Phase {
        match self.0.addr() & PHASE {
            0 => Phase::Empty,
            1 => Phase::Running,
            _ => Phase::Done,
        }
    }

    /// Whether a waiter in this role has something better to do than wait.
    #[inline]
    pub(super) fn admits(self, role: Role) -> bool {
        match self.phase() {
            Phase::Empty => role != Role::Observer,
            Phase::Running => false,
            Phase::Done => true,
        }
    }

    pub(super) fn is_parked(self) -> bool {
        self.0.addr() & PARKED != 0
    }

    #[inline]
    pub(super) fn is_locked(self) -> bool {
        self.0.addr() & !FLAGS == LOCKED
    }

    /// The chain's head. Meaningless while the word is locked.
    #[inline]
    pub(super) fn head(self) -> *mut Node {
        self.0.map_addr(|bits| bits & !FLAGS)
    }

    #[inline]
    pub(super) fn with_head(self, head: *mut Node) -> Self {
        Self(head.map_addr(|bits| bits | (self.0.addr() & FLAGS)))
    }

    pub(super) fn with_phase(self, phase: Phase) -> Self {
        Self(self.0.map_addr(|bits| (bits & !PHASE) | phase as usize))
    }

    #[cfg(feature = "std")]
    pub(super) fn with_parked(self) -> Self {
        Self(self.0.map_addr(|bits| bits | PARKED))
    }

    pub(super) fn without_parked(self) -> Self {
        Self(self.0.map_addr(|bits| bits & !PARKED))
    }
}

pub(super) struct Word(AtomicPtr<Node>);

impl Word {
    const_fn! {
        #[inline]
        pub(super) const fn new(phase: Phase) -> Self {
            Self(AtomicPtr::new(State::only(phase).0))
        }
    }

    /// Reads the word. If it is done, the value may be read.
    #[inline]
    pub(super) fn load(&self) -> State {
        State(self.0.load(Acquire))
    }

    /// [`Self::load`], as the first step of a call.
    #[inline]
    pub(super) fn first_load(&self) -> State {
        State(sys::first_load(&self.0, Acquire))
    }

    /// Reads the word, for a decision that gives access to no other memory.
    #[inline]
    pub(super) fn peek(&self) -> State {
        State(self.0.load(Relaxed))
    }

    #[inline]
    pub(super) fn load_exclusive(&mut self) -> State {
        State(sys::load_exclusive(&mut self.0))
    }

    /// Starts an attempt, if the gate is empty and nobody waits.
    #[inline]
    pub(super) fn try_claim_alone(&self) -> bool {
        let (empty, running) = (State::only(Phase::Empty).0, State::only(Phase::Running).0);
        let result = self.0.compare_exchange(empty, running, Acquire, Relaxed);
        result.is_ok()
    }

    /// Ends an attempt in `phase`, if nobody waits for it.
    #[inline]
    pub(super) fn try_end_alone(&self, phase: Phase) -> Result<(), State> {
        let (running, ended) = (State::only(Phase::Running).0, State::only(phase).0);
        let result = self.0.compare_exchange(running, ended, Release, Relaxed);
        match result {
            Ok(_) => Ok(()),
            Err(seen) => Err(State(seen)),
        }
    }

    /// Locks the word if it still is `seen`, which must be unlocked. Either way, returns what it
    /// was. Only that has the right provenance: a new node may be at the address of `seen`'s head.
    #[inline]
    pub(super) fn try_lock(&self, seen: State) -> Result<State, State> {
        let locked = seen.with_head(ptr::without_provenance_mut(LOCKED));
        let result = self.0.compare_exchange(seen.0, locked.0, Acquire, Relaxed);
        result.map(State).map_err(State)
    }

    #[inline]
    pub(super) fn unlock(&self, state: State) {
        self.0.store(state.0, Release);
    }

    /// Gives the thread that holds the lock time to finish, and looks again.
    pub(super) fn back_off(&self, locked: State, backoff: &mut Backoff) -> State {
        State(backoff.wait(&self.0, locked.0))
    }

    /// Sleeps if the word still is `parked`, which has that flag. Returns `false` at the deadline.
    #[cfg(feature = "std")]
    pub(super) fn park(&self, parked: State, deadline: sys::Deadline) -> bool {
        sys::futex::wait(&self.0, parked.0, deadline)
    }

    pub(super) fn unpark_all(&self) {
        #[cfg(feature = "std")]
        sys::futex::wake_all(&self.0);
    }
}
