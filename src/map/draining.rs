//! A drain's wait for the running loads.
//!
//! A drain joins the group of each key that has callers. It waits for them one at a time with its own
//! waker, as diagnosis follows only such a wait, and meanwhile polls the resumable loads of the others
//! when they are woken.

use core::hash::{BuildHasher, Hash};
use core::mem;
use core::ops::ControlFlow;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker};
use std::sync::Arc;

use super::awaited::Awaits;
use super::listings::Loaded;
use super::membership::{Membership, ResumableLoad};
use super::shards::Shards;
use super::take_all::take_all;
use super::woken_keys::WokenKeys;
use crate::attempt::{Blocker, Found, Member, POLL_INTERVAL, WokenBy};
use crate::diagnosis::{Frame, Reason, Site, WaitsFor};
use crate::engine::parker::Parker;
use crate::engine::polled_after_completion;
use crate::sys::runtime::holds_wakes_back;
use crate::sys::{CallerKind, Deadline, unwind};

pub(super) struct DrainCall<'a, K, V, S> {
    map: &'a Shards<K, V, S>,
    location: &'static Location<'static>,
    progress: Progress<'a, K, V, S>,
    /// Stands in for bounds on the `Future` impl, as in `MapCall`.
    pub(super) poll: PollFn<Self, Vec<(K, V)>>,
}

type PollFn<This, Out> = fn(&mut This, &Waker) -> Poll<Out>;

enum Progress<'a, K, V, S> {
    New,
    Waiting(DrainedGroups<'a, K, V, S>),
    Finished,
}

impl<K, V, S> DrainCall<'_, K, V, S> {
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.progress, Progress::Finished)
    }
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> DrainCall<'a, K, V, S> {
    pub(super) fn new(map: &'a Shards<K, V, S>, location: &'static Location<'static>) -> Self {
        Self {
            map,
            location,
            progress: Progress::New,
            poll: Self::poll,
        }
    }

    fn poll(&mut self, waker: &Waker) -> Poll<Vec<(K, V)>> {
        let site = Site::of::<V>(self.location);
        // A panic then leaves every group.
        let mut groups = match mem::replace(&mut self.progress, Progress::Finished) {
            Progress::New => DrainedGroups::join(self.map, site, CallerKind::Task),
            Progress::Waiting(groups) => groups,
            Progress::Finished => polled_after_completion(),
        };
        if groups.poll(waker).is_pending() {
            self.progress = Progress::Waiting(groups);
            return Poll::Pending;
        }
        // Before the entries are taken: Rust leaks a return value if a local's destructor panics.
        drop(groups);
        Poll::Ready(take_all(self.map, site))
    }
}

/// Returns `None` at the timeout.
pub(super) fn block_for_loads<K: Hash + Eq, V: Clone, S: BuildHasher>(
    map: &Shards<K, V, S>,
    site: Site,
    parker: &mut Parker,
) -> Option<()> {
    let mut groups = DrainedGroups::join(map, site, CallerKind::Thread);
    let mut next_repoll = Deadline::after(POLL_INTERVAL);
    while let Some(mut group) = groups.pop() {
        let blocker = Blocker {
            group: Arc::clone(group.membership.group()),
            waits_for: WaitsFor::OneAttempt,
            polls_other_groups: true,
        };
        let mut awaits = group.membership.awaits();
        // A wait is diagnosed or not from its start, so each change in that needs a new one.
        while awaits != Awaits::Nothing {
            let _undiagnosed = match awaits {
                Awaits::Callers => Some(Frame::barrier()),
                Awaits::Load | Awaits::Nothing => None,
            };
            let in_time = blocker.block_on(parker, |waker, _| {
                if holds_wakes_back() {
                    groups.poll_all_again_if_idle(&mut next_repoll);
                }
                groups.poll_woken(waker);
                match group.poll(waker) {
                    unchanged if unchanged == awaits => Poll::Pending,
                    changed => Poll::Ready(Ok(changed)),
                }
            });
            let Some(changed) = in_time else {
                group.leave();
                while let Some(other) = groups.pop() {
                    other.leave();
                }
                return None;
            };
            awaits = changed;
        }
        group.leave();
    }
    Some(())
}

