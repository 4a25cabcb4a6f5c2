//! A link of the chain, held inside a future or on a blocked thread's stack.
//!
//! # Access rules
//!
//! 1. A node is pinned before it is linked, and its owner neither drops nor overwrites it until it
//!    has seen it unlinked. A leaked node stays valid for ever, by `Pin`'s drop guarantee.
//! 2. While a node is linked, its links and its plain waker belong to whoever holds the chain's lock.
//! 3. A linked node is accessed only through shared references and raw pointers. The `&mut` that its
//!    future is polled through claims no uniqueness, because a node is `!Unpin`.
//! 4. A thread that unlinks another's node ends by marking it so, and does not touch the node
//!    again: the owner may free it at once, without taking the lock.
//! 5. A node holds no pointer to its gate, so a gate with leaked nodes may move.

use core::marker::PhantomPinned;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::task::Waker;

use super::order::{Patience, Role, Ticket};
use crate::sys::runtime::Place;
use crate::sys::{AtomicU16, AtomicWaker, UnsafeCell};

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

pub(super) type Link = Option<NonNull<Node>>;

#[derive(Clone, Copy, Default)]
pub(super) struct Links {
    pub(super) previous: Link,
    pub(super) next: Link,
}

/// Each variant has its own `status` and `ticket`, so that they can share a word with the tag.
enum Body {
    /// A waiter's first node. Most are polled only once before their wake, and this costs those no
    /// atomic operation for the waker.
    First {
        status: Status,
        ticket: Ticket,
        role: Role,
        waker: UnsafeCell<Option<Waker>>,
    },
    /// A waiter that has been polled while it slept. Further polls take no lock.
    Repolled {
        status: Status,
        ticket: Ticket,
        role: Role,
        waker: AtomicWaker,
    },
    /// A suspended initializer, where blocked threads can find it. Only its owner unlinks it.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Holder {
        status: Status,
        ticket: Ticket,
        place: Place,
        waker: UnsafeCell<Option<Waker>>,
    },
}

/// Written only under the chain's lock.
type Status = AtomicU16;

const UNLINKED: u16 = 0;
/// Unlinked by a caller that took the gate while this node had the offer.
const MISSED: u16 = 1;
const ASLEEP: u16 = 2;
/// Its waker is being taken, under the lock. One registered now might never be woken.
const NOTIFYING: u16 = 3;
/// Woken but still linked, and the gate is kept for it. The status exceeds this by the number of
/// polls that other callers have yet to wait.
const OFFERED: u16 = 4;

/// The constructors run the waker's `clone`, so they must not be called under the chain's lock.
impl Node {
    #[inline]
    pub(super) fn first(role: Role, ticket: Ticket, waker: &Waker) -> Self {
        Self::new(Body::First {
            status: Status::new(UNLINKED),
            ticket,
            role,
            waker: UnsafeCell::new(Some(waker.clone())),
        })
    }

    pub(super) fn repolled(role: Role, ticket: Ticket, waker: &Waker) -> Self {
        let replaceable = AtomicWaker::new();
        replaceable.register(waker);
        Self::new(Body::Repolled {
            status: Status::new(UNLINKED),
            ticket,
            role,
            waker: replaceable,
        })
    }

    pub(super) fn holder(place: Place, ticket: Ticket, waker: &Waker) -> Self {
        Self::new(Body::Holder {
            status: Status::new(UNLINKED),
            ticket,
            place,
            waker: UnsafeCell::new(Some(waker.clone())),
        })
    }

    #[inline]
    fn new(body: Body) -> Self {
        Self {
            links: UnsafeCell::new(Links::default()),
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

    /// The role and the ticket with which the node's owner waits next.
    pub(super) fn next_place(&self, last_offer: Patience) -> Option<(Role, Ticket)> {
        let role = self.role()?;
        // Relaxed: this only decides a place in line.
        Some(match (role, self.status().load(Relaxed)) {
            (Role::Returning(patience), MISSED) => match patience.after_miss(last_offer) {
                Some(longer) => (Role::Returning(longer), self.ticket()),
                None => (Role::Returning(Patience::Short), Ticket::NONE),
            },
            _ => (role.after_wake(), self.ticket()),
        })
    }

    #[inline]
    pub(super) fn ticket(&self) -> Ticket {
        let (Body::First { ticket, .. }
        | Body::Repolled { ticket, .. }
        | Body::Holder { ticket, .. }) = self.body;
        ticket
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
    pub(super) fn try_replace_waker(&self, new: &Waker) -> bool {
        let Body::Repolled { waker, .. } = &self.body else {
            return false;
        };
        waker.register(new);
        self.is_asleep()
    }

    /// Linked, and not woken. Exact under the chain's lock.
    #[inline]
    pub(super) fn is_asleep(&self) -> bool {
        // Relaxed: the lock orders this, or else the `AtomicWaker` does. A `register` that comes too
        // late for `take_waker` acquires from it, and so sees `NOTIFYING` or what follows that.
        // A caller of `Waiter::is_asleep` brings its own ordering.
        self.status().load(Relaxed) == ASLEEP
    }

    /// Under the chain's lock.
    pub(super) fn is_offered(&self) -> bool {
        self.status().load(Relaxed) >= OFFERED
    }

    /// Under the chain's lock. Counts one poll against the node's offer, unless that has run out.
    pub(super) fn try_hold_offer(&self) -> bool {
        let status = self.status().load(Relaxed);
        if status <= OFFERED {
            return false;
        }
        self.status().store(status - 1, Relaxed);
        true
    }

    /// Whether the node is unlinked, and no other thread can touch it any more.
    #[inline]
    pub(super) fn is_unlinked(&self) -> bool {
        // Acquire: pairs with `notify` and `mark_missed`, so that their accesses come before the node is
        // freed.
        matches!(self.status().load(Acquire), UNLINKED | MISSED)
    }

    /// For the owner, under the chain's lock.
    #[inline]
    pub(super) fn mark_linked(&self) {
        self.status().store(ASLEEP, Relaxed);
    }

    /// For the owner, under the chain's lock.
    #[inline]
    pub(super) fn mark_unlinked(&self) {
        self.status().store(UNLINKED, Relaxed);
    }

    /// # Safety
    ///
    /// As for [`Self::take_waker`].
    pub(super) unsafe fn offer(&self, polls: u16) -> Option<Waker> {
        // SAFETY: the caller's promise.
        let waker = unsafe { self.take_waker() };
        self.status().store(OFFERED + polls, Relaxed);
        waker
    }

    /// Gives back a node whose offer has just been ended. Its waker was woken with the offer.
    ///
    /// # Safety
    ///
    /// As for [`Self::notify`].
    pub(super) unsafe fn mark_missed(this: NonNull<Self>) {
        // SAFETY: the caller's promise. The reference is not used after the store.
        let status = unsafe { this.as_ref() }.status();
        // Release: pairs with `is_unlinked`.
        status.store(MISSED, Release);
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
    /// The caller must still hold the lock, and `this` be valid until this call marks it (rules 1
    /// and 4). It is a pointer because a reference would have to stay valid until the call returns.
    #[must_use = "a waker must be woken, and only once the chain is unlocked"]
    #[inline]
    pub(super) unsafe fn notify(this: NonNull<Self>) -> Option<Waker> {
        // SAFETY: the caller's promise. The reference is not used after the store.
        let node = unsafe { this.as_ref() };
        // SAFETY: the caller holds the lock.
        let waker = unsafe { node.take_waker() };
        // Release: pairs with `is_unlinked`.
        node.status().store(UNLINKED, Release);
        waker
    }
}
