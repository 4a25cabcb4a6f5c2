//! Which callers of one key each drain waits for: those of the load that was running when it came.
//!
//! Later callers do not count, or a key whose loads keep failing would hold a drain for ever. All of this
//! runs under the shard's lock.

/// Callers are numbered in the order in which they join a shard's groups.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallerNumber(pub(super) u64);

#[derive(Default)]
pub(super) struct Drains(Vec<Awaited>);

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
    /// The one that was running when the drain came.
    First,
    ByAwaitedCaller,
    ByLaterCaller,
}

impl Drains {
    /// `callers` counts the earlier drains too.
    pub(super) fn add(&mut self, drain: CallerNumber, callers: usize) {
        self.0.push(Awaited {
            drain,
            newest: drain,
            callers: callers - self.0.len(),
            latest_load: LatestLoad::First,
        });
    }

    pub(super) fn remove(&mut self, drain: CallerNumber) {
        self.0.retain(|awaited| awaited.drain != drain);
    }

    #[inline]
    pub(super) fn caller_joins(&mut self, caller: CallerNumber, is_loading: impl Fn() -> bool) {
        for awaited in &mut self.0 {
            if awaited.latest_load == LatestLoad::First && is_loading() {
                awaited.newest = caller;
                awaited.callers += 1;
            } else if awaited.latest_load == LatestLoad::First {
                // The next claim may come before its turn is noted.
                awaited.latest_load = LatestLoad::ByLaterCaller;
            }
        }
    }

    pub(super) fn turn_begins(&mut self, caller: CallerNumber) {
        for awaited in &mut self.0 {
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
        for awaited in &mut self.0 {
            if caller <= awaited.newest {
                awaited.callers -= 1;
                was_last |= awaited.callers == 0;
            }
        }
        was_last
    }

    /// A resumable load can outlast the caller that started it, so that is awaited as well.
    pub(super) fn must_wait(&self, drain: CallerNumber, has_resumable_load: bool) -> bool {
        let awaited = self.0.iter().find(|awaited| awaited.drain == drain);
        let awaited = awaited.expect("a drain is listed until it leaves");
        awaited.callers > 0
            || (has_resumable_load && awaited.latest_load != LatestLoad::ByLaterCaller)
    }
}
