//! One shard's stored values.
//!
//! All of this runs under the shard's lock. `Hash`, `Eq` and `Clone` may panic there, so each method
//! calls them before it changes anything, and hands back whatever has to be dropped.

use core::borrow::Borrow;
use core::cell::Cell;
use core::mem;
use std::vec::Vec;

use hashbrown::HashTable;

use crate::sys::{Arc, Backoff, prefetch};

/// A table that is down to this many entries is not worth shrinking.
const SMALL: usize = 14;

pub(super) struct Values<K, V> {
    plain: HashTable<(K, V)>,
    /// Entries that a predicate is looking at, outside the lock. They are still in the map.
    lent: HashTable<Loan<K, V>>,
}

/// An entry on the heap, whose address tells it from any later value of its key.
pub(super) struct Loan<K, V> {
    hash: u64,
    pub(super) entry: Arc<(K, V)>,
}

/// A loan's hash and address.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct LoanId(u64, usize);

/// An entry that has left the map, to be dropped outside the lock.
pub(super) enum Removed<K, V> {
    Plain(K, V),
    Lent(Loan<K, V>),
}

impl<K, V> Loan<K, V> {
    fn share(&self) -> Self {
        let entry = Arc::clone(&self.entry);
        Self { entry, ..*self }
    }

    fn id(&self) -> LoanId {
        LoanId(self.hash, Arc::as_ptr(&self.entry).addr())
    }

    /// For an entry that has left the map. Its key cannot be cloned, so this waits for a predicate
    /// that is looking at it. That may be on this very thread, so it gives up after about a second.
    pub(super) fn into_entry(self) -> Option<(K, V)> {
        let mut backoff = Backoff::default();
        for _ in (0..10_000).take_while(|_| Arc::strong_count(&self.entry) > 1) {
            backoff.pause();
        }
        Arc::try_unwrap(self.entry).ok()
    }
}

impl<K, V: Clone> Removed<K, V> {
    pub(super) fn into_value(self) -> V {
        match self {
            Self::Plain(_, value) => value,
            Self::Lent(loan) => match Arc::try_unwrap(loan.entry) {
                Ok((_, value)) => value,
                Err(still_lent) => still_lent.1.clone(),
            },
        }
    }
}

/// The capacity to shrink to, if a table has far more than it needs.
pub(super) fn shrunk_capacity<T>(table: &HashTable<T>) -> Option<usize> {
    (table.num_buckets() > 2 * SMALL.max(4 * table.len())).then(|| 2 * table.len())
}

impl<K, V> Default for Values<K, V> {
    fn default() -> Self {
        Self {
            plain: HashTable::new(),
            lent: HashTable::new(),
        }
    }
}

impl<K, V> Values<K, V> {
    pub(super) fn len(&self) -> usize {
        self.plain.len() + self.lent.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        let lent = self.lent.iter().map(|loan| &*loan.entry);
        self.plain.iter().chain(lent)
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (K, V)> {
        let lent = self.lent.into_iter().filter_map(Loan::into_entry);
        self.plain.into_iter().chain(lent)
    }

    #[inline]
    pub(super) fn get<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        // An entry lies in or near this bucket, which can be fetched while the table's tags are still
        // on their way. That gains 15 to 20% on the rows of hits among 100,000 keys.
        let home = hash as usize & (self.plain.num_buckets() - 1);
        self.plain.get_bucket(home).into_iter().for_each(prefetch);

        let is_key = |entry: &(K, V)| entry.0.borrow() == key;
        let find_lent = || Some(&*self.lent.find(hash, |loan| is_key(&loan.entry))?.entry);
        let (_, value) = self.plain.find(hash, is_key).or_else(find_lent)?;
        Some(value)
    }

    pub(super) fn remove<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Removed<K, V>>
    where
        K: Borrow<Q>,
    {
        let is_key = |entry: &(K, V)| entry.0.borrow() == key;
        if let Ok(found) = self.plain.find_entry(hash, is_key) {
            let ((key, value), _) = found.remove();
            return Some(Removed::Plain(key, value));
        }
        let found = self.lent.find_entry(hash, |loan| is_key(&loan.entry));
        Some(Removed::Lent(found.ok()?.remove().0))
    }

