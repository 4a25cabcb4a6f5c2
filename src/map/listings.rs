//! The attempts of one shard that new callers will join.

use hashbrown::Equivalent;

use super::errors::SharedError;
use super::shard::Shard;
use super::values::shrink;
use crate::attempt::SharedAttempt;
use crate::sys::Arc;

pub(super) type Loaded<V> = Result<V, SharedError>;
pub(super) type KeyAttempt<V> = SharedAttempt<Loaded<V>, V, SharedError>;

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
    pub(super) fn has_key(&self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash == hash && key.equivalent(&self.key)
    }

    pub(super) fn has_attempt(&self, attempt: &KeyAttempt<V>) -> bool {
        core::ptr::eq(&*self.attempt.0, attempt)
    }
}

/// After a failure, a waiter that is asleep behind idle ones counts on the key's next caller. None
/// can come once the attempt is detached, so dropping this wakes them all.
pub(super) struct Listed<V>(pub(super) Arc<KeyAttempt<V>>);

impl<V> Drop for Listed<V> {
    fn drop(&mut self) {
        self.0.wake_callers();
    }
}

impl<K, V> Shard<K, V> {
    /// Counts a caller into the attempt of a key that has no value, which it may be the first of.
    pub(super) fn join<Q>(&mut self, hash: u64, key: &Q) -> &Listing<K, V>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let entry = (self.attempts).entry(hash, |it| it.has_key(hash, key), |it| it.hash);
        // Its last caller may still have the claim, and be running a destructor that loads this key.
        let is_unused = |spare: &mut Listed<V>| Arc::get_mut(&mut spare.0).is_some();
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
        listing
    }

    pub(super) fn detach(
        &mut self,
        hash: u64,
        is_wanted: impl Fn(&Listing<K, V>) -> bool,
    ) -> Option<Listing<K, V>> {
        let (listing, _) = self.attempts.find_entry(hash, is_wanted).ok()?.remove();
        shrink(&mut self.attempts, |listing| listing.hash);
        Some(listing)
    }

    /// Detaches the running loads of the keys that match. Between two loads a removal leaves the attempt,
    /// so that its callers keep their places in line. The next load cannot be stale: its caller holds the
    /// shard's lock after the claim, and before it starts.
    pub(super) fn detach_matching(
        &mut self,
        mut matches: impl FnMut(&K) -> bool,
        detached: &mut Vec<Listing<K, V>>,
    ) {
        let is_wanted = |it: &mut Listing<K, V>| matches(&it.key) && it.attempt.0.is_running();
        detached.extend(self.attempts.extract_if(is_wanted));
        shrink(&mut self.attempts, |listing| listing.hash);
    }
}
