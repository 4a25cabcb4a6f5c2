//! The hasher and the shards, which are made on first use so that a map can be a static.

use core::hash::{BuildHasher, Hash};
use std::boxed::Box;

use super::shard::Shard;
use crate::gate::Slot;
use crate::sys::{IS_MODEL, Mutex, RwLock, const_fn};

const SHARDS: usize = if IS_MODEL { 1 } else { 32 };

/// What becomes of an attempt's value.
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
    #[inline]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        let hash = self.hasher.hash_one(key);
        // A model must take the same steps in every execution, whatever the hasher's random keys.
        if IS_MODEL { 0 } else { hash }
    }

    /// For a shard that has to move its entries.
    pub(super) fn rehash(&self) -> impl Fn(&K) -> u64
    where
        K: Hash,
    {
        |key| self.hash(key)
    }

    #[inline]
    pub(super) fn shard(&self, hash: u64) -> &RwLock<Shard<K, V>> {
        // A hasher may vary only some bits. The top of this product depends on all of them.
        let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        &self.shards[((mixed * SHARDS as u64) >> 32) as usize].0
    }
}
