//! Waiting for the running loads, and then taking every value.
//!
//! A drain joins the group of each key that has callers. It waits for them one at a time with its own
//! waker, as diagnosis follows only such a wait, and meanwhile polls the resumable loads of the others
//! when they are woken.

use core::hash::{BuildHasher, Hash};
use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker};
use core::time::Duration;

use super::OnceMap;
use super::awaited::Awaits;
use super::futures::MapDrain;
use super::listings::Loaded;
use super::membership::{Joining, KeyCaller, Membership};
use super::woken_keys::WokenKeys;
use crate::attempt::{Member, POLL_INTERVAL, Part};
use crate::diagnosis::{Frame, Site};
use crate::engine::blocking::{FOREVER, in_time, untimed};
use crate::engine::parker::Parker;
use crate::engine::polled_after_completion;
use crate::sys::runtime::holds_wakes_back;
use crate::sys::{CallerKind, Deadline};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Waits for the running loads, and then removes and returns every entry, in no particular order.
    /// Use it at shutdown, so that a connection which is still opening gets closed too.
    ///
    /// It waits for the loads that are running when it is first polled. If one of those fails, or has just
    /// failed, it also waits for the callers that were waiting for it, and for the loads that they start.
    /// It polls resumable loads as any caller does, and starts none.
    ///
    /// The map stays usable, and later callers are not waited for, so stop new requests first. A load
    /// that is [detached](Self#removing-a-key) meanwhile will store nothing, and is no longer waited for.
    /// A load that hangs holds this up, and so does one of those callers that is kept but no longer
    /// polled: put a timeout around the call.
    ///
    /// ```
    /// use futures::{channel::oneshot, join};
    ///
    /// # futures::executor::block_on(async {
    /// let pools = once_async::OnceMap::<_, _>::from_iter([("eu", 1)]);
    /// let (connect, connected) = oneshot::channel();
    /// let opening = pools.get_or_init(&"us", async { connected.await.unwrap() });
    ///
    /// let (_, mut all, _) = join!(opening, pools.drain(), async { connect.send(2) });
    /// all.sort();
    /// assert_eq!(all, [("eu", 1), ("us", 2)]);
    /// assert!(pools.is_empty());
    /// # });
    /// ```
    ///
    /// Like [`remove_matching`](Self::remove_matching), its last step blocks the thread for as long as
    /// the predicate of a `retain` or a `remove_if` is looking at an entry. From inside such a predicate
    /// it does not wait, and that entry is missing from the result.
    ///
    /// # Cancellation
    ///
    /// It takes nothing until its last poll, so dropping the future loses no entry.
    ///
    /// # Panics
    ///
    /// If a resumable load panics while this is polling it, or if the wait would
    /// [deadlock](crate#deadlocks), as it does inside a load of this map. No entry is taken. A deadlock
    /// through a later caller's load is not detected.
    #[track_caller]
    pub fn drain(&self) -> MapDrain<'_, K, V, S> {
        MapDrain::new(DrainCall {
            map: self,
            location: Location::caller(),
            progress: DrainProgress::New,
            poll: DrainCall::poll,
        })
    }

    /// As [`drain`](Self::drain), but blocks the thread to wait.
    ///
    /// ```
    /// let pools = once_async::OnceMap::<_, _>::from_iter([("eu", 1)]);
    /// assert_eq!(pools.drain_blocking(), [("eu", 1)]);
    /// ```
    #[track_caller]
    pub fn drain_blocking(&self) -> Vec<(K, V)> {
        untimed(self.drain_blocking_timeout(FOREVER))
    }

    /// As [`drain_blocking`](Self::drain_blocking), but returns `None` if it is still waiting after
    /// `timeout`, which is for all the keys together. It has then taken nothing.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let pools = once_async::OnceMap::<_, _>::from_iter([("eu", 1)]);
    /// assert_eq!(pools.drain_blocking_timeout(Duration::from_secs(5)), Some(vec![("eu", 1)]));
    /// ```
    #[track_caller]
    pub fn drain_blocking_timeout(&self, timeout: Duration) -> Option<Vec<(K, V)>> {
        let site = Site::of::<V>(Location::caller());
        let mut parker = Parker::new(site, timeout);
        let mut keys = Keys::join(self, site, CallerKind::Thread);
        let mut next_doubt = Deadline::after(POLL_INTERVAL);
        while let Some(mut caller) = keys.pop() {
            let mut caller = caller.as_mut().project();
            let mut awaits = caller.membership.awaits();
            // A wait is diagnosed or not from its start, so each change in that needs a new one.
            while awaits != Awaits::Nothing {
                let _undiagnosed = match awaits {
                    Awaits::Callers => Some(Frame::barrier()),
                    Awaits::Load | Awaits::Nothing => None,
                };
                let polled = caller
                    .member
                    .as_mut()
                    .block_on(&mut parker, |member, waker| {
                        if holds_wakes_back() {
                            keys.doubt_wakes_if_idle(&mut next_doubt);
                        }
                        keys.poll_woken(waker);
                        match caller.membership.poll_drained(member, waker) {
                            unchanged if unchanged == awaits => Poll::Pending,
                            changed => Poll::Ready(changed),
                        }
                    });
                awaits = in_time(polled)?;
            }
        }
        Some(self.take_all(site))
    }
}

