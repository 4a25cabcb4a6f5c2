//! A link of the chain, held inside a future.
//!
//! # Access rules
//!
//! 1. A node is pinned before it is linked, and its owner neither drops nor overwrites it until it
//!    has seen it unlinked. A leaked node stays valid for ever, by `Pin`'s drop guarantee.
//! 2. While a node is linked, its links and its plain waker belong to whoever holds the chain's lock.
//! 3. A linked node is accessed only through shared references and raw pointers. The `&mut` that its
//!    future is polled through claims no uniqueness, because a node is `!Unpin`.
//! 4. A thread that unlinks another's node ends with [`Node::notify`], and does not touch the node
//!    again: the owner may free it at once, without taking the lock.
//! 5. A node holds no pointer to its gate, so a gate with leaked nodes may move.

use core::marker::PhantomPinned;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::task::Waker;

use super::Role;
use crate::sys::runtime::Place;
use crate::sys::{AtomicU8, AtomicWaker, UnsafeCell};

/// The alignment frees the word's three low bits on 32-bit targets too.
#[repr(align(8))]
pub(super) struct Node {
    pub(super) links: UnsafeCell<Links>,
    body: Body,
    _pinned: PhantomPinned,
}

// SAFETY: the links and a plain waker are guarded by the chain's lock (rule 2), whichever thread owns
// the node. All else is atomic or never changes.
unsafe impl Send for Node {}
// SAFETY: as for `Send`.
unsafe impl Sync for Node {}

#[derive(Clone, Copy)]
pub(super) struct Links {
    pub(super) previous: NonNull<Node>,
    pub(super) next: NonNull<Node>,
}

/// Each variant has its own `status`, so that it can share a word with the tag.
enum Body {
    /// A waiter's first node. Most are polled only once before their wake, and this costs those no
    /// atomic operation for the waker.
    First {
        status: Status,
        role: Role,
        waker: UnsafeCell<Option<Waker>>,
    },
    /// A waiter that has been polled while it slept. Further polls take no lock.
    Repolled {
        status: Status,
        role: Role,
        waker: AtomicWaker,
    },
    /// A suspended initializer, where blocked threads can find it. Only its owner unlinks it.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Holder {
        status: Status,
        place: Place,
        waker: UnsafeCell<Option<Waker>>,
    },
}

/// Written only under the chain's lock.
type Status = AtomicU8;

const UNLINKED: u8 = 0;
const LINKED: u8 = 1;
/// The lock's holder is taking the waker. One registered now might never be woken.
const NOTIFYING: u8 = 2;

/// The constructors run the waker's `clone`, so they must not be called under the chain's lock.
impl Node {
    #[inline]
    pub(super) fn first(role: Role, waker: &Waker) -> Self {
        Self::new(Body::First {
            status: Status::new(UNLINKED),
            role,
            waker: UnsafeCell::new(Some(waker.clone())),
        })
    }

    pub(super) fn repolled(role: Role, waker: &Waker) -> Self {
        let replaceable = AtomicWaker::new();
        replaceable.register(waker);
        Self::new(Body::Repolled {
            status: Status::new(UNLINKED),
            role,
            waker: replaceable,
        })
    }

    pub(super) fn holder(place: Place, waker: &Waker) -> Self {
        Self::new(Body::Holder {
            status: Status::new(UNLINKED),
            place,
            waker: UnsafeCell::new(Some(waker.clone())),
        })
    }

    #[inline]
    fn new(body: Body) -> Self {
        Self {
            links: UnsafeCell::new(Links {
                previous: NonNull::dangling(),
                next: NonNull::dangling(),
            }),
            body,
            _pinned: PhantomPinned,
        }
    }
}

impl Node {
    /// `None` for a holder, which does not wait.
    #[inline]
    pub(super) fn role(&self) -> Option<Role> {
        match self.body {
            Body::First { role, .. } | Body::Repolled { role, .. } => Some(role),
            Body::Holder { .. } => None,
        }
    }

    /// Where a holder was suspended.
    #[cfg(feature = "std")]
    pub(super) fn place(&self) -> Option<Place> {
        match self.body {
            Body::Holder { place, .. } => Some(place),
            Body::First { .. } | Body::Repolled { .. } => None,
        }
    }

    #[inline]
    fn status(&self) -> &Status {
        let (Body::First { status, .. }
        | Body::Repolled { status, .. }
        | Body::Holder { status, .. }) = &self.body;
        status
    }

    /// Returns whether `new` will get the wake. That runs the wakers' `clone` and `drop`, so it
    /// must not be called under the chain's lock.
    #[inline]
    pub(super) fn try_replace_waker(&self, new: &Waker) -> bool {
        let Body::Repolled { waker, .. } = &self.body else {
            return false;
        };
        waker.register(new);
        self.is_linked()
    }

    /// Exact under the chain's lock.
    #[inline]
    pub(super) fn is_linked(&self) -> bool {
        // Relaxed: the lock orders this, or else the `AtomicWaker` does. A `register` that comes too
        // late for `notify`'s `take` acquires from it, and so sees `NOTIFYING`.
        self.status().load(Relaxed) == LINKED
    }

    /// Whether no other thread can touch the node any more.
    #[inline]
    pub(super) fn is_released(&self) -> bool {
        // Acquire: pairs with `notify`, so that its accesses come before the node is freed.
        self.status().load(Acquire) == UNLINKED
    }

    /// For the owner, under the chain's lock.
    #[inline]
    pub(super) fn mark_linked(&self) {
        self.status().store(LINKED, Relaxed);
    }

    /// For the owner, under the chain's lock.
    #[inline]
    pub(super) fn mark_unlinked(&self) {
        self.status().store(UNLINKED, Relaxed);
    }

    /// # Safety
    ///
    /// The caller must hold the lock of the chain that the node is in, or has just left (rule 2).
    #[inline]
    pub(super) unsafe fn take_waker(&self) -> Option<Waker> {
        match &self.body {
            Body::First { waker, .. } | Body::Holder { waker, .. } => {
                // SAFETY: the caller's promise.
                waker.with_mut(|waker| unsafe { (*waker).take() })
            }
            Body::Repolled { status, waker, .. } => {
                status.store(NOTIFYING, Relaxed);
                waker.take()
            }
        }
    }

    /// Takes the waker of a node that the caller has just unlinked, and gives the node back.
    ///
    /// # Safety
    ///
    /// The caller must still hold the lock, and `this` be valid until this call releases it (rules 1
    /// and 4). It is a pointer because a reference would have to stay valid until the call returns.
    #[inline]
    #[must_use = "a waker must be woken, and only once the chain is unlocked"]
    pub(super) unsafe fn notify(this: NonNull<Self>) -> Option<Waker> {
        // SAFETY: the caller's promise. The reference is not used after the store.
        let node = unsafe { this.as_ref() };
        // SAFETY: the caller holds the lock.
        let waker = unsafe { node.take_waker() };
        // Release: pairs with `is_released`.
        node.status().store(UNLINKED, Release);
        waker
    }
}
