//! `OnceMap`, and its methods that read and store without waiting.

use core::borrow::Borrow;
use core::fmt;
use core::panic::Location;
use std::hash::{BuildHasher, Hash, RandomState};

use super::listings::KeyAndListing;
use super::shards::{Keep, Seed, Shard, Shards};
use super::take_all::take_all;
use super::values::Removed;
use crate::diagnosis::Site;
use crate::sys::const_fn;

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
/// Callers get clones, so keep a large value in an `Arc`. The map
/// [evicts nothing](crate::guide::limits#a-map-only-grows), but a key with no value and no caller takes no
/// memory. The [recipes for keys](crate::guide::maps) cover tokens, expiry and `anyhow`.
///
/// The map is `Send` and `Sync` when `K` and `V` are each both, and its hasher is, as the default one is.
/// That includes `V: Sync`, although callers only get clones: several threads may be cloning one value at
/// once. Put a value that is not `Sync` in an `Arc<Mutex<_>>`.
///
/// # Keys
///
/// A call borrows its key for as long as its future lives, and makes an owned one only if it has to load.
/// So a key must be `Clone`, or be a borrowed form whose `to_owned` gives a `K`, as `str` is for `String`.
///
/// | If | Then |
/// |---|---|
/// | `K` is `&'static str` | pass a reference to one, as in `get_or_init(&"eu", load)`. The owned form of a `str` is a `String`, so a bare `"eu"` does not compile there |
/// | `K` is `Arc<str>` or `Box<str>` | [look with `get` first](crate::guide::maps#arcstr-keys) |
/// | the key is not `Clone` | put it in an `Arc` |
/// | the future is stored, returned or spawned | move the key into a block around it: `async move { MAP.get_or_init(&key, load).await }` |
///
/// ```
/// let regions = once_async::OnceMap::<&'static str, u32>::new();
/// assert_eq!(regions.get_or_init_blocking(&"eu", || 1), 1);
/// assert_eq!(regions.get("eu"), Some(1));
/// ```
///
/// # Attempts
///
/// A *load* is one run of an initializer for a key. Each key behaves as an
/// [`OnceAsync`](crate::OnceAsync#attempts): one load runs at a time, and after a panic one waiter runs
/// its own. Different keys load in parallel. A load may ask for other keys. If they need its own, a call
/// [panics](crate#deadlocks), unless a spawn, `buffer_unordered` or the like hides the cycle: then it hangs.
///
/// | Method | If its caller is cancelled, a load | Its error goes to |
/// |---|---|---|
/// | [`get_or_try_init`](Self::get_or_try_init) | is dropped, and a waiter starts again | every waiter, as an `Arc<E>` |
/// | [`get_or_try_init_resumable`](Self::get_or_try_init_resumable) | goes on while the key has any caller | every waiter, as an `Arc<E>` |
/// | [`get_or_try_init_unshared`](Self::get_or_try_init_unshared) | is dropped, and a waiter starts again | its own caller, as an `E` |
/// | [`get_or_try_refresh`](Self::get_or_try_refresh) | goes on while the key has any caller | every waiter, as an `Arc<E>`; the old value stays |
/// | [`get_or_try_refresh_unshared`](Self::get_or_try_refresh_unshared) | is dropped, and a waiter starts again | its own caller, as an `E`; the old value stays |
///
/// The methods can be mixed on one key. An error is never kept. A waiter runs its own initializer
/// instead of returning a shared error if its call cannot fail, is unshared, or has another error type.
///
/// # Removing a key
///
/// [`insert`](Self::insert), [`get_or_insert`](Self::get_or_insert), [`remove`](Self::remove),
/// [`remove_matching`](Self::remove_matching) and [`clear`](Self::clear) *detach* a running load, a refresh
/// too. Its callers still get its result, but that is not stored, and new callers do not wait for it. To
/// lose no value at shutdown, use [`drain`](Self::drain).
///
/// If a detached load fails, those of its waiters that do not share its error start again, behind the callers
/// that have come since. That happens to every load if callers, on an unshared error, await something and then
/// `remove` the key. Polls then grow with the square of the crowd, and a caller that retries at once can keep
/// the others waiting. Share the error, or remove with [`remove_if`](Self::remove_if) or
/// [`retain`](Self::retain), which leave running loads alone.
///
/// # Locks
///
/// Initializers, wakers, destructors, loops over `iter`, and the predicates of `retain`, `remove_if` and
/// a refresh run with no lock held, and may use the map. The predicate of `remove_matching`, and the `Hash`,
/// `Eq`, `Clone` and `Debug` of keys and values, run while a part of the map is locked. Keep them quick: if they
/// use the map, they can deadlock with no message. A panic in any of them leaves the map usable, and loses no
/// other entry.
pub struct OnceMap<K, V, S = RandomState> {
    pub(super) shards: Shards<K, V, S>,
}

impl<K, V> OnceMap<K, V> {
    const_fn! {
        /// Creates an empty map, whose hasher resists crafted keys. It allocates on first use.
        #[must_use]
        pub const fn new() -> Self {
            Self { shards: Shards::new(Seed::Make(RandomState::new), Keep::Value) }
        }
    }
}

