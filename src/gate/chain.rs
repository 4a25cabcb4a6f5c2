//! The list of waiters, and the lock that guards it.
//!
//! ```text
//! head -> holder -> newest contender -> ... -> oldest contender -> observers
//!   `------------------- previous ------------------^
//! ```
//!
//! Any part may be missing. The head has no node before it, so its `previous` link names the last
//! node before the observers instead. The rules cited here are in [`super::node`]. Nothing here runs
//! foreign code.

use core::ptr::{self, NonNull};
use core::task::Waker;

use super::node::{Link, Links, Node};
use super::order::{Role, Ticket};
use super::word::{Phase, State, Word};
use crate::sys::{Backoff, Uninterrupted};

/// How far from each end a returning contender looks for its place. The lock is held meanwhile, and
/// an unbounded search would make a crowd's return quadratic.
const SEARCH_STEPS: usize = 64;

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

    pub(super) fn is_empty(&self) -> bool {
        self.head().is_none()
    }

    /// Claims an empty gate. That ends any offer, and unlinks the node that had it.
    pub(super) fn start_attempt(&mut self) {
        if self.offered().is_some() {
            let oldest = self.last().expect("the offer is the last contender's");
            // SAFETY: the node is linked, and valid until `mark_missed`, the last access (rule 4).
            unsafe {
                self.unlink(oldest);
                Node::mark_missed(oldest);
            }
        }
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
}

/// What a waiter does with its own node.
impl Chain<'_> {
    /// Links `node` where its role and its ticket belong.
    ///
    /// # Safety
    ///
    /// `node` must be unlinked, and its owner must keep rules 1 and 3.
    #[inline]
    pub(super) unsafe fn push(&mut self, node: &Node) {
        let previous = match node.role() {
            None => None,
            Some(Role::Observer) => self.last(),
            Some(_) => self.place_for(node.ticket()),
        };
        // SAFETY: the caller's promise, and `previous` was reached from the head.
        unsafe { self.insert_after(previous, node) };
    }

    /// # Safety
    ///
    /// As for `push`. `previous` must be linked in this chain, and be right for the node's role.
    #[inline]
    pub(super) unsafe fn insert_after(&mut self, previous: Link, node: &Node) {
        let new = Some(NonNull::from(node));
        let last = self.last();
        let becomes_last = previous == last && node.role() != Some(Role::Observer);
        node.mark_linked();
        // SAFETY: every pointer is `node`, `previous`, or comes from the head by links.
        unsafe {
            let next = self.after(previous);
            self.edit(next, |next| next.previous = new);
            if previous.is_none() {
                let previous = if becomes_last { new } else { last };
                self.edit(new, |own| *own = Links { previous, next });
                self.set_head(new);
            } else {
                self.edit(new, |own| *own = Links { previous, next });
                self.edit(previous, |previous| previous.next = new);
                if becomes_last {
                    self.edit(self.head(), |head| head.previous = new);
                }
            }
        }
    }

    /// Unlinks `node`, and returns the one that was before it.
    ///
    /// # Safety
    ///
    /// `node` must be linked in this chain.
    #[inline]
    pub(super) unsafe fn remove(&mut self, node: &Node) -> Link {
        node.mark_unlinked();
        // SAFETY: the caller's promise.
        unsafe { self.unlink(NonNull::from(node)) }
    }

    /// The node that a contender with `ticket` should follow.
    #[inline]
    fn place_for(&self, ticket: Ticket) -> Link {
        let front = match self.holder() {
            Some(_) => self.head(),
            None => None,
        };
        // SAFETY: `front` is the head, or the place before it.
        match unsafe { self.contender(self.after(front)) } {
            Some(newest) if ticket.is_older_than(newest.ticket()) => self.search(front, ticket),
            _ => front,
        }
    }

    /// As `place_for`, for a contender that is not the newest. If its place is far from both ends, it goes
    /// behind the newest few, and so still ahead of all who come later.
    fn search(&self, front: Link, ticket: Ticket) -> Link {
        let mut from_head = front;
        let mut from_last = self.last();
        for _ in 0..SEARCH_STEPS {
            // SAFETY: both come from the head by links.
            unsafe {
                let next = self.after(from_head);
                match self.contender(next) {
                    Some(other) if ticket.is_older_than(other.ticket()) => from_head = next,
                    _ => return from_head,
                }
                match self.contender(from_last) {
                    Some(other) if other.ticket().is_older_than(ticket) => {
                        from_last = self.before(NonNull::from(other));
                    }
                    _ => return from_last,
                }
            }
        }
        from_head
    }
}

