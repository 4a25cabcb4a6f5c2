//! A future's part in diagnosis.

use core::panic::Location;
use core::task::Waker;

use super::frame::Owner;
use super::stack::{self, Task};
use super::table::id_of;
use super::waits::{self, Call};
use super::{Link, Site, Watched};
use crate::gate::Gate;

/// Where a call was made. Its address names the call, so it must be part of a pinned future, which
/// calls [`Self::leave`] when it ends.
pub(crate) struct Watch {
    /// `None` while the graph knows of the call, and keeps this. A future has no room for a flag.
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
        let kept = || waits::with(|waits| waits.locations[id_of(self)]);
        Site {
            value_type,
            location: self.location.unwrap_or_else(kept),
        }
    }

    /// Whether the graph knows of the call.
    #[inline]
    pub(crate) fn watched(&self) -> Watched {
        match self.location {
            Some(_) => Watched::No,
            None => Watched::Yes,
        }
    }

    /// Records that the call still depends on `target`. Panics if that confirms a ring.
    ///
    /// A call that [runs](Link::Runs) its initializer stays [watched](Self::watched) until it leaves.
    #[inline]
    pub(crate) fn record(
        &mut self,
        target: &Gate,
        link: Link,
        waker: &Waker,
        value_type: &'static str,
    ) {
        let is_ordinary = self.watched() == Watched::No && link != Link::Runs && stack::is_empty();
        if !is_ordinary {
            self.record_nested(target, link, waker, value_type);
        }
    }

    #[cold]
    fn record_nested(
        &mut self,
        target: &Gate,
        link: Link,
        waker: &Waker,
        value_type: &'static str,
    ) {
        let (id, target, task) = (id_of(self), id_of(target), Task::of(waker));
        let found = stack::with(|stack| {
            // A call that polls its target may already have entered that frame, which is not its own.
            let (cell, entry) = stack.visible().find(|(cell, entry)| {
                (link == Link::Waits || *cell != target) && entry.task.is_some_and(|it| it.is(task))
            })?;
            let owner = Owner::new(cell, entry);
            let is_inside = link == Link::Waits && stack.visible().any(|(cell, _)| cell == target);
            stack.has_waited = true;
            Some((owner, is_inside, stack.thread()))
        });
        let found = found.flatten();
        if found.is_none() && link != Link::Runs {
            return self.leave();
        }

        let found = found.map(|found| (found, waker.clone()));
        waits::with(|waits| {
            if let Some(location) = self.location.take() {
                waits.locations.insert(id, location);
            }
            let Some(((owner, is_inside_target, thread), waker)) = found else {
                return waits.remove(id);
            };
            let location = waits.locations[id];
            let call = Call {
                site: Site {
                    value_type,
                    location,
                },
                link,
                is_inside_target,
                thread,
            };
            let owner = owner.enter(waits);
            waits.pending(id, [owner, target], call, waker);
        });
    }

    /// Records that the call depends on nothing.
    #[inline]
    pub(crate) fn leave(&mut self) {
        if self.watched() == Watched::Yes {
            self.leave_graph();
        }
    }

    #[cold]
    fn leave_graph(&mut self) {
        let id = id_of(self);
        waits::with(|waits| {
            self.location = waits.locations.remove(id);
            waits.remove(id);
        });
    }
}
