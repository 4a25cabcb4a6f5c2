//! A future's part in diagnosis.

use core::panic::Location;
use core::task::Waker;

use super::stack::{self, Entry, Stack};
use super::table::{Id, Table, id_of};
use super::waits::{Activity, Call};
use super::{Reason, Site, Watched, graph, message};
use crate::gate::Gate;
use crate::sys::{Mutex, global};

global! {
    static WATCHED: Mutex<Table<Kept>> = Mutex::new(Table::new());
}

/// What a watched call has no room for.
struct Kept {
    location: &'static Location<'static>,
    /// The initializer whose edge it has confirmed. That edge must end when the call does.
    answered_for: Option<Id>,
}

/// How a wait has been noted in this thread's stack.
enum Noted {
    /// It belongs to no initializer.
    Nowhere,
    AsWait,
    /// The graph had asked about it.
    AsAnswer {
        owner: Id,
        call: Call,
    },
}

/// Where a call was made. Its address names the call, so it must be part of a pinned future, which
/// calls [`Self::leave`] when it ends.
pub(crate) struct Watch {
    /// `None` while the call is watched, and [`Kept`] has this. A future has no room for a flag.
    location: Option<&'static Location<'static>>,
}

impl Watch {
    #[inline]
    pub(crate) fn new(location: &'static Location<'static>) -> Self {
        Self {
            location: Some(location),
        }
    }

    #[inline]
    pub(crate) fn site(&self, value_type: &'static str) -> Site {
        let kept = || WATCHED.with(|watched| watched[id_of(self)].location);
        Site {
            value_type,
            location: self.location.unwrap_or_else(kept),
        }
    }

    /// Whether the call polls a watched initializer, or has confirmed its wait.
    #[inline]
    pub(crate) fn watched(&self) -> Watched {
        match self.location {
            Some(_) => Watched::No,
            None => Watched::Yes,
        }
    }

    /// Records that the call still depends on `target`. Panics if that confirms a cycle.
    ///
    /// A call that [runs](Reason::Runs) its initializer stays [watched](Self::watched) until it leaves.
    #[inline]
    pub(crate) fn record(
        &mut self,
        target: &Gate,
        why: Reason,
        waker: &Waker,
        value_type: &'static str,
    ) {
        if self.watched() == Watched::Yes || why == Reason::Runs || !stack::is_empty() {
            self.record_slow(target, why, waker, value_type);
        }
    }

    #[cold]
    fn record_slow(&mut self, gate: &Gate, why: Reason, waker: &Waker, value_type: &'static str) {
        let noted = stack::with(|stack| self.note_wait(stack, gate, why, waker, value_type));
        match (noted.unwrap_or(Noted::Nowhere), why) {
            (Noted::AsAnswer { owner, call }, _) => {
                self.watch();
                WATCHED.with(|watched| watched[id_of(self)].answered_for = Some(owner));
                if let Err(cycle) = graph::with(|graph| graph.answer(owner, call)) {
                    message::cycle(cycle);
                }
            }
            (_, Reason::Runs) | (Noted::AsWait, Reason::Drives) => self.watch(),
            (Noted::AsWait, Reason::Waits) => {}
            (Noted::Nowhere, _) => self.leave(),
        }
    }

    /// Adds this call to the waits of the initializer that it is in, if that is polled with `waker`.
    fn note_wait(
        &self,
        stack: &mut Stack,
        gate: &Gate,
        why: Reason,
        waker: &Waker,
        value_type: &'static str,
    ) -> Noted {
        let thread = id_of(stack);
        // A call that polls its target may already have entered that frame, which is not its own.
        let is_owner = |entry: &&mut Entry| why == Reason::Waits || entry.cell != id_of(gate);
        let Some(owner) = stack.visible().find(is_owner) else {
            return Noted::Nowhere;
        };
        if !owner.is_polled_with(waker) {
            return Noted::Nowhere;
        }
        let call = Call {
            target: id_of(gate),
            site: self.site(value_type),
            why,
            future: Some(id_of(self)),
        };
        owner.is_watched = true;
        let waits = &mut owner.waits;
        if waits.waker.is_none() {
            waits.waker = Some(waker.clone());
        }
        let activity = if why != Reason::Waits || gate.is_running() {
            Activity::Running
        } else {
            Activity::Empty
        };
        waits.add(id_of(self), call, activity);
        let noted = if waits.is_asked && waits.followed == Some(call) {
            Noted::AsAnswer {
                owner: owner.cell,
                call,
            }
        } else {
            Noted::AsWait
        };
        stack.thread = Some(thread);
        noted
    }

    fn watch(&mut self) {
        if let Some(location) = self.location.take() {
            let kept = Kept {
                location,
                answered_for: None,
            };
            WATCHED.with(|watched| watched.insert(id_of(self), kept));
        }
    }

    /// Records that the call depends on nothing.
    #[inline]
    pub(crate) fn leave(&mut self) {
        if self.watched() == Watched::Yes || stack::has_entries() {
            self.leave_slow();
        }
    }

    #[cold]
    fn leave_slow(&mut self) {
        let future = id_of(self);
        stack::with(|stack| {
            // The innermost may be the frame that this call has entered.
            for owner in stack.visible().take(2) {
                owner.waits.remove(future);
            }
        });
        if self.watched() == Watched::Yes {
            let kept = WATCHED.with(|watched| watched.remove(future));
            let kept = kept.expect("it is watched");
            self.location = Some(kept.location);
            if let Some(owner) = kept.answered_for {
                graph::with(|graph| graph.withdraw(owner, future));
            }
        }
    }
}
