//! `OnceMap`, and its methods that never wait.

use core::borrow::Borrow;
use core::{fmt, mem};
use std::hash::{BuildHasher, Hash, RandomState};

use super::listings::Listing;
use super::shard::remove_stale;
use super::table::{Keep, Seed, Table};
use super::values::{Removed, Values};
use crate::gate::Slot;
use crate::sys::{Mutex, const_fn};

/// A map whose values are each made once, by an async task or by a blocking thread. Needs `map`.
///
/// ```
/// use once_async::OnceMap;
/// use std::sync::Arc;
///
/// static CLIENTS: OnceMap<String, Arc<str>> = OnceMap::new();
///
/// async fn connect(region: &str) -> Arc<str> {
///     format!("client for {region}").into()
/// }
///
/// # futures::executor::block_on(async {
/// let client = CLIENTS.get_or_init("eu", connect("eu")).await;
/// let same = CLIENTS.get_or_init_blocking("eu", || unreachable!());
/// assert!(Arc::ptr_eq(&client, &same));
/// # });
/// ```
///
/// Callers get clones, so keep a large value in an `Arc`. A key is
/// [borrowed, and cloned if it has to be loaded](crate::guide::limits#the-key-is-not-clone-or-the-future-outlives-it).
/// The map [evicts nothing](crate::guide::limits#keys-keep-coming), but a key with no value and no caller
/// takes no memory. The [recipes for keys](crate::guide::maps) cover tokens, expiry and `anyhow`.
///
/// # Attempts
///
/// A *load* is one run of an initializer for a key. Each key behaves as an
/// [`OnceAsync`](crate::OnceAsync#attempts): one load runs at a time, and after a panic one waiter runs
/// its own. Different keys load in parallel. A load may ask for other keys, and
/// [panics instead of hanging](crate#deadlocks) if they need its own.
///
/// | Method | If its caller is cancelled, a load | Its error goes to |
/// |---|---|---|
/// | [`get_or_try_init`](Self::get_or_try_init) | is dropped, and a waiter starts again | every waiter, as an `Arc<E>` |
/// | [`get_or_try_init_resumable`](Self::get_or_try_init_resumable) | goes on while the key has any caller | every waiter, as an `Arc<E>` |
/// | [`get_or_try_init_unshared`](Self::get_or_try_init_unshared) | is dropped, and a waiter starts again | its own caller, as an `E` |
///
/// The methods can be mixed on one key. An error is never kept. A waiter runs its own initializer
/// instead of returning a shared error if its call cannot fail, is unshared, or has another error type.
///
/// # Removing a key
///
/// [`insert`](Self::insert), [`remove`](Self::remove), [`remove_matching`](Self::remove_matching) and
/// [`clear`](Self::clear) *detach* a running load. Its callers still get its result, but that is not
/// stored, and new callers do not wait for it.
///
/// # Locks
///
/// Initializers, wakers, destructors and the predicates of `retain` and `remove_if` may use the map. The
/// predicate of `remove_matching`, and the `Hash`, `Eq`, `Clone` and `Debug` of keys and values,
/// [must not](crate::guide::limits#code-that-runs-under-the-lock-uses-the-map). A panic in any of them
/// leaves the map usable, and loses no other entry.
pub struct OnceMap<K, V, S = RandomState> {
    pub(super) table: Slot<Table<K, V, S>>,
    pub(super) seed: Mutex<Option<Seed<S>>>,
    pub(super) keep: Keep,
}

impl<K, V> OnceMap<K, V> {
    const_fn! {
        /// Creates an empty map, whose hasher resists crafted keys. It allocates on first use.
        #[must_use]
        pub const fn new() -> Self {
            Self::unmade(Seed::Make(RandomState::new), Keep::Value)
        }
    }
}

impl<K, V, S> OnceMap<K, V, S> {
    const_fn! {
        /// Creates an empty map that hashes keys with `hasher`. It allocates on first use.
        #[must_use]
        pub const fn with_hasher(hasher: S) -> Self {
            Self::unmade(Seed::Hasher(hasher), Keep::Value)
        }
    }

    /// Returns how many keys have a value. While others change the map, that is an estimate.
    pub fn len(&self) -> usize {
        self.shards().map(|it| it.read(|it| it.values.len())).sum()
    }

    /// Returns whether no key has a value.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes every value, and [detaches](Self#removing-a-key) every running load.
    pub fn clear(&self) {
        for shard in self.shards() {
            let mut detached = Vec::new();
            drop(shard.write(|shard| {
                shard.detach_matching(|_| true, &mut detached);
                mem::replace(&mut shard.values, Values::new())
            }));
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Returns the key's value, or `None` if it has none or is being loaded.
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.table.get().map(|_| self.locate(key))?;
        shard.read(|shard| shard.values.get(hash, key).cloned())
    }

    /// Stores `value`, and returns the key's old one. A running load is [detached](Self#removing-a-key).
    ///
    /// ```
    /// let map = once_async::OnceMap::new();
    /// assert_eq!(map.insert("port", 80), None);
    /// assert_eq!(map.insert("port", 443), Some(80));
    /// ```
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        let (hash, shard) = self.locate(&key);
        // Kept out here, so that a panic does not drop them under the lock.
        let (mut entry, mut detached) = (Some((key, value)), None);
        let old = shard.write(|shard| {
            let (key, _) = entry.as_ref()?;
            shard.values.make_room(1, self.rehash());
            let old = shard.values.remove(hash, key);
            if old.is_none() {
                detached = shard.detach(hash, |it| it.has_key(hash, key));
            }
            shard.values.insert(hash, entry.take()?);
            old
        });
        old.map(Removed::into_value)
    }

