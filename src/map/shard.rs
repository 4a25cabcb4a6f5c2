//! What one lock guards: the values and the attempts of some of the keys. A key never has both.

use hashbrown::HashTable;

use super::listings::{Listed, Listing};
use super::values::{LoanId, Removed, Values};
use crate::sys::{RwLock, unwind};

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) attempts: HashTable<Listing<K, V>>,
    /// The last attempt that succeeded with a single caller. Using it again instead of allocating
    /// gains a fifth on the row "single flight, alone".
    pub(super) spare: Option<Listed<V>>,
    /// How many calls of [`remove_stale`] are running. The last takes back all that they have lent.
    lenders: usize,
}

impl<K, V> Shard<K, V> {
    pub(super) fn new() -> Self {
        Self {
            values: Values::new(),
            attempts: HashTable::new(),
            spare: None,
            lenders: 0,
        }
    }
}

/// Shows `is_stale`, outside the lock, each entry that `lend` chooses and that is still in the map.
/// Removes those that it finds stale, unless they have been replaced meanwhile, and returns the last.
pub(super) fn remove_stale<K, V, Ids: IntoIterator<Item = LoanId>>(
    shard: &RwLock<Shard<K, V>>,
    rehash: impl Fn(&K) -> u64,
    lend: impl FnOnce(&mut Values<K, V>) -> Ids,
    mut is_stale: impl FnMut(&K, &V) -> bool,
) -> Option<Removed<K, V>> {
    let mut last = None;
    let show_each = || {
        let ids = shard.write(|shard| {
            shard.lenders += 1;
            lend(&mut shard.values)
        });
        for id in ids {
            // While this is held, no other entry can have its address.
            let entry = shard.read(|shard| shard.values.share_lent(id));
            if entry.as_ref().is_some_and(|it| is_stale(&it.0, &it.1)) {
                last = shard.write(|shard| shard.values.remove_lent(id));
            }
        }
    };
    let leave = |shard: &mut Shard<K, V>| {
        shard.lenders -= 1;
        if shard.lenders == 0 {
            shard.values.take_back_lent(rehash);
        }
    };
    unwind::both(show_each, || shard.write(leave));
    last
}