    /// `removed` is outside the lock, and so keeps what `matches` chose before any panic.
    pub(super) fn remove_matching(
        &mut self,
        mut matches: impl FnMut(&K, &V) -> bool,
        removed: &mut Vec<(K, V)>,
        removed_loans: &mut Vec<Loan<K, V>>,
    ) {
        removed.extend(self.plain.extract_if(|(key, value)| matches(key, value)));
        removed_loans.extend(
            self.lent
                .extract_if(|loan| matches(&loan.entry.0, &loan.entry.1)),
        );
    }

    /// The key must have no value, and [`Self::make_room`] must have been called.
    pub(super) fn insert(&mut self, hash: u64, entry: (K, V)) {
        self.plain.insert_unique(hash, entry, has_room);
    }

    /// Asks for more than the table's allocation can hold. Left to itself, it may rehash in place, and
    /// then drops the entries that it has not reached if `Hash` panics. A move loses nothing.
    #[inline]
    pub(super) fn make_room(&mut self, rehash: impl Fn(&K) -> u64) {
        if self.plain.len() == self.plain.capacity() {
            let too_many = self.plain.num_buckets() + 1 - self.plain.len();
            self.plain.reserve(too_many, |(key, _)| rehash(key));
        }
    }

    /// Call this before a removal, whose entry a panic here would otherwise drop under the lock.
    pub(super) fn shrink(&mut self, rehash: impl Fn(&K) -> u64) {
        if let Some(capacity) = shrunk_capacity(&self.plain) {
            self.plain.shrink_to(capacity, |(key, _)| rehash(key));
        }
    }
}

/// Lending. A loan that is never given back, as after a panic, just leaves its entry on the heap.
impl<K, V> Values<K, V> {
    pub(super) fn lend<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<Loan<K, V>>
    where
        K: Borrow<Q>,
    {
        let loan = match self.remove(hash, key)? {
            Removed::Lent(loan) => loan,
            Removed::Plain(key, value) => Loan {
                hash,
                entry: Arc::new((key, value)),
            },
        };
        let shared = loan.share();
        self.add_loan(loan);
        Some(shared)
    }

    pub(super) fn lend_all(&mut self, rehash: impl Fn(&K) -> u64) -> Vec<LoanId> {
        // Each key is hashed just before it is taken out.
        let last_hash = Cell::new(0);
        let hash_and_take = |(key, _): &mut (K, V)| {
            last_hash.set(rehash(key));
            true
        };
        for entry in self.plain.extract_if(hash_and_take) {
            let (hash, entry) = (last_hash.get(), Arc::new(entry));
            self.lent
                .insert_unique(hash, Loan { hash, entry }, |loan| loan.hash);
        }
        self.lent.iter().map(Loan::id).collect()
    }

    pub(super) fn share_lent(&self, id: LoanId) -> Option<Loan<K, V>> {
        self.lent
            .find(id.0, |loan| loan.id() == id)
            .map(Loan::share)
    }

    /// Removes the very entry that was lent, if it is still in the map.
    pub(super) fn remove_lent(&mut self, loan: &Loan<K, V>) -> Option<Removed<K, V>> {
        self.take_loan(loan).map(Removed::Lent)
    }

    /// Leaves `loan` in place if its entry has left the map, and so may have to be dropped.
    pub(super) fn give_back(&mut self, loan: &mut Option<Loan<K, V>>, rehash: impl Fn(&K) -> u64) {
        self.make_room(rehash);
        let Some(Loan { hash, entry }) = loan.as_ref().and_then(|loan| self.take_loan(loan)) else {
            return;
        };
        *loan = None;
        match Arc::try_unwrap(entry) {
            Ok(entry) => self.insert(hash, entry),
            Err(entry) => self.add_loan(Loan { hash, entry }),
        }
    }

    fn add_loan(&mut self, loan: Loan<K, V>) {
        self.lent.insert_unique(loan.hash, loan, |loan| loan.hash);
    }

    fn take_loan(&mut self, loan: &Loan<K, V>) -> Option<Loan<K, V>> {
        let found = self
            .lent
            .find_entry(loan.hash, |lent| lent.id() == loan.id());
        let (taken, _) = found.ok()?.remove();
        if self.lent.is_empty() {
            drop(mem::take(&mut self.lent));
        }
        Some(taken)
    }
}

fn has_room<T>(_: &T) -> u64 {
    unreachable!("a table that has room hashes nothing")
}
