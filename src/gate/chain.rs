//! The ring of waiting futures, and the lock that guards it.
//!
//! From the head on, the ring holds the contenders, newest first; then the observers; then, at most,
//! one holder. The rules cited here are in [`super::node`]. Nothing here runs foreign code.

use core::ptr::{self, NonNull};
use core::task::Waker;

use super::node::{Arrival, Body, Links, Node, Sleeper};
use super::word::{Phase, State, Word};
use super::{FAILURE_WAKES, Role};
use crate::sys::Backoff;

/// The chain, locked. Dropping it writes the word back.
pub(super) struct Chain<'a> {
    word: &'a Word,
    state: State,
}

impl<'a> Chain<'a> {
    /// `seen` is a recent value of the word.
    #[inline]
    pub(super) fn lock(word: &'a Word, mut seen: State) -> Self {
        let mut backoff = Backoff::default();
        loop {
            if seen.is_locked() {
                seen = word.back_off(seen, &mut backoff);
                continue;
            }
            match word.try_lock(seen) {
                Ok(state) => return Self { word, state },
                Err(newer) => seen = newer,
            }
        }
    }

    #[inline]
    pub(super) fn state(&self) -> State {
        self.state
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.head().is_none()
    }

    pub(super) fn set_phase(&mut self, phase: Phase) {
        self.state = self.state.with_phase(phase);
    }

    #[cfg(feature = "std")]
    pub(super) fn set_parked(&mut self) {
        self.state = self.state.with_parked(true);
    }

    /// Ends the running attempt. Returns whether threads must be unparked after the unlock.
    #[must_use]
    pub(super) fn end_attempt(&mut self, phase: Phase) -> bool {
        let parked = self.state.is_parked();
        self.state = self.state.with_phase(phase).with_parked(false);
        parked
    }

