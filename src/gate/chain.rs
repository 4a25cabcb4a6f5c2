//! The ring of waiting futures, and the lock that guards it.
//!
//! From the head on, the ring holds the contenders, newest first; then the observers; then, at most,
//! one holder. The rules cited here are in [`super::node`]. Nothing here runs foreign code.

use core::ptr::{self, NonNull};
use core::task::Waker;

use super::node::{Arrival, Body, Links, NEWCOMER, Node, Sleeper};
use super::word::{Phase, State, Word};
use super::{FAILURE_WAKES, Role};
use crate::sys::Backoff;

/// Leaves room, between the newest contender and the next newcomer, for those that a failure woke.
const ARRIVAL_STEP: Arrival = 2 * FAILURE_WAKES as Arrival;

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

    /// Links `node` where its role and its arrival belong.
    ///
    /// # Safety
    ///
    /// `node` must be unlinked, and its owner must keep rules 1 and 3.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, node: &Node) {
        let new = NonNull::from(node);
        // The node that will follow the new one, or `None` for the end.
        let next = match node.sleeper() {
            None => None,
            Some(sleeper) => {
                sleeper.set_linked(true);
                match sleeper.role {
                    Role::Observer => self.holder(),
                    Role::Contender => self.place_for(sleeper),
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

    /// The node that should follow a contender that is being pushed. Those that a failure woke, and
    /// that lost the race, come back in any order and look for their old places.
    #[inline]
    fn place_for(&self, contender: &Sleeper) -> Option<NonNull<Node>> {
        // SAFETY: the node is being linked, and `self` is the lock (rule 2).
        let own = contender.arrival.with(|arrival| unsafe { *arrival });
        if own == NEWCOMER {
            let arrival = self.arrival_behind(0).wrapping_add(ARRIVAL_STEP);
            // SAFETY: as above.
            contender.arrival.with_mut(|own| unsafe { *own = arrival });
            return self.head();
        }
        let is_newer = |it: Arrival| it.wrapping_sub(own) as i32 >= 0;
        let newer = self
            .arrivals()
            .take(FAILURE_WAKES)
            .take_while(|&it| is_newer(it));
        self.nodes().nth(newer.count())
    }

    /// The contenders' arrivals, newest first.
    #[inline]
    fn arrivals(&self) -> impl Iterator<Item = Arrival> {
        self.nodes().map_while(|node| {
            // SAFETY: the node is linked, and so valid (rule 1).
            let sleeper = unsafe { node.as_ref() }.sleeper();
            let contender = sleeper.filter(|sleeper| sleeper.role == Role::Contender)?;
            // SAFETY: `self` is the lock (rule 2).
            Some(contender.arrival.with(|arrival| unsafe { *arrival }))
        })
    }

    /// The arrival of the contender behind the `count` newest.
    #[inline]
    pub(super) fn arrival_behind(&self, count: usize) -> Arrival {
        self.arrivals().nth(count).unwrap_or(0)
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

    /// Unlinks the newest contender, if there is one, with the arrival to come back with. Its waker
    /// is missing if it is being polled, and that poll then sees the change for itself.
    #[inline]
    pub(super) fn notify_newest_contender(&mut self, arrival: Arrival) -> Option<Option<Waker>> {
        let head = self.head()?;
        // SAFETY: the head is linked, and so valid (rule 1), and `self` is the lock (rule 2).
        unsafe {
            let sleeper = head.as_ref().sleeper();
            let contender = sleeper.filter(|sleeper| sleeper.role == Role::Contender)?;
            contender.arrival.with_mut(|own| *own = arrival);
            Some(self.notify(head))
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

    #[inline]
    fn nodes(&self) -> impl Iterator<Item = NonNull<Node>> {
        // Unlike `successors`, this touches no node before it is asked for the next.
        let mut last = None;
        core::iter::from_fn(move || {
            let Some(node) = last else {
                last = self.head();
                return last;
            };
            // SAFETY: `node` comes from the head by links, and the iterator borrows the lock.
            let next = unsafe { self.links(node) }.next;
            let next = (Some(next) != self.head()).then_some(next);
            last = next.or(last);
            next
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
