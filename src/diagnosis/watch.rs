//! A future's part in diagnosis.

use core::panic::Location;
use core::task::Waker;

use super::stack::{self, Entry};
use super::table::{Id, Table, id_of};
use super::waits::Call;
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
        let (future, target) = (id_of(self), id_of(gate));
        let found = stack::with(|stack| {
            // A call that polls its target may already have entered that frame, which is not its own.
            let is_owner = |it: &&mut Entry| why == Reason::Waits || it.cell != target;
            let owner = stack.visible().find(is_owner);
            let owner = owner.filter(|it| it.is_polled_with(waker))?;
            let call = Call {
                target,
                site: self.site(value_type),
                why,
                future: Some(future),
            };
            owner.is_watched = true;
            let waits = &mut owner.waits;
            waits.waker.get_or_insert_with(|| waker.clone());
            waits.add(future, call, why != Reason::Waits || gate.is_running());
            let is_answer = waits.is_asked && waits.followed == Some(call);
            let found = (owner.cell, call, is_answer);
            stack.thread = Some(id_of(stack));
            Some(found)
        });
        match (found, why) {
            (Some((owner, call, true)), _) => {
                self.watch();
                WATCHED.with(|watched| watched[future].answered_for = Some(owner));
                graph::with(|graph| graph.answer(owner, call)).unwrap_or_else(message::cycle);
            }
            (_, Reason::Runs) | (Some(_), Reason::Drives) => self.watch(),
            (Some(_), Reason::Waits) => {}
            (None, _) => self.leave(),
        }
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
            let owners = stack.visible().take(2);
            owners.for_each(|it| it.waits.remove(future));
            Some(())
        });
        if self.watched() == Watched::Yes {
            let kept = WATCHED.with(|it| it.remove(future)).expect("it is watched");
            self.location = Some(kept.location);
            if let Some(owner) = kept.answered_for {
                graph::with(|graph| graph.withdraw(owner, future));
            }
        }
    }
}
