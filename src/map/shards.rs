//! A map's hasher and its shards, which are made on first use so that it can be a static.

use core::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::listings::Listings;
use super::values::Values;
use crate::gate::{Gated, Slot};
use crate::sys::{IS_MODEL, Mutex, RwLock, const_fn};

const SHARDS: usize = 32;

/// Whether a map keeps its keys in one shard, and does not hash them. A type of no size has only one value.
/// And a model must take the same steps in every execution, whatever the hasher's random keys.
const fn has_one_shard<K>() -> bool {
    size_of::<K>() == 0 || IS_MODEL
}

/// What one lock guards: the values and the groups of some of the keys.
pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    pub(super) listings: Listings<K, V>,
    /// How many calls are showing entries to a predicate. The last takes back all that they have lent.
    pub(super) lenders: usize,
    /// The next of those calls to end completes this, if a drain is waiting for that.
    pub(super) lender_ends: Option<Arc<Gated<()>>>,
}

/// Keeps each lock off its neighbours' cache lines.
#[repr(align(64))]
struct Padded<K, V>(RwLock<Shard<K, V>>);

pub(super) type HashAndShard<'a, K, V> = (u64, &'a RwLock<Shard<K, V>>);

pub(super) struct Shards<K, V, S> {
    made: Slot<Made<K, V, S>>,
    seed: Mutex<Option<Seed<S>>>,
    pub(super) keep: Keep,
}

struct Made<K, V, S> {
    hasher: S,
    all: Box<[Padded<K, V>]>,
}

/// Where the map gets its hasher.
pub(super) enum Seed<S> {
    Hasher(S),
    Make(fn() -> S),
}

/// What becomes of a load's value.
#[derive(PartialEq)]
pub(super) enum Keep {
    Value,
    Nothing,
}

impl<K, V, S> Shards<K, V, S> {
    const_fn! {
        pub(super) const fn new(seed: Seed<S>, keep: Keep) -> Self {
            Self { made: Slot::new(), seed: Mutex::new(Some(seed)), keep }
        }
    }

    #[cold]
    fn make(&self) -> &Made<K, V, S> {
        let new_shard = |_| {
            Padded(RwLock::new(Shard {
                values: Values::new(),
                listings: Listings::new(),
                lenders: 0,
                lender_ends: None,
            }))
        };
        self.seed.with(|seed| {
            let hasher = match seed.take() {
                None => return self.made.get_done(),
                Some(Seed::Hasher(hasher)) => hasher,
                Some(Seed::Make(make)) => make(),
            };
            let count = if has_one_shard::<K>() { 1 } else { SHARDS };
            let all = Box::from_iter((0..count).map(new_shard));
            self.made.fill(Made { hasher, all })
        })
    }

    /// There are none if nothing has ever been inserted or loaded.
    pub(super) fn iter(&self) -> impl Iterator<Item = &RwLock<Shard<K, V>>> {
        let all: &[Padded<K, V>] = match self.made.get() {
            Some(made) => &made.all,
            None => &[],
        };
        all.iter().map(|padded| &padded.0)
    }
}

impl<K: Hash, V, S: BuildHasher> Shards<K, V, S> {
    #[inline]
    pub(super) fn locate<Q: Hash + ?Sized>(&self, key: &Q) -> HashAndShard<'_, K, V> {
        let made = self.made.get().unwrap_or_else(|| self.make());
        if has_one_shard::<K>() {
            return (0, &made.all[0].0);
        }
        let hash = made.hasher.hash_one(key);
        // A hasher may vary only some bits. The top of this product depends on all of them.
        let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let index = (mixed * SHARDS as u64) >> 32;
        (hash, &made.all[index as usize].0)
    }

    /// As `locate`, for a call that has nothing to do in a map that has never been used.
    #[inline]
    pub(super) fn locate_if_used<Q: Hash + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<HashAndShard<'_, K, V>> {
        self.made.get()?;
        Some(self.locate(key))
    }

    /// For a shard that has to move its entries.
    pub(super) fn rehash(&self) -> impl Fn(&K) -> u64 {
        |key| self.locate(key).0
    }
}
