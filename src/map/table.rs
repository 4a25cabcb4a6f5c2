//! The hasher and the shards, which are made on first use so that a map can be a static.

use core::hash::{BuildHasher, Hash, Hasher};
use std::boxed::Box;

use super::shard::Shard;
use crate::gate::Slot;
use crate::sys::{IS_MODEL, Mutex, RwLock, const_fn};

const SHARDS: usize = if IS_MODEL { 1 } else { 32 };

/// What becomes of a flight's value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    Value,
    Nothing,
}

pub(super) enum Seed<S> {
    Hasher(S),
    Make(fn() -> S),
}

pub(super) struct LazyTable<K, V, S> {
    table: Slot<Table<K, V, S>>,
    seed: Mutex<Option<Seed<S>>>,
    keep: Keep,
}

pub(super) struct Table<K, V, S> {
    hasher: S,
    shards: Box<[Padded<K, V>; SHARDS]>,
    pub(super) keep: Keep,
}

/// Keeps each lock off its neighbours' cache lines.
#[repr(align(64))]
struct Padded<K, V>(RwLock<Shard<K, V>>);

impl<K, V, S> LazyTable<K, V, S> {
    const_fn! {
        pub(super) const fn new(seed: Seed<S>, keep: Keep) -> Self {
            Self { table: Slot::new(), seed: Mutex::new(Some(seed)), keep }
        }
    }

    /// `None` if nothing has ever been inserted or loaded.
    #[inline]
    pub(super) fn get(&self) -> Option<&Table<K, V, S>> {
        self.table.get()
    }

    #[inline]
    pub(super) fn get_or_make(&self) -> &Table<K, V, S> {
        self.get().unwrap_or_else(|| self.make())
    }

    #[cold]
    fn make(&self) -> &Table<K, V, S> {
        self.seed.with(|seed| {
            let hasher = match seed.take() {
                None => return self.table.get_done(),
                Some(Seed::Hasher(hasher)) => hasher,
                Some(Seed::Make(make)) => make(),
            };
            let shard = |_| Padded(RwLock::new(Shard::default()));
            // Not built as an array, which would pass through the stack.
            let shards: Box<[_]> = (0..SHARDS).map(shard).collect();
            self.table.fill(Table {
                hasher,
                shards: shards.try_into().unwrap_or_else(|_| unreachable!()),
                keep: self.keep,
            })
        })
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = &RwLock<Shard<K, V>>> {
        let shards = self.get().into_iter().flat_map(|table| &*table.shards);
        shards.map(|padded| &padded.0)
    }
}

impl<K, V, S: BuildHasher> Table<K, V, S> {
    #[inline(always)]
    #[allow(clippy::manual_hash_one, reason = "`hash_one` is not inlined")]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        // A model must take the same steps in every execution, whatever the hasher's random keys.
        if IS_MODEL { 0 } else { hasher.finish() }
    }

    /// For a shard that has to move its entries.
    pub(super) fn rehash(&self) -> impl Fn(&K) -> u64
    where
        K: Hash,
    {
        |key| self.hash(key)
    }

    /// The first shard gets twice the keys of the last, and the others lie between. They then double
    /// their tables at different times, which keeps the bytes for each entry level as a map grows.
    #[inline]
    pub(super) fn shard(&self, hash: u64) -> &RwLock<Shard<K, V>> {
        const ONE: u64 = 1 << 16;
        // These 16 bits, read as a fraction, are ones that a shard's own table does not use.
        let x = (hash >> 32) % ONE;
        // x (x + 2) / 3 also runs from 0 to 1, and ends twice as steep as it starts.
        let index = x * (x + 2 * ONE) * SHARDS as u64 / (3 * ONE * ONE);
        &self.shards[index as usize].0
    }
}
