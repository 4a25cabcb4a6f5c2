//! What one lock guards: the values and the attempts of some of the keys. A key never has both.

use core::borrow::Borrow;

use super::listings::{Listing, Listings};
use super::values::{Removed, Values};

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) attempts: Listings<K, V>,
}

impl<K, V> Shard<K, V> {
    /// Takes out the key's value, or else moves its attempt to `detached`. A panic changes nothing.
    pub(super) fn vacate<Q: Eq + ?Sized>(
        &mut self,
        hash: u64,
        key: &Q,
        detached: &mut Option<Listing<K, V>>,
    ) -> Option<Removed<K, V>>
    where
        K: Borrow<Q>,
    {
        let removed = self.values.remove(hash, key);
        if removed.is_none() {
            *detached = self.attempts.detach_key(hash, key);
        }
        removed
    }
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self {
            values: Values::default(),
            attempts: Listings::default(),
        }
    }
}