pub(super) struct DrainCall<'a, K, V, S> {
    map: &'a OnceMap<K, V, S>,
    location: &'static Location<'static>,
    progress: DrainProgress<'a, K, V, S>,
    /// Stands in for bounds on the `Future` impl, as in `MapCall`.
    pub(super) poll: PollFn<Self, Vec<(K, V)>>,
}

type PollFn<This, Out> = fn(&mut This, &Waker) -> Poll<Out>;

enum DrainProgress<'a, K, V, S> {
    New,
    Waiting(Keys<'a, K, V, S>),
    Finished,
}

impl<K, V, S> DrainCall<'_, K, V, S> {
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.progress, DrainProgress::Finished)
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> DrainCall<'_, K, V, S> {
    fn poll(&mut self, waker: &Waker) -> Poll<Vec<(K, V)>> {
        let site = Site::of::<V>(self.location);
        // A panic then leaves every group.
        let mut keys = match mem::replace(&mut self.progress, DrainProgress::Finished) {
            DrainProgress::New => Keys::join(self.map, site, CallerKind::Task),
            DrainProgress::Waiting(keys) => keys,
            DrainProgress::Finished => polled_after_completion(),
        };
        if keys.poll(waker).is_pending() {
            self.progress = DrainProgress::Waiting(keys);
            return Poll::Pending;
        }
        drop(keys);
        Poll::Ready(self.map.take_all(site))
    }
}

type BoxedCaller<'a, K, V, S> = Pin<Box<KeyCaller<'a, K, V, S>>>;

/// The keys that a drain waits for.
struct Keys<'a, K, V, S> {
    /// `None` for each that it no longer does.
    callers: Vec<Option<BoxedCaller<'a, K, V, S>>>,
    woken: WokenKeys,
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> Keys<'a, K, V, S> {
    fn join(map: &'a OnceMap<K, V, S>, site: Site, kind: CallerKind) -> Self {
        let part = Part::Drain;
        let callers = map.join_every_group(Joining { site, kind, part });
        Self {
            woken: WokenKeys::new(callers.len()),
            callers: callers.into_iter().map(Some).collect(),
        }
    }

    fn pop(&mut self) -> Option<BoxedCaller<'a, K, V, S>> {
        loop {
            if let Some(caller) = self.callers.pop()? {
                return Some(caller);
            }
        }
    }

    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        let mut last = self.pop();
        // Only once, or a load that keeps waking itself would be polled again for each key that ends.
        self.poll_woken(waker);
        while let Some(mut caller) = last {
            if poll_caller(&mut caller, waker).is_pending() {
                self.callers.push(Some(caller));
                return Poll::Pending;
            }
            last = self.pop();
        }
        Poll::Ready(())
    }

    /// Has each resumable load polled again, in case this thread is holding its wake back, once all the
    /// keys that were woken have had their polls and `next` has come.
    fn doubt_wakes_if_idle(&self, next: &mut Deadline) {
        if !self.woken.is_empty() {
            *next = Deadline::after(POLL_INTERVAL);
        }
        if !next.has_passed() {
            return;
        }
        for (index, caller) in self.callers.iter().enumerate() {
            if let Some(caller) = caller {
                caller.member.group().doubt_wake();
                self.woken.waker_for(index).wake();
            }
        }
    }

    fn poll_woken(&mut self, drains_waker: &Waker) {
        for index in self.woken.take(drains_waker) {
            let Some(Some(caller)) = self.callers.get_mut(index) else {
                continue;
            };
            if poll_caller(caller, &self.woken.waker_for(index)).is_ready() {
                self.callers[index] = None;
            }
        }
    }
}

fn poll_caller<K: Hash + Eq, V: Clone, S: BuildHasher>(
    caller: &mut BoxedCaller<'_, K, V, S>,
    waker: &Waker,
) -> Poll<()> {
    let caller = caller.as_mut().project();
    match caller.membership.poll_drained(caller.member, waker) {
        Awaits::Nothing => Poll::Ready(()),
        Awaits::Load | Awaits::Callers => Poll::Pending,
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// Returns what the drain has yet to wait for on this key, having polled that if it needs it. Any
    /// change in that wakes `waker`.
    fn poll_drained(&mut self, mut member: Pin<&mut Member<Loaded<V>>>, waker: &Waker) -> Awaits {
        loop {
            member.as_mut().listen(waker);
            let awaits = self.awaits();
            if awaits != Awaits::Load {
                member.depend_on_nothing();
                return awaits;
            }
            let Poll::Ready(load) = member.as_mut().poll_for_future(waker) else {
                return Awaits::Load;
            };
            if self
                .poll_resumable(member.as_mut(), load, waker)
                .is_pending()
            {
                return Awaits::Load;
            }
        }
    }
}
