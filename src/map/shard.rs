//! What one lock guards: the values and the attempts of some of the keys. A key never has both.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use hashbrown::HashTable;

use super::listings::{Listed, Listing};
use super::values::{Loan, Removed, Values};
use crate::sys::RwLock;

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) attempts: HashTable<Listing<K, V>>,
    /// The last attempt that succeeded with a single caller. Using it again instead of allocating
    /// gains a fifth on the benchmark "single flight, alone".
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

/// Shows `is_stale`, outside the lock, each entry that `lend` chooses.
/// Gives `on_removed` those that it finds stale, unless they have been replaced meanwhile.
pub(super) fn remove_stale<K, V, Loans: IntoIterator<Item = Loan<K, V>>>(
    shard: &RwLock<Shard<K, V>>,
    rehash: impl Fn(&K) -> u64,
    lend: impl FnOnce(&mut Values<K, V>) -> Loans,
    mut is_stale: impl FnMut(&K, &V) -> bool,
    mut on_removed: impl FnMut(Option<Removed<K, V>>),
) {
    // A guard would abort if `Hash` panicked while it was unwinding.
    let shown = catch_unwind(AssertUnwindSafe(|| {
        let loans = shard.write(|shard| {
            shard.lenders += 1;
            shard.values.shrink(&rehash);
            lend(&mut shard.values)
        });
        for loan in loans {
            if is_stale(&loan.entry.0, &loan.entry.1) {
                on_removed(shard.write(|shard| shard.values.remove_lent(loan.id())));
            }
        }
    }));
    shard.write(|shard| {
        shard.lenders -= 1;
        if shard.lenders == 0 {
            shard.values.take_back_lent(rehash);
        }
    });
    shown.unwrap_or_else(|panic| resume_unwind(panic));
}
