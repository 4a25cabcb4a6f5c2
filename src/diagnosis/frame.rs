//! Telling diagnosis that this thread is running a step of an initializer.

use core::mem;
use core::task::Waker;

use super::stack::{self, Entry};
use super::table::{Id, id_of};
use super::{Watched, waits};
use crate::gate::Gate;
use crate::sys::SharedPoll;
use crate::sys::runtime::Place;

/// Waits made while this exists belong to its initializer. Dropping it says that the attempt is over,
/// and must come before the claim is given up.
#[must_use]
pub(crate) struct Frame {
    cell: Id,
}

impl Frame {
    /// For a closure, or a future's destructor.
    #[inline]
    pub(crate) fn called(gate: &Gate) -> Self {
        Self::enter(id_of(gate), None)
    }

    /// For a future that is polled with `waker`.
    #[inline]
    pub(crate) fn polled(gate: &Gate, waker: &Waker) -> Self {
        Self::enter(id_of(gate), Some(waker))
    }

    /// Waits made inside this belong to no initializer outside it.
    #[inline]
    pub(crate) fn barrier() -> Self {
        Self::enter(stack::BARRIER, None)
    }

    #[inline]
    fn enter(cell: Id, waker: Option<&Waker>) -> Self {
        stack::push(cell, waker);
        Self { cell }
    }

    /// Carries on the attempt whose last frame was suspended with `watched`. Call it first.
    pub(crate) fn resume(&self, watched: Watched) {
        if watched == Watched::Yes {
            stack::with(|stack| {
                if let Some((_, entry)) = stack.visible().next() {
                    entry.watched = Watched::Yes;
                }
            });
            waits::with(|waits| waits.poll_began(self.cell));
        }
    }

    /// Ends the step, but not the attempt.
    pub(crate) fn suspend(self) -> Watched {
        let cell = self.cell;
        mem::forget(self);
        if stack::try_pop(cell) || remove(cell) == Watched::No {
            return Watched::No;
        }
        waits::with(|waits| waits.suspended(cell));
        Watched::Yes
    }

    /// Where an initializer that is being suspended will next be polled, as far as that can be known.
    #[inline]
    pub(crate) fn suspension_place() -> Option<Place> {
        // Inside a shared attempt, a caller who has not come yet may be next.
        Place::here().filter(|_| !SharedPoll::is_running())
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn end(cell: Id) {
            if remove(cell) == Watched::Yes {
                waits::with(|waits| waits.forget_waits_of(cell));
            }
        }
        if !stack::try_pop(self.cell) {
            end(self.cell);
        }
    }
}

fn remove(cell: Id) -> Watched {
    let removed = stack::with(|stack| stack.remove(cell)).flatten();
    removed.map_or(Watched::No, |entry| entry.watched)
}

/// An initializer that a wait belongs to.
#[derive(Clone, Copy)]
pub(super) struct Owner {
    cell: Id,
    was_watched: Watched,
}

impl Owner {
    pub(super) fn new(cell: Id, entry: &mut Entry) -> Self {
        let was_watched = mem::replace(&mut entry.watched, Watched::Yes);
        Self { cell, was_watched }
    }

    /// Returns the owner's vertex. Any waits from before its first were leaked by an earlier cell at
    /// the same address.
    pub(super) fn enter(self, waits: &mut waits::Waits) -> Id {
        if self.was_watched == Watched::No {
            waits.forget_waits_of(self.cell);
        }
        self.cell
    }
}
