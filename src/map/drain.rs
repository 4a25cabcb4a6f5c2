//! The methods of `OnceMap` that wait for the running loads, and then take every value.

use core::hash::{BuildHasher, Hash};
use core::panic::Location;
use core::time::Duration;

use super::OnceMap;
use super::draining::{DrainCall, block_for_loads};
use super::futures::MapDrain;
use super::take_all::{take_all, take_all_in_time};
use crate::diagnosis::Site;
use crate::engine::blocking::{FOREVER, untimed};
use crate::engine::parker::Parker;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Waits for the running loads, and then removes and returns every entry, in no particular order.
    /// Use it at shutdown, so that a connection which is still opening gets closed too.
    ///
    /// It waits for the loads that are running when it is first polled. If one of those fails, or has just
    /// failed, it also waits for the callers that will now load in its place, and for their loads. It does not
    /// wait for a caller that only has a shared error to collect.
    ///
    /// The map stays usable, and later callers are not waited for, so first
    /// [stop new loads](crate::guide::maps#shut-a-map-down). A load that is [detached](Self#removing-a-key)
    /// meanwhile will store nothing, and is no longer waited for. A load that hangs holds this up, and so does
    /// a caller that will load but is no longer polled: put a timeout around the call.
    ///
    /// **It polls resumable loads**, refreshes too, as any caller does. So such a load must
    /// [carry its own task-locals](crate::guide::maps#give-a-load-its-own-span-and-task-locals). One that uses
    /// tokio needs its runtime to be running. A plain thread must enter that runtime, or
    /// [borrow it](crate::guide::deadlocks#a-lazys-attempt-and-its-runtime) with the `tokio` feature. A load
    /// that panics under the drain has failed, and the drain goes on.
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
    /// it does not wait, and that entry stays in the map.
    ///
    /// # Cancellation
    ///
    /// It takes nothing until its last poll, so dropping the future loses no entry.
    ///
    /// # Panics
    ///
    /// If its own wait would [deadlock](crate#deadlocks), as it does inside a load of this map. No entry is
    /// taken. A deadlock through a later caller's load is not detected.
    #[track_caller]
    pub fn drain(&self) -> MapDrain<'_, K, V, S> {
        MapDrain::new(DrainCall::new(&self.shards, Location::caller()))
    }

    /// As [`drain`](Self::drain), but blocks the thread to wait.
    ///
    /// ```
    /// let pools = once_async::OnceMap::<_, _>::from_iter([("eu", 1)]);
    /// assert_eq!(pools.drain_blocking(), [("eu", 1)]);
    /// ```
    #[track_caller]
    pub fn drain_blocking(&self) -> Vec<(K, V)> {
        let site = Site::of::<V>(Location::caller());
        untimed(block_for_loads(
            &self.shards,
            site,
            &mut Parker::new(site, FOREVER),
        ));
        take_all(&self.shards, site)
    }

    /// As [`drain_blocking`](Self::drain_blocking), but returns `None` if it is still waiting after
    /// `timeout`, which is for all the keys together. It has then taken nothing. So it takes the entries
    /// only at a moment when no predicate of a `retain` or a `remove_if` is looking at one. Stop any threads that
    /// call those without a pause, or that moment may never come.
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
        block_for_loads(&self.shards, site, &mut parker)?;
        take_all_in_time(&self.shards, site, &mut parker)
    }
}