    /// Removes and returns the key's value, so that the next caller makes a new one. A running load
    /// is [detached](Self#removing-a-key).
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.table.get().map(|_| self.locate(key))?;
        let is_loading = |it: &Listing<K, V>| it.has_key(hash, key) && it.attempt.0.is_running();
        let (_detached, old) = shard.write(|shard| {
            shard.values.shrink(self.rehash());
            match shard.values.remove(hash, key) {
                None => (shard.detach(hash, is_loading), None),
                old => (None, old),
            }
        });
        old.map(Removed::into_value)
    }

    /// Removes and returns the key's value if `is_stale` says so, and if it is still that very value.
    ///
    /// Of many callers who find one value stale, only one removes it, and none removes a newer value
    /// that its `is_stale` has not seen. A running load is left alone.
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
        let (hash, shard) = self.table.get().map(|_| self.locate(key))?;
        let lend = |all: &mut Values<K, V>| all.remove(hash, key).map(|it| all.lend(hash, it));
        let (mut once, mut removed) = (Some(is_stale), None);
        let is_stale = |_: &K, value: &V| once.take().is_some_and(|it| it(value));
        remove_stale(shard, self.rehash(), lend, is_stale, |it| removed = it);
        removed.map(Removed::into_value)
    }

    /// Removes each value that `keep` rejects, unless it has been replaced since `keep` saw it.
    ///
    /// Values that are stored meanwhile may or may not be shown. Running loads are
    /// [left alone](crate::guide::limits#a-purge-meets-a-running-load). Unless `keep` is slow or has to use
    /// the map, prefer [`remove_matching`](Self::remove_matching), which sees them too and is faster.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([("a", 1), ("b", 2)]);
    /// map.retain(|_, &value| value > 1);
    /// assert_eq!((map.get("a"), map.get("b")), (None, Some(2)));
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        for shard in self.shards() {
            // Shared one at a time, as `remove_matching` has to wait for an entry that is.
            let share = |id| shard.read(|shard| shard.values.share_lent(id));
            let lend = |all: &mut Values<K, V>| all.lend_all(self.rehash()).filter_map(share);
            remove_stale(shard, self.rehash(), lend, |k, v| !keep(k, v), drop);
            shard.write(|shard| shard.values.shrink(self.rehash()));
        }
    }

    /// Removes and returns the entries that `matches` chooses, and [detaches](Self#removing-a-key)
    /// the running loads that it chooses, so that none of them stores a stale value.
    ///
    /// `matches` is shown each stored value, and `None` for each key that has callers but no value.
    /// Keys that are first asked for meanwhile may or may not be shown. Unlike the predicate of `retain`,
    /// it runs under a lock, and so must be quick and must not use the map.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([(("acme", 1), 'a'), (("zenith", 1), 'z')]);
    /// let purged = map.remove_matching(|(tenant, _), _| *tenant == "acme");
    /// assert_eq!(purged, [(("acme", 1), 'a')]);
    ///
    /// // At shutdown, take all that is left.
    /// assert_eq!(map.remove_matching(|_, _| true).len(), 1);
    /// ```
    ///
    /// This [may have to wait](crate::guide::limits#two-removals-look-at-one-entry) for the predicate of a
    /// `retain` or a `remove_if` that is running at the same time.
    ///
    /// # Panics
    ///
    /// If `matches` does. The entries that it had chosen are dropped, and all others stay.
    pub fn remove_matching(&self, mut matches: impl FnMut(&K, Option<&V>) -> bool) -> Vec<(K, V)> {
        let (mut removed, mut detached) = (Vec::new(), Vec::new());
        for shard in self.shards() {
            shard.write(|shard| {
                let is_chosen = |(key, value): &(K, V)| matches(key, Some(value));
                shard.values.remove_matching(is_chosen, &mut removed);
                shard.detach_matching(|key| matches(key, None), &mut detached);
                shard.values.shrink(self.rehash());
            });
        }
        let removed = Vec::from_iter(removed.into_iter().filter_map(Removed::into_entry));
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(detached);
        removed
    }
}

impl<K, V, S: Default> Default for OnceMap<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for OnceMap<K, V, S> {
    /// Shows the keys that have a value.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for shard in self.shards() {
            shard.read(|shard| map.entries(shard.values.iter()));
        }
        map.finish()
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher + Default> FromIterator<(K, V)> for OnceMap<K, V, S> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let map = Self::default();
        for (key, value) in entries {
            map.insert(key, value);
        }
        map
    }
}

impl<K, V, S> IntoIterator for OnceMap<K, V, S> {
    type Item = (K, V);
    type IntoIter = std::vec::IntoIter<(K, V)>;

    /// Yields the entries in no particular order.
    fn into_iter(self) -> Self::IntoIter {
        let mut all = Vec::new();
        for shard in self.shards() {
            shard.write(|shard| shard.values.remove_matching(|_| true, &mut all));
        }
        Vec::from_iter(all.into_iter().filter_map(Removed::into_entry)).into_iter()
    }
}