impl<K, V, S> OnceMap<K, V, S> {
    const_fn! {
        /// Creates an empty map that hashes keys with `hasher`. It allocates on first use.
        #[must_use]
        pub const fn with_hasher(hasher: S) -> Self {
            Self { shards: Shards::new(Seed::Hasher(hasher), Keep::Value) }
        }
    }

    /// Returns how many keys have a value. While others change the map, that is an estimate.
    pub fn len(&self) -> usize {
        let mut len = 0;
        for shard in self.shards.iter() {
            len += shard.read(|shard| shard.values.len());
        }
        len
    }

    /// Returns whether no key has a value.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Returns the key's value, if it has one. This never waits for a load.
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.shards.locate_if_used(key)?;
        shard.read(|shard| shard.values.get(hash, key).cloned())
    }

    /// Returns whether the key has a value. A load that is still running does not count.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([("port", 80)]);
    /// assert!(map.contains_key("port") && !map.contains_key("host"));
    /// ```
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let Some((hash, shard)) = self.shards.locate_if_used(key) else {
            return false;
        };
        shard.read(|shard| shard.values.get(hash, key).is_some())
    }

    /// Yields a clone of each key that has a value, and of that value, in no particular order.
    ///
    /// No lock is held between two items, so the loop may use the map. An entry that is stored throughout
    /// is yielded exactly once. One that is stored, replaced or removed meanwhile may be yielded or not,
    /// with a value that it has had, but never twice.
    ///
    /// ```
    /// let map = once_async::OnceMap::<_, _>::from_iter([("a", 1), ("b", 2)]);
    /// for (key, value) in map.iter() {
    ///     map.insert(key, 10 * value);
    /// }
    /// assert_eq!(map.iter().map(|(_, value)| value).sum::<u32>(), 30);
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Clone,
    {
        self.shards.iter().flat_map(|shard| {
            // Kept out here, so that a panic in `Clone` drops nothing under the lock.
            let (mut keys, mut values) = (Vec::new(), Vec::new());
            shard.read(|shard| {
                keys.reserve_exact(shard.values.len());
                values.reserve_exact(shard.values.len());
                for (key, value) in shard.values.iter() {
                    keys.push(key.clone());
                    values.push(value.clone());
                }
            });
            keys.into_iter().zip(values)
        })
    }

    /// Returns the key's value, first storing `value` if it has none. This never waits: if it stores, a
    /// running load is [detached](Self#removing-a-key).
    ///
    /// ```
    /// let map = once_async::OnceMap::new();
    /// assert_eq!(map.get_or_insert("port", 80), 80);
    /// assert_eq!(map.get_or_insert("port", 443), 80);
    /// ```
    pub fn get_or_insert(&self, key: K, value: V) -> V {
        let (hash, shard) = self.shards.locate(&key);
        if let Some(stored) = shard.read(|shard| shard.values.get(hash, &key).cloned()) {
            return stored;
        }
        // Kept out here, so that they are not dropped under the lock.
        let (mut entry, mut detached) = (Some((key, value.clone())), None);
        let stored = shard.write(|shard| {
            let (key, _) = entry.as_ref().expect("it has yet to be stored");
            if let Some(stored) = shard.values.get(hash, key) {
                return Some(stored.clone());
            }
            self.replace(shard, hash, &mut entry, &mut detached);
            None
        });
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop((entry, detached));
        stored.unwrap_or(value)
    }

    /// Stores `value`, and returns the key's old one. A running load is [detached](Self#removing-a-key).
    ///
    /// ```
    /// let map = once_async::OnceMap::new();
    /// assert_eq!(map.insert("port", 80), None);
    /// assert_eq!(map.insert("port", 443), Some(80));
    /// ```
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        let (hash, shard) = self.shards.locate(&key);
        // Kept out here, so that a panic does not drop them under the lock.
        let (mut entry, mut detached) = (Some((key, value)), None);
        let old = shard.write(|shard| self.replace(shard, hash, &mut entry, &mut detached));
        old.map(Removed::into_value)
    }

    /// Moves `entry` into the map, and its key's group to `detached`. If `Hash` or `Eq` panics, nothing
    /// has changed.
    fn replace(
        &self,
        shard: &mut Shard<K, V>,
        hash: u64,
        entry: &mut Option<(K, V)>,
        detached: &mut Option<KeyAndListing<K, V>>,
    ) -> Option<Removed<K, V>> {
        let (key, _) = entry.as_ref().expect("it has yet to be stored");
        shard.values.make_room(1, self.shards.rehash());
        let group = shard.listings.group_of(hash, key);
        let old = shard.values.remove(hash, key);
        if let Some(group) = group {
            *detached = shard.listings.detach(hash, group);
        }
        shard
            .values
            .insert(hash, entry.take().expect("it has yet to be stored"));
        old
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
        for shard in self.shards.iter() {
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
        take_all(&self.shards, Site::of::<V>(Location::caller())).into_iter()
    }
}
