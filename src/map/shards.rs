//! The hasher and the shards, which are made on first use so that a map can be a static.

use core::hash::{BuildHasher, Hash};

use super::OnceMap;
use super::shard::Shard;
use crate::gate::Slot;
use crate::sys::{IS_MODEL, Mutex, RwLock, const_fn};

const SHARDS: usize = 32;

/// Whether a map keeps its keys in one shard, and does not hash them. A type of no size has only one value.
/// And a model must take the same steps in every execution, whatever the hasher's random keys.
const fn has_one_shard<K>() -> bool {
    size_of::<K>() == 0 || IS_MODEL
}

/// What becomes of a load's value.
#[derive(PartialEq)]
pub(super) enum Keep {
    Value,
    Nothing,
}

pub(super) type HashAndShard<'a, K, V> = (u64, &'a RwLock<Shard<K, V>>);

/// Where the map gets its hasher.
pub(super) enum Seed<S> {
    Hasher(S),
    Make(fn() -> S),
}

pub(super) struct Shards<K, V, S> {
    hasher: S,
    all: Box<[Padded<K, V>]>,
}

/// Keeps each lock off its neighbours' cache lines.
#[repr(align(64))]
struct Padded<K, V>(RwLock<Shard<K, V>>);

impl<K, V, S> OnceMap<K, V, S> {
    const_fn! {
        pub(super) const fn unmade(seed: Seed<S>, keep: Keep) -> Self {
            Self { shards: Slot::new(), seed: Mutex::new(Some(seed)), keep }
        }
    }

    #[cold]
    fn make_shards(&self) -> &Shards<K, V, S> {
        self.seed.with(|seed| {
            let hasher = match seed.take() {
                None => return self.shards.get_done(),
                Some(Seed::Hasher(hasher)) => hasher,
                Some(Seed::Make(make)) => make(),
            };
            let count = if has_one_shard::<K>() { 1 } else { SHARDS };
            let all = Box::from_iter((0..count).map(|_| Padded(RwLock::new(Shard::new()))));
            self.shards.fill(Shards { hasher, all })
        })
    }

    /// There are none if nothing has ever been inserted or loaded.
    pub(super) fn shards(&self) -> impl Iterator<Item = &RwLock<Shard<K, V>>> {
        let all: &[Padded<K, V>] = match self.shards.get() {
            Some(shards) => &shards.all,
            None => &[],
        };
        all.iter().map(|padded| &padded.0)
    }
}

impl<K: Hash, V, S: BuildHasher> OnceMap<K, V, S> {
    #[inline]
    pub(super) fn locate<Q: Hash + ?Sized>(&self, key: &Q) -> HashAndShard<'_, K, V> {
        let shards = self.shards.get().unwrap_or_else(|| self.make_shards());
        if has_one_shard::<K>() {
            return (0, &shards.all[0].0);
        }
        let hash = shards.hasher.hash_one(key);
        // A hasher may vary only some bits. The top of this product depends on all of them.
        let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let index = (mixed * SHARDS as u64) >> 32;
        (hash, &shards.all[index as usize].0)
    }

    /// As `locate`, for a call that has nothing to do in a map that has never been used.
    #[inline]
    pub(super) fn locate_if_used<Q: Hash + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<HashAndShard<'_, K, V>> {
        self.shards.get()?;
        Some(self.locate(key))
    }

    /// For a shard that has to move its entries.
    pub(super) fn rehash(&self) -> impl Fn(&K) -> u64 {
        |key| self.locate(key).0
    }
}