    /// Links `node` where its role belongs. `rejoining` is the arrival of a contender that was woken
    /// and lost the race for the gate.
    ///
    /// # Safety
    ///
    /// `node` must be unlinked, and its owner must keep rules 1 and 3.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, node: &Node, rejoining: Option<Arrival>) {
        let new = NonNull::from(node);
        // The node that will follow the new one, or `None` for the end.
        let next = match node.sleeper() {
            None => None,
            Some(sleeper) => {
                sleeper.set_linked(true);
                match sleeper.role {
                    Role::Observer => self.holder(),
                    Role::Contender => {
                        let (arrival, next) = self.place_for(rejoining);
                        // SAFETY: the node is being linked, and `self` is the lock (rule 2).
                        sleeper
                            .arrival
                            .with_mut(|place| unsafe { *place = arrival });
                        next
                    }
                }
            }
        };
        let head = self.head();
        // SAFETY: every pointer is `node`, or comes from the head by links.
        unsafe {
            let after = next.or(head).unwrap_or(new);
            let before = head.map_or(new, |_| self.links(after).previous);
            self.join(before, new);
            self.join(new, after);
        }
        if next == head {
            self.set_head(new.as_ptr());
        }
    }

    /// A contender's arrival, and the node that should follow it. Those that one failure woke come
    /// back in any order, and so look for their places among each other.
    #[inline]
    fn place_for(&self, rejoining: Option<Arrival>) -> (Arrival, Option<NonNull<Node>>) {
        let arrival_of = |node: NonNull<Node>| {
            // SAFETY: the node comes from the head by links (rule 1).
            let sleeper = unsafe { node.as_ref() }.sleeper();
            let contender = sleeper.filter(|sleeper| sleeper.role == Role::Contender)?;
            // SAFETY: `self` is the lock (rule 2).
            Some(contender.arrival.with(|arrival| unsafe { *arrival }))
        };
        let Some(own) = rejoining else {
            let newest = self.head().and_then(arrival_of).unwrap_or(0);
            return (newest.wrapping_add(1), self.head());
        };
        let is_newer = |node| arrival_of(node).is_some_and(|it| it.wrapping_sub(own) as i32 >= 0);
        let mut nodes = self.nodes().enumerate();
        let next = nodes.find(|&(passed, node)| passed == FAILURE_WAKES || !is_newer(node));
        (own, next.map(|(_, node)| node))
    }

    /// Unlinks the caller's own node.
    ///
    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    pub(super) unsafe fn remove(&mut self, node: &Node) {
        // SAFETY: the caller's promise.
        unsafe { self.unlink(NonNull::from(node)) };
        if let Some(sleeper) = node.sleeper() {
            sleeper.set_linked(false);
        }
    }

    /// Unlinks the newest contender, if there is one. Its waker is missing if it is being polled,
    /// and that poll then sees the change for itself.
    #[inline]
    pub(super) fn notify_newest_contender(&mut self) -> Option<Option<Waker>> {
        let head = self.head()?;
        // SAFETY: the head is linked, and so valid (rule 1).
        unsafe {
            let role = head.as_ref().sleeper()?.role;
            (role == Role::Contender).then(|| self.notify(head))
        }
    }

    /// As above, for the last node, whatever its role.
    #[inline]
    pub(super) fn notify_last(&mut self) -> Option<Option<Waker>> {
        // SAFETY: the tail is linked.
        self.tail().map(|tail| unsafe { self.notify(tail) })
    }

    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    unsafe fn notify(&mut self, node: NonNull<Node>) -> Option<Waker> {
        // SAFETY: the node is valid until `Sleeper::notify`, which is the last access (rule 4).
        unsafe {
            let sleeper = node.as_ref().sleeper();
            let sleeper = NonNull::from(sleeper.expect("a holder leaves before its attempt ends"));
            self.unlink(node);
            Sleeper::notify(sleeper)
        }
    }

    #[inline]
    fn head(&self) -> Option<NonNull<Node>> {
        NonNull::new(self.state.head())
    }

    #[inline]
    fn set_head(&mut self, head: *mut Node) {
        self.state = self.state.with_head(head);
    }

    #[inline]
    fn tail(&self) -> Option<NonNull<Node>> {
        // SAFETY: the head is linked.
        self.head().map(|head| unsafe { self.links(head).previous })
    }

    fn nodes(&self) -> impl Iterator<Item = NonNull<Node>> {
        core::iter::successors(self.head(), |&node| {
            // SAFETY: `node` comes from the head by links, and the iterator borrows the lock.
            let next = unsafe { self.links(node) }.next;
            (Some(next) != self.head()).then_some(next)
        })
    }

    fn holder(&self) -> Option<NonNull<Node>> {
        // SAFETY: the tail is linked, and so valid (rule 1).
        (self.tail()).filter(|tail| matches!(unsafe { tail.as_ref() }.body, Body::Holder(_)))
    }

    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    unsafe fn unlink(&mut self, node: NonNull<Node>) {
        // SAFETY: `node` is linked, so its neighbours are.
        unsafe {
            let Links { previous, next } = self.links(node);
            if next == node {
                return self.set_head(ptr::null_mut());
            }
            self.join(previous, next);
            if self.head() == Some(node) {
                self.set_head(next.as_ptr());
            }
        }
    }

    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    unsafe fn links(&self, node: NonNull<Node>) -> Links {
        // SAFETY: the node is valid (rule 1), and `self` is the lock (rule 2).
        unsafe { node.as_ref().links.with(|links| *links) }
    }

    /// Makes `second` follow `first`.
    ///
    /// # Safety
    ///
    /// Both must be linked in this chain, or be the node that is being pushed.
    #[inline]
    unsafe fn join(&mut self, first: NonNull<Node>, second: NonNull<Node>) {
        // SAFETY: the nodes are valid (rule 1), and `self` is the lock (rule 2).
        unsafe {
            (first.as_ref().links).with_mut(|links| (*links).next = second);
            (second.as_ref().links).with_mut(|links| (*links).previous = first);
        }
    }
}

/// What deadlock diagnosis asks of the chain.
#[cfg(feature = "std")]
impl Chain<'_> {
    pub(super) fn holder_place(&self) -> Option<crate::sys::runtime::Place> {
        // SAFETY: the holder is linked, and so valid (rule 1).
        match unsafe { self.holder()?.as_ref() }.body {
            Body::Holder(place) => Some(place),
            Body::Sleeper(_) => None,
        }
    }

    pub(super) fn node_ids(&self) -> impl Iterator<Item = usize> {
        self.nodes().map(|node| node.addr().get())
    }
}

impl Drop for Chain<'_> {
    #[inline]
    fn drop(&mut self) {
        self.word.unlock(self.state);
    }
}
