//! The flights of one shard that new callers will join.
//!
//! Most flights have one caller and meet no other flight. Those use no table, and can reuse one cell.

use core::any::Any;
use core::borrow::Borrow;
use std::borrow::ToOwned;

use hashbrown::HashTable;

use super::values::shrunk_capacity;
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

/// How new callers find a flight by its key. Removing this detaches the flight.
pub(super) struct Listing<K, V> {
    hash: u64,
    pub(super) key: K,
    pub(super) cell: Cell<V>,
    pub(super) callers: usize,
}

pub(super) struct Listings<K, V> {
    /// A flight goes here if the place is vacant, and otherwise into `others`.
    inline: Option<Listing<K, V>>,
    others: HashTable<Listing<K, V>>,
    /// A cell that nothing was published in, for the next flight.
    spare: Option<Cell<V>>,
}

impl<K, V> Default for Listings<K, V> {
    fn default() -> Self {
        Self {
            inline: None,
            others: HashTable::new(),
            spare: None,
        }
    }
}

impl<K, V> Listings<K, V> {
    /// Counts a caller into the flight of a key that has no value, which it may be the first of.
    #[inline]
    pub(super) fn board<Q>(&mut self, hash: u64, key: &Q) -> Cell<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(listing) = self.find_mut(hash, is_key(hash, key)) {
            listing.callers += 1;
            return Arc::clone(&listing.cell);
        }
        let key = key.to_owned();
        let cell = self.take_spare().unwrap_or_else(|| Arc::new(Slot::new()));
        let listing = Listing {
            hash,
            key,
            cell: Arc::clone(&cell),
            callers: 1,
        };
        match self.inline {
            None => self.inline = Some(listing),
            Some(_) => _ = self.others.insert_unique(hash, listing, |it| it.hash),
        }
        cell
    }

    /// Counts a caller out. The last one gets the listing, to drop outside the lock.
    pub(super) fn leave(&mut self, hash: u64, cell: &Cell<V>) -> Option<Listing<K, V>> {
        let listing = self.find_mut(hash, is_flight(cell))?;
        listing.callers -= 1;
        if listing.callers > 0 {
            return None;
        }
        self.detach_flight(hash, cell)
    }

    pub(super) fn is_listed(&self, hash: u64, cell: &Cell<V>) -> bool {
        self.inline.as_ref().is_some_and(is_flight(cell))
            || self.others.find(hash, is_flight(cell)).is_some()
    }

    pub(super) fn detach_flight(&mut self, hash: u64, cell: &Cell<V>) -> Option<Listing<K, V>> {
        self.detach(hash, is_flight(cell))
    }

    pub(super) fn detach_key<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Listing<K, V>>
    where
        K: Borrow<Q>,
    {
        self.detach(hash, is_key(hash, key))
    }

    /// The flight must be detached and must publish nothing: the next key would get its result.
    pub(super) fn keep_spare(&mut self, cell: Cell<V>) {
        self.spare = Some(cell);
    }

    /// Only if nobody else holds it: its last caller may still have the claim, and be running a
    /// destructor that loads another key.
    fn take_spare(&mut self) -> Option<Cell<V>> {
        self.spare.take_if(|cell| Arc::get_mut(cell).is_some())
    }

    #[inline]
    fn find_mut(
        &mut self,
        hash: u64,
        is_wanted: impl Fn(&Listing<K, V>) -> bool,
    ) -> Option<&mut Listing<K, V>> {
        match &mut self.inline {
            Some(listing) if is_wanted(listing) => Some(listing),
            _ if self.others.is_empty() => None,
            _ => self.others.find_mut(hash, is_wanted),
        }
    }

    #[inline(always)]
    fn detach(
        &mut self,
        hash: u64,
        is_wanted: impl Fn(&Listing<K, V>) -> bool,
    ) -> Option<Listing<K, V>> {
        if let Some(listing) = self.inline.take_if(|listing| is_wanted(listing)) {
            return Some(listing);
        }
        let (listing, _) = self.others.find_entry(hash, is_wanted).ok()?.remove();
        if let Some(capacity) = shrunk_capacity(&self.others) {
            self.others.shrink_to(capacity, |listing| listing.hash);
        }
        Some(listing)
    }
}

fn is_key<K, V, Q>(hash: u64, key: &Q) -> impl Fn(&Listing<K, V>) -> bool
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    move |listing| listing.hash == hash && listing.key.borrow() == key
}

fn is_flight<K, V>(cell: &Cell<V>) -> impl Fn(&Listing<K, V>) -> bool {
    |listing| Arc::ptr_eq(&listing.cell, cell)
}
