//! Telling diagnosis that this thread is running a step of an initializer.

use core::mem;
use core::task::Waker;

use super::table::{Id, id_of};
use super::{Watched, graph, stack};
use crate::gate::Gate;
use crate::sys::unwind;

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
        // With nothing to hide it stays off the stack, which a wait outside any initializer
        // must find empty, so as not to allocate.
        let cell = stack::BARRIER;
        if !stack::is_empty() {
            stack::push(cell, None);
        }
        Self { cell }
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
                if let Some(entry) = stack.visible().next() {
                    entry.is_watched = true;
                    graph::with(|graph| graph.resume(self.cell, &mut entry.waits));
                }
            });
        }
    }

    /// Ends the step, but not the attempt.
    pub(crate) fn suspend(self) -> Watched {
        let cell = self.cell;
        mem::forget(self);
        if stack::try_pop(cell) {
            Watched::No
        } else {
            leave(cell, Attempt::Suspended)
        }
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        if !stack::try_pop(self.cell) {
            leave(self.cell, Attempt::Over);
        }
    }
}

enum Attempt {
    Suspended,
    Over,
}

/// Takes a frame off the stack, and tells the graph if it is watched.
#[cold]
fn leave(cell: Id, attempt: Attempt) -> Watched {
    let removed = stack::with(|stack| (stack.remove(cell), stack.thread));
    let Some((Some((mut entry, outer)), thread)) = removed else {
        return Watched::No;
    };
    if !entry.is_watched {
        return Watched::No;
    }
    let old_waker = graph::with(|graph| {
        if entry.has_blocked {
            if let Some(outer) = outer {
                graph.unfollow(outer);
            }
        }
        match attempt {
            Attempt::Suspended => graph.suspend(cell, outer, thread, &mut entry.waits),
            Attempt::Over => graph.end(cell),
        }
    });
    unwind::both(|| drop(old_waker), || drop(entry.waits.waker));
    Watched::Yes
}