/// What is done to other waiters' nodes. `newest` and the `notify` methods need a gate that has no holder.
impl Chain<'_> {
    pub(super) fn newest(&self) -> Option<&Node> {
        // SAFETY: the head is linked.
        unsafe { self.contender(self.head()) }
    }

    pub(super) fn oldest(&self) -> Option<&Node> {
        // SAFETY: the last node is linked.
        unsafe { self.contender(self.last()) }
    }

    /// The contender that the gate is being kept for. Contenders do not join an empty gate, and
    /// claiming it ends the offer, so that is still the oldest.
    pub(super) fn offered(&self) -> Option<&Node> {
        self.oldest().filter(|oldest| oldest.is_offered())
    }

    /// Keeps the gate for the oldest contender, which stays linked.
    pub(super) fn offer_to_oldest(&mut self, polls: u16) -> Option<Taken> {
        let oldest = self.oldest()?;
        // SAFETY: `self` is the lock (rule 2).
        Some(Taken(unsafe { oldest.offer(polls) }))
    }

    pub(super) fn notify_newest(&mut self) -> Option<Taken> {
        let head = self.head()?;
        // SAFETY: the head is linked.
        Some(unsafe { self.notify(head) })
    }

    /// Unlinks the oldest contender, or else an observer.
    #[inline]
    pub(super) fn notify_oldest(&mut self) -> Option<Taken> {
        let oldest = self.last().or(self.head())?;
        // SAFETY: both are linked.
        Some(unsafe { self.notify(oldest) })
    }

    /// `is_wanted` runs under the lock, so it must not be foreign code.
    #[cfg(feature = "std")]
    pub(super) fn take_holders_waker(
        &mut self,
        is_wanted: impl FnOnce(crate::sys::runtime::Place) -> bool,
    ) -> Option<Taken> {
        let holder = self.holder()?;
        if !is_wanted(holder.place()?) {
            return None;
        }
        // SAFETY: `self` is the lock (rule 2).
        Some(Taken(unsafe { holder.take_waker() }))
    }

    #[inline]
    fn holder(&self) -> Option<&Node> {
        // SAFETY: the head is linked, and so valid while the chain is locked (rule 1).
        let head = unsafe { self.head()?.as_ref() };
        match head.role() {
            None => Some(head),
            Some(_) => None,
        }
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
}

/// The links. Each unsafe function here needs its nodes to be linked in this chain, or to be the one
/// that is being inserted. They are then valid (rule 1), and `self` is their lock (rule 2).
impl Chain<'_> {
    #[inline]
    fn head(&self) -> Link {
        NonNull::new(self.state.head())
    }

    /// The last node before the observers.
    #[inline]
    fn last(&self) -> Link {
        // SAFETY: the head is linked.
        unsafe { self.links(self.head()?).previous }
    }

    #[inline]
    fn set_head(&mut self, head: Link) {
        let head = head.map_or(ptr::null_mut(), NonNull::as_ptr);
        self.state = self.state.with_head(head);
    }

    #[inline]
    unsafe fn contender(&self, node: Link) -> Option<&Node> {
        // SAFETY: the caller's promise.
        let node = unsafe { node?.as_ref() };
        match node.role() {
            Some(Role::Contender | Role::Returning(_)) => Some(node),
            Some(Role::Observer) | None => None,
        }
    }

    unsafe fn before(&self, node: NonNull<Node>) -> Link {
        if self.head() == Some(node) {
            return None;
        }
        // SAFETY: the caller's promise.
        unsafe { self.links(node).previous }
    }

    /// `None` stands for the place before the head.
    #[inline]
    unsafe fn after(&self, node: Link) -> Link {
        match node {
            // SAFETY: the caller's promise.
            Some(node) => unsafe { self.links(node).next },
            None => self.head(),
        }
    }

    /// Returns the node that was before it.
    #[inline]
    unsafe fn unlink(&mut self, node: NonNull<Node>) -> Link {
        let (head, last) = (self.head(), self.last());
        // SAFETY: `node` is linked, so its neighbours are.
        unsafe {
            let Links { previous, next } = self.links(node);
            if head == Some(node) {
                let last = if last == head { None } else { last };
                self.edit(next, |new_head| new_head.previous = last);
                self.set_head(next);
                return None;
            }
            self.edit(previous, |previous| previous.next = next);
            self.edit(next, |next| next.previous = previous);
            if last == Some(node) {
                self.edit(head, |head| head.previous = previous);
            }
            previous
        }
    }

    #[inline]
    unsafe fn links(&self, node: NonNull<Node>) -> Links {
        // SAFETY: the caller's promise.
        unsafe { node.as_ref().links.with(|links| *links) }
    }

    #[inline]
    unsafe fn edit(&mut self, node: Link, change: impl FnOnce(&mut Links)) {
        if let Some(node) = node {
            // SAFETY: the caller's promise.
            unsafe { node.as_ref().links.with_mut(|links| change(&mut *links)) };
        }
    }
}

impl Drop for Chain<'_> {
    #[inline]
    fn drop(&mut self) {
        self.word.unlock(self.state);
    }
}
