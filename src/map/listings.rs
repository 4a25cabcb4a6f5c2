//! The attempts of one shard that new callers will join.

use core::borrow::Borrow;
use std::borrow::ToOwned;

use hashbrown::HashTable;

use super::errors::SharedError;
use super::values::shrunk_capacity;
use crate::attempt::SharedAttempt;
use crate::sys::Arc;

pub(super) type KeyAttempt<V> = SharedAttempt<Result<V, SharedError>, V, SharedError>;

/// How new callers find an attempt by its key. To take it out of the table is to detach the attempt.
/// It must then be dropped outside the lock.
pub(super) struct Listing<K, V> {
    hash: u64,
    pub(super) key: K,
    pub(super) attempt: Listed<V>,
    pub(super) callers: usize,
    /// How many of those have nothing to run, as their resumable loads have panicked.
    pub(super) without_load: usize,
}

impl<K, V> Listing<K, V> {
    fn is_running(&self) -> bool {
        self.attempt.0.is_running()
    }
}

/// After a failure, a waiter that is asleep behind idle ones counts on the key's next caller. None
/// can come once the attempt is detached, so dropping this wakes them all.
pub(super) struct Listed<V>(Arc<KeyAttempt<V>>);

impl<V> Drop for Listed<V> {
    fn drop(&mut self) {
        self.0.wake_callers();
    }
}

pub(super) struct Listings<K, V> {
    table: HashTable<Listing<K, V>>,
    /// The last attempt that succeeded with a single caller. Using it again instead of allocating
    /// gains a fifth on the row "single flight, alone".
    pub(super) spare: Option<Listed<V>>,
}

impl<K, V> Default for Listings<K, V> {
    fn default() -> Self {
        Self {
            table: HashTable::new(),
            spare: None,
        }
    }
}

impl<K, V> Listings<K, V> {
    /// Counts a caller into the attempt of a key that has no value, which it may be the first of.
    pub(super) fn join<Q>(&mut self, hash: u64, key: &Q) -> Arc<KeyAttempt<V>>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let entry = self.table.entry(hash, has_key(hash, key), |it| it.hash);
        // Its last caller may still have the claim, and be running a destructor that loads this key.
        let is_unused =
            |spare: &mut Listed<V>| Arc::get_mut(&mut spare.0).is_some_and(|it| !it.is_done());
        let new = || Listing {
            hash,
            key: key.to_owned(),
            attempt: (self.spare.take_if(is_unused))
                .unwrap_or_else(|| Listed(Arc::new(KeyAttempt::new()))),
            callers: 0,
            without_load: 0,
        };
        let listing = entry.or_insert_with(new).into_mut();
        listing.callers += 1;
        Arc::clone(&listing.attempt.0)
    }

    pub(super) fn is_detached(&self, hash: u64, attempt: &KeyAttempt<V>) -> bool {
        self.table.find(hash, has_attempt(attempt)).is_none()
    }

    pub(super) fn get_mut(
        &mut self,
        hash: u64,
        attempt: &KeyAttempt<V>,
    ) -> Option<&mut Listing<K, V>> {
        self.table.find_mut(hash, has_attempt(attempt))
    }

    pub(super) fn detach(&mut self, hash: u64, attempt: &KeyAttempt<V>) -> Option<Listing<K, V>> {
        self.remove(hash, has_attempt(attempt))
    }

    pub(super) fn detach_key<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Listing<K, V>>
    where
        K: Borrow<Q>,
    {
        self.remove(hash, has_key(hash, key))
    }

    /// Between two loads the attempt stays, so that its callers keep their places in line. The next
    /// load cannot be stale: its caller takes the shard's lock after the claim, and before it starts.
    pub(super) fn detach_if_running<Q>(&mut self, hash: u64, key: &Q) -> Option<Listing<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.remove(hash, |it| has_key(hash, key)(it) && it.is_running())
    }

    /// As `detach_if_running`, for any number of keys.
    pub(super) fn detach_matching(
        &mut self,
        mut matches: impl FnMut(&K) -> bool,
        detached: &mut impl Extend<Listing<K, V>>,
    ) {
        detached.extend(
            self.table
                .extract_if(|it| matches(&it.key) && it.is_running()),
        );
        self.shrink();
    }

    fn remove(
        &mut self,
        hash: u64,
        is_wanted: impl Fn(&Listing<K, V>) -> bool,
    ) -> Option<Listing<K, V>> {
        let (listing, _) = self.table.find_entry(hash, is_wanted).ok()?.remove();
        self.shrink();
        Some(listing)
    }

    fn shrink(&mut self) {
        if let Some(capacity) = shrunk_capacity(&self.table) {
            self.table.shrink_to(capacity, |listing| listing.hash);
        }
    }
}

fn has_key<K, V, Q>(hash: u64, key: &Q) -> impl Fn(&Listing<K, V>) -> bool
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    move |listing| listing.hash == hash && listing.key.borrow() == key
}

fn has_attempt<K, V>(attempt: &KeyAttempt<V>) -> impl Fn(&Listing<K, V>) -> bool {
    move |listing| core::ptr::eq(&*listing.attempt.0, attempt)
}
