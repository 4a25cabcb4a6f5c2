//! What one lock guards: the values and the flights of some of the keys. A key never has both.

use super::listings::Listings;
use super::values::Values;

/// The values come first, next to the lock.
#[repr(C)]
pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) flights: Listings<K, V>,
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self {
            values: Values::default(),
            flights: Listings::default(),
        }
    }
}