/// The groups that a drain waits for, one for each key.
struct DrainedGroups<'a, K, V, S> {
    /// `None` for each that it no longer does.
    all: Vec<Option<DrainedGroup<'a, K, V, S>>>,
    woken: WokenKeys,
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> DrainedGroups<'a, K, V, S> {
    fn join(map: &'a Shards<K, V, S>, site: Site, kind: CallerKind) -> Self {
        let mut all = Vec::new();
        for membership in Membership::join_all_as_drain(map) {
            let group = Arc::clone(membership.group());
            let member = Box::pin(Member::new(group, site, kind, WokenBy::EveryEnd));
            all.push(Some(DrainedGroup { member, membership }));
        }
        let woken = WokenKeys::new(all.len());
        Self { all, woken }
    }

    fn pop(&mut self) -> Option<DrainedGroup<'a, K, V, S>> {
        loop {
            if let Some(group) = self.all.pop()? {
                return Some(group);
            }
        }
    }

    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        let mut last = self.pop();
        // Only once, or a load that keeps waking itself would be polled again for each key that ends.
        self.poll_woken(waker);
        while let Some(mut group) = last {
            if group.poll(waker) != Awaits::Nothing {
                self.all.push(Some(group));
                return Poll::Pending;
            }
            group.leave();
            last = self.pop();
        }
        Poll::Ready(())
    }

    /// Has each resumable load polled again, in case this thread is holding its wake back, once all the
    /// keys that were woken have had their polls and `next` has come.
    fn poll_all_again_if_idle(&self, next: &mut Deadline) {
        if !self.woken.is_empty() {
            *next = Deadline::after(POLL_INTERVAL);
        }
        if !next.has_passed() {
            return;
        }
        for (index, group) in self.all.iter().enumerate() {
            if let Some(group) = group {
                group.membership.group().mark_unattended();
                self.woken.waker_for(index).wake();
            }
        }
    }

    fn poll_woken(&mut self, drains_waker: &Waker) {
        for index in self.woken.take(drains_waker) {
            let Some(mut group) = self.all.get_mut(index).and_then(Option::take) else {
                continue;
            };
            match group.poll(&self.woken.waker_for(index)) {
                Awaits::Nothing => group.leave(),
                Awaits::Load | Awaits::Callers => self.all[index] = Some(group),
            }
        }
    }
}

/// A drain's part in one key's group.
struct DrainedGroup<'a, K, V, S> {
    // Dropped in this order, so that the last caller leaves a group that has no members.
    member: Pin<Box<Member<Loaded<V>>>>,
    membership: Membership<'a, K, V, S>,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> DrainedGroup<'_, K, V, S> {
    /// Returns what the drain has yet to wait for, having polled that if it needs it. Any change in that
    /// wakes `waker`.
    fn poll(&mut self, waker: &Waker) -> Awaits {
        loop {
            self.member.as_mut().register(waker);
            let awaits = self.membership.awaits();
            if awaits != Awaits::Load {
                self.member.as_mut().depend_on_nothing();
                return awaits;
            }
            match self.member.as_mut().look(waker, || true) {
                // Its group is out of the map.
                Found::Done => {}
                Found::Asleep | Found::Nothing => {
                    self.member.as_mut().depend(Reason::Waits, waker);
                    return Awaits::Load;
                }
                // Unlike other callers, it renews its wait only after the load has. A cycle through the
                // drain then raises its alarm here, and not in the load, where it would be ignored.
                Found::Future(load) => match unwind::ignore_panic(|| self.poll_load(load)) {
                    Some(ControlFlow::Continue(load)) => {
                        self.member.as_mut().suspend(load, waker);
                        return Awaits::Load;
                    }
                    // It has ended, or has panicked.
                    Some(ControlFlow::Break(())) | None => {}
                },
            }
        }
    }

    /// Gives the load back if it is pending.
    fn poll_load(&mut self, mut load: ResumableLoad<V>) -> ControlFlow<(), ResumableLoad<V>> {
        let Poll::Ready(loaded) = load.poll(self.member.kind()) else {
            return ControlFlow::Continue(load);
        };
        drop(self.membership.end_resumable(load, loaded, || {}));
        ControlFlow::Break(())
    }

    /// The last to leave a group drops its load, which may panic.
    fn leave(self) {
        unwind::ignore_panic(|| drop(self));
    }
}
