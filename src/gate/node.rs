//! A link of the chain, held inside a future.
//!
//! # Access rules
//!
//! 1. A node is pinned before it is linked, and its owner neither drops nor overwrites it until it
//!    has seen it unlinked. A leaked node stays valid for ever, by `Pin`'s drop guarantee.
//! 2. While a node is linked, its links and its arrival belong to whoever holds the chain's lock.
//! 3. A linked node is accessed only through shared references and raw pointers. The `&mut` that its
//!    future is polled through claims no uniqueness, because a node is `!Unpin`.
//! 4. A thread that unlinks another's node ends with [`Sleeper::notify`], and does not touch the
//!    node again: the owner may free it at once, without taking the lock.
//! 5. A node holds no pointer to its gate, so a gate with leaked nodes may move.

use core::cell::Cell;
use core::marker::PhantomPinned;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::task::Waker;

use super::Role;
use crate::sys::runtime::Place;
use crate::sys::{AtomicU8, AtomicWaker, UnsafeCell};

/// The alignment frees the word's three low bits on 32-bit targets too.
#[repr(align(8))]
pub(super) struct Node {
    pub(super) links: UnsafeCell<Links>,
    pub(super) body: Body,
    _pinned: PhantomPinned,
}

// SAFETY: the links and the arrival are guarded by the chain's lock (rule 2), whichever thread owns the node.
unsafe impl Send for Node {}
// SAFETY: as above. `Sleeper::in_graph` is used only by the owner, through its exclusive borrow of
// the future. All else is atomic or never changes.
unsafe impl Sync for Node {}

#[derive(Clone, Copy)]
pub(super) struct Links {
    pub(super) previous: NonNull<Node>,
    pub(super) next: NonNull<Node>,
}

pub(super) enum Body {
    Sleeper(Sleeper),
    /// The node of a suspended initializer, which tells blocked threads where that is. Only its
    /// owner unlinks it.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Holder(Place),
}

impl Node {
    #[inline]
    pub(super) fn new(body: Body) -> Self {
        Self {
            links: UnsafeCell::new(Links {
                previous: NonNull::dangling(),
                next: NonNull::dangling(),
            }),
            body,
            _pinned: PhantomPinned,
        }
    }

    #[inline]
    pub(super) fn sleeper(&self) -> Option<&Sleeper> {
        match &self.body {
            Body::Sleeper(sleeper) => Some(sleeper),
            Body::Holder(_) => None,
        }
    }

    /// The node's key in the wait-for graph.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    pub(super) fn id(&self) -> usize {
        ptr::from_ref(self).addr()
    }
}

const UNLINKED: u8 = 0;
const LINKED: u8 = 1;
/// The lock holder is taking the waker. One registered now might never be woken.
const NOTIFYING: u8 = 2;

/// Greater for newer contenders, wrapping. The chain renumbers as it needs.
pub(super) type Arrival = u32;

/// The arrival of a node that has not been in the chain.
pub(super) const NEWCOMER: Arrival = 0;

/// The part of a node that a waiting future shares with whoever wakes it.
pub(super) struct Sleeper {
    pub(super) role: Role,
    pub(super) in_graph: Cell<bool>,
    /// Orders contenders by arrival. Guarded like the links.
    pub(super) arrival: UnsafeCell<Arrival>,
    /// Written only under the chain's lock.
    state: AtomicU8,
    waker: AtomicWaker,
}

impl Sleeper {
    #[inline]
    pub(super) fn new(role: Role, arrival: Arrival) -> Self {
        Self {
            role,
            in_graph: Cell::new(false),
            arrival: UnsafeCell::new(arrival),
            state: AtomicU8::new(UNLINKED),
            waker: AtomicWaker::new(),
        }
    }

    /// Runs the wakers' `clone` and `drop`, so it must not be called under the chain's lock.
    #[inline]
    pub(super) fn register(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// Exact under the chain's lock. After `register`, `true` means that waker will get the wake.
    #[inline]
    pub(super) fn is_linked(&self) -> bool {
        // Relaxed: the lock orders this, or else the waker slot does. A `register` that comes too
        // late for `notify`'s `take` acquires from it, and so sees `NOTIFYING`.
        self.state.load(Relaxed) == LINKED
    }

    /// Whether no other thread can touch the node any more.
    #[inline]
    pub(super) fn is_released(&self) -> bool {
        // Acquire: pairs with `notify`, so that its accesses come before the node is freed.
        self.state.load(Acquire) == UNLINKED
    }

    /// For the owner, under the chain's lock.
    #[inline]
    pub(super) fn set_linked(&self, linked: bool) {
        (self.state).store(if linked { LINKED } else { UNLINKED }, Relaxed);
    }

    /// Takes the waker of a node that the caller has just unlinked, and gives the node back.
    ///
    /// # Safety
    ///
    /// `this` must be valid until this call releases it (rules 1 and 4). It is a pointer because a
    /// reference argument would have to stay valid until the call returns.
    #[inline]
    #[must_use = "a waker must be woken, and only once the chain is unlocked"]
    pub(super) unsafe fn notify(this: NonNull<Self>) -> Option<Waker> {
        // SAFETY: the caller's promise. The reference is not used after the last store.
        let Self { state, waker, .. } = unsafe { this.as_ref() };
        state.store(NOTIFYING, Relaxed);
        let waker = waker.take();
        // Release: pairs with `is_released`.
        state.store(UNLINKED, Release);
        waker
    }
}
