//! Which [loaders](Loaders) of one key each drain waits for: those that are there when it comes, and those
//! that join the load that is running then.
//!
//! Later callers do not count, or a key whose loads keep failing would hold a drain for ever. All of this
//! runs under the shard's lock.

use super::errors::NextErrorRef;
use super::loaders::Loaders;
use crate::attempt::GroupRef;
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
    /// Those of them that may yet store a value.
    loaders: Loaders,
    latest_load: LatestLoad,
}

/// Whose load it is, if one is running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LatestLoad {
    /// It was running when the drain came. Callers that join it are awaited too, as they may take over.
    First,
    /// The turn of an awaited caller has begun since.
    ByAwaitedCaller,
    /// The turn of a later caller has begun, or one has joined after the first load and may claim at any time.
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

    pub(super) fn add(&mut self, drain: CallerNumber, loaders: Loaders) {
        self.0.get_or_insert_default().push(Awaited {
            drain,
            newest: drain,
            loaders,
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
    pub(super) fn loader_joins(
        &mut self,
        caller: CallerNumber,
        error: Option<&NextErrorRef>,
        is_loading: impl Fn() -> bool,
    ) {
        for awaited in self.all_mut() {
            if awaited.latest_load != LatestLoad::First {
                continue;
            }
            if is_loading() {
                awaited.newest = caller;
                awaited.loaders.add(error);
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
    pub(super) fn remove_loader(
        &mut self,
        caller: CallerNumber,
        error: Option<&NextErrorRef>,
    ) -> bool {
        let mut was_last = false;
        for awaited in self.all_mut() {
            if caller <= awaited.newest && !awaited.loaders.is_empty() {
                awaited.loaders.remove(error);
                was_last |= awaited.loaders.is_empty();
            }
        }
        was_last
    }

    pub(super) fn remove_all_loaders(&mut self, error: &NextErrorRef) {
        for awaited in self.all_mut() {
            awaited.loaders.remove_all(error);
        }
    }

    pub(super) fn awaits<Out>(&self, drain: CallerNumber, group: &GroupRef<Out>) -> Awaits {
        let awaited = self.all().iter().find(|awaited| awaited.drain == drain);
        let awaited = awaited.expect("a drain is listed until it leaves");
        let has_loaders = !awaited.loaders.is_empty();
        // A resumable load can outlast the caller that started it.
        let is_loading = group.has_future() || (has_loaders && group.gate().is_running());
        if is_loading && awaited.latest_load != LatestLoad::ByLaterCaller {
            Awaits::Load
        } else if has_loaders {
            Awaits::Callers
        } else {
            Awaits::Nothing
        }
    }
}
