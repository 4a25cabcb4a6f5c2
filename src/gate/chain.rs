//! The ring of waiting futures, and the lock that guards it.
//!
//! From the head on, the ring holds the contenders, the last to join first; then the observers; then,
//! at most, one holder. The rules cited here are in [`super::node`]. Nothing here runs foreign code.

use core::ptr::{self, NonNull};
use core::task::Waker;

use super::Role;
use super::node::{Links, Node};
use super::word::{Phase, State, Word};
use crate::sys::{Backoff, Uninterrupted};

/// The chain, locked. Dropping it writes the word back.
pub(super) struct Chain<'a> {
    word: &'a Word,
    state: State,
    /// Ends after `drop` has unlocked the word. A handler that found it locked would spin for ever.
    _section: Uninterrupted,
}

/// What a node had in place of its waker. That is missing if it was taken before, or is being
/// replaced by a poll, which then sees the change for itself.
#[must_use = "a waker must be woken, and only once the chain is unlocked"]
pub(crate) struct Taken(pub(super) Option<Waker>);

#[cfg(feature = "std")]
impl Taken {
    pub(crate) fn is_missing(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn wake(self) {
        if let Some(waker) = self.0 {
            waker.wake();
        }
    }
}

impl<'a> Chain<'a> {
    /// `seen` is a recent value of the word.
    #[inline]
    pub(super) fn lock(word: &'a Word, mut seen: State) -> Self {
        // SAFETY: a chain is dropped before the call that locked it returns. Until then its thread
        // locks no other and runs no foreign code, so no other section begins or ends in between.
        let section = unsafe { Uninterrupted::begin() };
        let mut backoff = Backoff::default();
        loop {
            if seen.is_locked() {
                seen = word.back_off(seen, &mut backoff);
                continue;
            }
            match word.try_lock(seen) {
                Ok(state) => {
                    return Self {
                        word,
                        state,
                        _section: section,
                    };
                }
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

    pub(super) fn start_attempt(&mut self) {
        self.state = self.state.with_phase(Phase::Running);
    }

    /// Returns the state before. If that had parked threads, they must be woken after the unlock.
    #[must_use]
    pub(super) fn end_attempt(&mut self, phase: Phase) -> State {
        let before = self.state;
        self.state = before.with_phase(phase).without_parked();
        before
    }

    #[cfg(feature = "std")]
    pub(super) fn set_parked(&mut self) {
        self.state = self.state.with_parked();
    }

    /// Links `node` where its role belongs.
    ///
    /// # Safety
    ///
    /// `node` must be unlinked, and its owner must keep rules 1 and 3.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, node: &Node) {
        let new = NonNull::from(node);
        let head = self.head();
        // The node that will follow the new one, or `None` for the end.
        let next = match node.role() {
            None => None,
            Some(Role::Observer) => self.holder(),
            Some(_) => head,
        };
        node.mark_linked();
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

    /// Unlinks the caller's own node.
    ///
    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    pub(super) unsafe fn remove(&mut self, node: &Node) {
        // SAFETY: the caller's promise.
        unsafe { self.unlink(NonNull::from(node)) };
        node.mark_unlinked();
    }

    /// The role of the waiter at the head.
    #[inline]
    pub(super) fn first_role(&self) -> Option<Role> {
        // SAFETY: the head is linked, and so valid (rule 1).
        unsafe { self.head()?.as_ref() }.role()
    }

    /// Unlinks the waiter at the head.
    #[inline]
    pub(super) fn notify_first(&mut self) -> Option<Taken> {
        // SAFETY: the head is linked.
        self.head().map(|head| unsafe { self.notify(head) })
    }

    /// Unlinks the waiter at the tail. A holder leaves before its attempt ends.
    #[inline]
    pub(super) fn notify_last(&mut self) -> Option<Taken> {
        // SAFETY: the tail is linked.
        self.tail().map(|tail| unsafe { self.notify(tail) })
    }

    /// `is_wanted` runs under the lock, so it must not be foreign code.
    #[cfg(feature = "std")]
    pub(super) fn take_holders_waker(
        &mut self,
        is_wanted: impl FnOnce(crate::sys::runtime::Place) -> bool,
    ) -> Option<Taken> {
        // SAFETY: the tail is linked, and so valid (rule 1).
        let tail = unsafe { self.tail()?.as_ref() };
        // SAFETY: `self` is the lock (rule 2).
        is_wanted(tail.place()?).then(|| Taken(unsafe { tail.take_waker() }))
    }

    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    unsafe fn notify(&mut self, node: NonNull<Node>) -> Taken {
        // SAFETY: the node is valid until `Node::notify`, which is the last access (rule 4).
        unsafe {
            self.unlink(node);
            Taken(Node::notify(node))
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

    fn holder(&self) -> Option<NonNull<Node>> {
        let tail = self.tail()?;
        // SAFETY: the tail is linked, and so valid (rule 1).
        unsafe { tail.as_ref() }.role().is_none().then_some(tail)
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
        let (before, after) = unsafe { (first.as_ref(), second.as_ref()) };
        // SAFETY: as above.
        unsafe {
            before.links.with_mut(|links| (*links).next = second);
            after.links.with_mut(|links| (*links).previous = first);
        }
    }
}

impl Drop for Chain<'_> {
    #[inline]
    fn drop(&mut self) {
        self.word.unlock(self.state);
    }
}
