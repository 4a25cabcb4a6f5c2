//! What one lock guards: the values and the attempts of some of the keys. A key never has both.

use super::listings::Listings;
use super::values::Values;

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) attempts: Listings<K, V>,
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self {
            values: Values::default(),
            attempts: Listings::default(),
        }
    }
}
