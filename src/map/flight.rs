//! A caller's seat on a flight, and the ways in which a flight ends. Tasks and threads share this.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use std::borrow::ToOwned;
use std::sync::Arc;

use super::listings::{Cell, Landing};
use super::shard::Shard;
use super::table::{Keep, Table};
use crate::diagnosis::trace::Outcome;
use crate::sys::RwLock;

pub(super) type Loaded<V, E> = Result<V, Arc<E>>;

/// The last seat to be dropped takes the flight out of the map.
pub(super) struct Seat<'a, K, V> {
    /// `None` once the flight is known to be out of the map.
    shard: Option<&'a RwLock<Shard<K, V>>>,
    hash: u64,
    pub(super) cell: Cell<V>,
}

pub(super) enum Found<'a, K, V> {
    Value(V),
    Seat(Seat<'a, K, V>),
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Table<K, V, S> {
    #[inline(always)]
    pub(super) fn value_or_seat<Q>(&self, key: &Q) -> Found<'_, K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let hash = self.hash(key);
        let shard = self.shard(hash);
        if self.keep == Keep::Value {
            if let Some(value) = shard.read(|shard| shard.values.get(hash, key).cloned()) {
                return Found::Value(value);
            }
        }
        board(shard, hash, key)
    }
}

#[inline(never)]
fn board<'a, K, V, Q>(shard: &'a RwLock<Shard<K, V>>, hash: u64, key: &Q) -> Found<'a, K, V>
where
    K: Borrow<Q>,
    V: Clone,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    shard.write(|locked| match locked.values.get(hash, key) {
        Some(value) => Found::Value(value.clone()),
        None => Found::Seat(Seat {
            shard: Some(shard),
            hash,
            cell: locked.flights.board(hash, key),
        }),
    })
}

impl<K: Hash, V: Clone> Seat<'_, K, V> {
    /// For the caller who has the claim. Takes the flight out of the map, and returns what to publish
    /// there if anyone else may be on it.
    pub(super) fn land<S: BuildHasher, E: Send + Sync + 'static>(
        &mut self,
        table: &Table<K, V, S>,
        result: &Loaded<V, E>,
    ) -> (Outcome, Option<Landing<V>>) {
        match result {
            Ok(value) => (Outcome::Succeeded, self.succeed(table, value)),
            Err(error) => (Outcome::Failed, Some(self.fail(error))),
        }
    }

    /// Stores the value, unless the flight was detached.
    fn succeed<S: BuildHasher>(&mut self, table: &Table<K, V, S>, value: &V) -> Option<Landing<V>> {
        let mut to_store = (table.keep == Keep::Value).then(|| value.clone());
        let mut is_alone = false;
        let _unused_key = table.shard(self.hash).write(|shard| {
            if to_store.is_some() {
                shard.values.make_room(table.rehash());
            }
            let listing = shard.flights.detach_flight(self.hash, &self.cell)?;
            is_alone = listing.callers == 1;
            if is_alone {
                shard.flights.keep_spare(listing.cell);
            }
            let Some(value) = to_store.take() else {
                return Some(listing.key);
            };
            shard.values.insert(self.hash, (listing.key, value));
            None
        });
        self.shard = None;
        (!is_alone).then(|| Landing::Value(value.clone()))
    }

    fn fail<E: Send + Sync + 'static>(&mut self, error: &Arc<E>) -> Landing<V> {
        if let Some(shard) = self.shard.take() {
            drop(shard.write(|shard| shard.flights.detach_flight(self.hash, &self.cell)));
        }
        Landing::Error(Arc::clone(error) as _)
    }

    /// No new attempt may start on a flight that has been detached. It would run beside one on the
    /// key's next flight, or ignore a value that has been inserted.
    pub(super) fn is_detached(&self) -> bool {
        let is_listed = |shard: &Shard<K, V>| shard.flights.is_listed(self.hash, &self.cell);
        !self.shard.is_some_and(|shard| shard.read(is_listed))
    }

    /// For a caller that has seen the flight end. `None` if it has to start again.
    pub(super) fn result<E: Send + Sync + 'static>(&mut self) -> Option<Loaded<V, E>> {
        self.shard = None;
        match self.cell.get_done() {
            Landing::Value(value) => Some(Ok(value.clone())),
            Landing::Error(error) => Arc::clone(error).downcast().ok().map(Err),
            Landing::Abandoned => None,
        }
    }
}

impl<K, V> Drop for Seat<'_, K, V> {
    fn drop(&mut self) {
        if let Some(shard) = self.shard {
            drop(shard.write(|shard| shard.flights.leave(self.hash, &self.cell)));
        }
    }
}
