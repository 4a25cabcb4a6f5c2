//! What one lock guards: the values and the groups of some of the keys.

use super::listings::Listings;
use super::values::Values;

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) listings: Listings<K, V>,
    /// How many calls are showing entries to a predicate. The last takes back all that they have lent.
    pub(super) lenders: usize,
}

impl<K, V> Shard<K, V> {
    pub(super) fn new() -> Self {
        Self {
            values: Values::new(),
            listings: Listings::new(),
            lenders: 0,
        }
    }
}
