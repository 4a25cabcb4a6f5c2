//! The methods of `OnceMap` that remove values.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::mem;
use core::panic::Location;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::OnceMap;
use super::lent::as_predicate;
use super::shards::Shard;
use super::take_all::into_entries;
use super::values::{Loan, Removed, Values};
use crate::diagnosis::Site;
use crate::sys::RwLock;

impl<K, V, S> OnceMap<K, V, S> {
    /// Removes every value, and [detaches](Self#removing-a-key) every running load.
    pub fn clear(&self) {
        for shard in self.shards.iter() {
            let mut detached = Vec::new();
            drop(shard.write(|shard| {
                shard.listings.detach_matching(|_| true, &mut detached);
                mem::replace(&mut shard.values, Values::new())
            }));
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Removes and returns the key's value, so that the next caller makes a new one. A running load
    /// is [detached](Self#removing-a-key).
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.shards.locate_if_used(key)?;
        let (_detached, old) = shard.write(|shard| {
            // `Hash` and `Eq` may panic, so they come before any change.
            shard.values.shrink(self.shards.rehash());
            let group = shard.listings.group_of(hash, key);
            let old = shard.values.remove(hash, key);
            let detached = group.and_then(|group| shard.listings.detach_if_running(hash, group));
            (detached, old)
        });
        old.map(Removed::into_value)
    }

    /// Removes and returns the key's value if `is_stale` says so, and if it is still that very value.
    ///
    /// Of many callers who find one value stale, only one removes it, and none removes a newer value
    /// that its `is_stale` has not seen. A running load or refresh is left alone, and may still store
    /// a stale value: [`remove`](Self::remove) prevents that.
    ///
    /// ```
    /// let map = once_async::OnceMap::new();
    /// map.insert("token", 1);
    /// assert_eq!(map.remove_if("token", |&token| token == 0), None);
    /// assert_eq!(map.remove_if("token", |&token| token == 1), Some(1));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, is_stale: impl FnOnce(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.shards.locate_if_used(key)?;
        let removed = self.lending(shard, || {
            let loan = shard.write(|shard| shard.values.lend(hash, key))?;
            let (_, value) = loan.entry();
            if as_predicate(|| is_stale(value)) {
                remove_lent(shard, &loan)
            } else {
                None
            }
        });
        removed.map(Removed::into_value)
    }

    /// Removes each value that `keep` rejects, unless it has been replaced since `keep` saw it.
    ///
    /// Values that are stored meanwhile may or may not be shown. Running loads are left alone, so one
    /// that began before this call can store a stale value after it. Unless `keep` is slow or has to use
    /// the map, prefer [`remove_matching`](Self::remove_matching), which sees them too and is faster.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([("a", 1), ("b", 2)]);
    /// map.retain(|_, &value| value > 1);
    /// assert_eq!((map.get("a"), map.get("b")), (None, Some(2)));
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        for shard in self.shards.iter() {
            self.lending(shard, || {
                for id in shard.write(|shard| shard.values.lend_all(self.shards.rehash())) {
                    // One at a time, as `remove_matching` has to wait for an entry that is shared.
                    let Some(loan) = shard.read(|shard| shard.values.share_lent(id)) else {
                        continue;
                    };
                    let (key, value) = loan.entry();
                    if !as_predicate(|| keep(key, value)) {
                        drop(remove_lent(shard, &loan));
                    }
                }
            });
            shard.write(|shard| shard.values.shrink(self.shards.rehash()));
        }
    }

    /// Removes and returns the entries that `matches` chooses, and [detaches](Self#removing-a-key)
    /// the running loads that it chooses, so that none of them stores a stale value.
    ///
    /// `matches` is shown each stored value, and `None` for each key that is being loaded. A key that is
    /// being refreshed is shown both ways: choosing `Some` removes its old value, and `None` detaches the
    /// refresh. Keys that are first asked for meanwhile may or may not be shown. Unlike the predicate of `retain`,
    /// it runs under a lock, and so must be quick and must not use the map.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([(("acme", 1), 'a'), (("zenith", 1), 'z')]);
    /// let purged = map.remove_matching(|(tenant, _), _| *tenant == "acme");
    /// assert_eq!(purged, [(("acme", 1), 'a')]);
    /// ```
    ///
    /// The value of a detached load is not returned, so at shutdown use [`drain`](Self::drain) instead.
    ///
    /// If the predicate of a `retain` or a `remove_if` is looking at a chosen entry, this blocks until
    /// that returns. Only a call from inside such a predicate does not wait: the entry is then removed,
    /// but is missing from the result.
    ///
    /// # Panics
    ///
    /// If `matches` does. The entries that it had chosen are dropped, and all others stay.
    #[track_caller]
    pub fn remove_matching(&self, mut matches: impl FnMut(&K, Option<&V>) -> bool) -> Vec<(K, V)> {
        let (mut removed, mut detached) = (Vec::new(), Vec::new());
        for shard in self.shards.iter() {
            shard.write(|shard| {
                let is_chosen = |(key, value): &(K, V)| matches(key, Some(value));
                shard.values.remove_matching(is_chosen, &mut removed);
                shard
                    .listings
                    .detach_matching(|key| matches(key, None), &mut detached);
                shard.values.shrink(self.shards.rehash());
            });
        }
        drop(detached);
        into_entries(removed, Site::of::<V>(Location::caller()))
    }

    /// Runs `show`, which may lend the shard's entries and must drop its loans, and then takes them back.
    fn lending<R>(&self, shard: &RwLock<Shard<K, V>>, show: impl FnOnce() -> R) -> R {
        // A guard would abort if `Hash` panicked while it was unwinding.
        let shown = catch_unwind(AssertUnwindSafe(|| {
            shard.write(|shard| {
                shard.lenders += 1;
                shard.values.shrink(self.shards.rehash());
            });
            show()
        }));
        shard.write(|shard| {
            shard.lenders -= 1;
            // Only threads wait for this, so it runs no waker.
            if let Some(event) = shard.lender_ends.take() {
                event.complete_if_empty();
            }
            if shard.lenders == 0 {
                shard.values.take_back_lent(self.shards.rehash());
            }
        });
        shown.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

/// Returns `None` if the entry has been replaced or removed since it was lent.
fn remove_lent<K, V>(shard: &RwLock<Shard<K, V>>, loan: &Loan<K, V>) -> Option<Removed<K, V>> {
    shard.write(|shard| shard.values.remove_lent(loan.id()))
}
