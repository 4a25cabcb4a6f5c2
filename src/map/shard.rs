//! What one lock guards: the values and the flights of some of the keys. A key never has both.

use core::any::Any;
use core::borrow::Borrow;
use std::borrow::ToOwned;

use hashbrown::HashTable;

use super::values::{Values, shrunk_capacity};
use crate::gate::Slot;
use crate::sys::Arc;

/// How a flight ends, for those who waited. A panic or a cancellation does not end it.
pub(super) enum Landing<V> {
    Value(V),
    Error(std::sync::Arc<dyn Any + Send + Sync>),
    /// It was detached, and its attempt failed. Its callers start again from the map.
    Abandoned,
}

pub(super) type Cell<V> = Arc<Slot<Landing<V>>>;

/// A flight that new callers of its key will join. Removing this detaches the flight.
pub(super) struct Listing<K, V> {
    hash: u64,
    pub(super) key: K,
    cell: Cell<V>,
    pub(super) callers: usize,
}

pub(super) struct Shard<K, V> {
    pub(super) values: Values<K, V>,
    flights: HashTable<Listing<K, V>>,
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self {
            values: Values::default(),
            flights: HashTable::new(),
        }
    }
}

impl<K, V> Shard<K, V> {
    /// Counts a caller into the flight of a key that has no value, which it may be the first of.
    pub(super) fn board<Q>(&mut self, hash: u64, key: &Q) -> Cell<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let is_key = |listing: &Listing<K, V>| listing.key.borrow() == key;
        let entry = self.flights.entry(hash, is_key, |listing| listing.hash);
        let new = || Listing {
            hash,
            key: key.to_owned(),
            cell: Arc::new(Slot::new()),
            callers: 0,
        };
        let listing = entry.or_insert_with(new).into_mut();
        listing.callers += 1;
        Arc::clone(&listing.cell)
    }

    /// Counts a caller out. The last one gets the listing, to drop outside the lock.
    pub(super) fn leave(&mut self, hash: u64, cell: &Cell<V>) -> Option<Listing<K, V>> {
        let listing = self.flights.find_mut(hash, is_flight(cell))?;
        listing.callers -= 1;
        if listing.callers > 0 {
            return None;
        }
        self.detach_flight(hash, cell)
    }

    pub(super) fn is_listed(&self, hash: u64, cell: &Cell<V>) -> bool {
        self.flights.find(hash, is_flight(cell)).is_some()
    }

    pub(super) fn detach_flight(&mut self, hash: u64, cell: &Cell<V>) -> Option<Listing<K, V>> {
        self.detach(hash, is_flight(cell))
    }

    pub(super) fn detach_key<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Listing<K, V>>
    where
        K: Borrow<Q>,
    {
        self.detach(hash, |listing| listing.key.borrow() == key)
    }

    fn detach(
        &mut self,
        hash: u64,
        is_wanted: impl FnMut(&Listing<K, V>) -> bool,
    ) -> Option<Listing<K, V>> {
        let (listing, _) = self.flights.find_entry(hash, is_wanted).ok()?.remove();
        if let Some(capacity) = shrunk_capacity(&self.flights) {
            self.flights.shrink_to(capacity, |listing| listing.hash);
        }
        Some(listing)
    }
}

fn is_flight<K, V>(cell: &Cell<V>) -> impl Fn(&Listing<K, V>) -> bool {
    |listing| Arc::ptr_eq(&listing.cell, cell)
}
