//! Which callers of one key each drain waits for: those that are there when it comes, and those that
//! join the load that is running then.
//!
//! Later callers do not count, or a key whose loads keep failing would hold a drain for ever. All of this
//! runs under the shard's lock.

use std::sync::Arc;

use crate::attempt::Group;
use crate::gate::GateRef;

/// Callers are numbered in the order in which they join a shard's groups.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallerNumber(pub(super) u64);

/// Every listing has one and few have a drain, so it is only a pointer.
#[derive(Default)]
#[allow(clippy::box_collection)]
pub(super) struct Drains(Option<Box<Vec<Awaited>>>);

struct Awaited {
    drain: CallerNumber,
    /// The drain waits for the callers up to this one.
    newest: CallerNumber,
    /// How many of those have yet to leave.
    callers: usize,
    latest_load: LatestLoad,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LatestLoad {
    /// No turn has begun since the drain came.
    First,
    ByAwaitedCaller,
    ByLaterCaller,
}

/// What a drain has yet to wait for on one key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaits {
    /// The load that is running.
    Load,
    /// Only callers, which may start a load. Any that is running is a later caller's.
    Callers,
    Nothing,
}

impl Drains {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn all(&self) -> &[Awaited] {
        match &self.0 {
            Some(all) => all,
            None => &[],
        }
    }

    fn all_mut(&mut self) -> &mut [Awaited] {
        match &mut self.0 {
            Some(all) => all,
            None => &mut [],
        }
    }

    /// `callers` counts the earlier drains too.
    pub(super) fn add(&mut self, drain: CallerNumber, callers: usize) {
        let all = self.0.get_or_insert_default();
        all.push(Awaited {
            drain,
            newest: drain,
            callers: callers - all.len(),
            latest_load: LatestLoad::First,
        });
    }

    pub(super) fn remove(&mut self, drain: CallerNumber) {
        if let Some(all) = &mut self.0 {
            all.retain(|awaited| awaited.drain != drain);
            if all.is_empty() {
                self.0 = None;
            }
        }
    }

    #[inline]
    pub(super) fn caller_joins(&mut self, caller: CallerNumber, is_loading: impl Fn() -> bool) {
        for awaited in self.all_mut() {
            if awaited.latest_load != LatestLoad::First {
                continue;
            }
            if is_loading() {
                awaited.newest = caller;
                awaited.callers += 1;
            } else {
                // The next claim may come before its turn is noted.
                awaited.latest_load = LatestLoad::ByLaterCaller;
            }
        }
    }

    pub(super) fn turn_begins(&mut self, caller: CallerNumber) {
        for awaited in self.all_mut() {
            awaited.latest_load = if caller <= awaited.newest {
                LatestLoad::ByAwaitedCaller
            } else {
                LatestLoad::ByLaterCaller
            };
        }
    }

    /// Returns whether it was the last that some drain waited for.
    pub(super) fn caller_leaves(&mut self, caller: CallerNumber) -> bool {
        let mut was_last = false;
        for awaited in self.all_mut() {
            if caller <= awaited.newest {
                awaited.callers -= 1;
                was_last |= awaited.callers == 0;
            }
        }
        was_last
    }

    pub(super) fn awaits<V>(&self, drain: CallerNumber, group: &Arc<Group<V>>) -> Awaits {
        let awaited = self.all().iter().find(|awaited| awaited.drain == drain);
        let awaited = awaited.expect("a drain is listed until it leaves");
        let has_callers = awaited.callers > 0;
        // A resumable load can outlast the caller that started it.
        let is_loading = group.has_future() || (has_callers && group.gate().is_running());
        if is_loading && awaited.latest_load != LatestLoad::ByLaterCaller {
            Awaits::Load
        } else if has_callers {
            Awaits::Callers
        } else {
            Awaits::Nothing
        }
    }
}
