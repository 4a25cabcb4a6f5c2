//! One shard's stored values.
//!
//! All of this runs under the shard's lock. `Hash`, `Eq` and `Clone` may panic there, so each method
//! calls them before it changes anything, and hands back whatever has to be dropped.

use core::cell::Cell;
use core::mem;

use hashbrown::{Equivalent, HashTable};

use super::lent::Lent;
use crate::diagnosis::Site;
use crate::sys::{Arc, prefetch};

/// A table that is down to this many entries is not worth shrinking.
const SMALL: usize = 14;

pub(super) struct Values<K, V> {
    plain: HashTable<(K, V)>,
    /// Entries that a predicate is to look at, outside the lock. They are still in the map.
    lent: HashTable<Loan<K, V>>,
}

/// An entry on the heap, whose address tells it from any later value of its key.
pub(super) struct Loan<K, V> {
    hash: u64,
    lent: Arc<Lent<K, V>>,
}

/// A loan's hash and address.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct LoanId(u64, usize);

impl<K, V> Loan<K, V> {
    fn share(&self) -> Self {
        let lent = Arc::clone(&self.lent);
        Self { lent, ..*self }
    }

    pub(super) fn id(&self) -> LoanId {
        LoanId(self.hash, Arc::as_ptr(&self.lent).addr())
    }

    pub(super) fn entry(&self) -> &(K, V) {
        self.lent.entry()
    }

    /// For the map's own reference. Another can only be made under the shard's lock.
    fn is_shown(&self) -> bool {
        Arc::strong_count(&self.lent) > 1
    }
}

/// An entry that has left the map, to be dropped outside the lock.
pub(super) enum Removed<K, V> {
    Plain((K, V)),
    Lent(Arc<Lent<K, V>>),
}

impl<K, V> Removed<K, V> {
    /// This may have to wait, or give up: see [`Lent::take`].
    pub(super) fn into_entry(self, site: Site) -> Option<(K, V)> {
        match self {
            Self::Plain(entry) => Some(entry),
            Self::Lent(lent) => Lent::take(lent, site),
        }
    }
}

impl<K, V: Clone> Removed<K, V> {
    pub(super) fn into_value(self) -> V {
        match self {
            Self::Plain((_, value)) => value,
            Self::Lent(lent) => match Lent::try_take(lent) {
                Ok((_, value)) => value,
                Err(lent) => lent.entry().1.clone(),
            },
        }
    }
}

/// Shrinks a table that has far more room than it needs.
#[inline]
pub(super) fn shrink<T>(table: &mut HashTable<T>, rehash: impl Fn(&T) -> u64) {
    if table.num_buckets() > 2 * SMALL.max(4 * table.len()) {
        table.shrink_to(2 * table.len(), rehash);
    }
}

impl<K, V> Values<K, V> {
    pub(super) fn new() -> Self {
        let (plain, lent) = (HashTable::new(), HashTable::new());
        Self { plain, lent }
    }

    pub(super) fn len(&self) -> usize {
        self.plain.len() + self.lent.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let entries = self.plain.iter().chain(self.lent.iter().map(Loan::entry));
        entries.map(|(key, value)| (key, value))
    }

    /// Inlining this gains a tenth on the benchmark "map hit, String, 1 thread".
    #[inline(always)]
    pub(super) fn get<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<&V> {
        // An entry lies in or near this bucket, which can be fetched while the table's tags are still
        // on their way. That gains 15 to 20% on the benchmarks of hits among 100,000 keys.
        let home = hash as usize & (self.plain.num_buckets() - 1);
        if let Some(entry) = self.plain.get_bucket(home) {
            prefetch(entry);
        }

        let has_key = |entry: &(K, V)| key.equivalent(&entry.0);
        let (_, value) = match self.plain.find(hash, has_key) {
            Some(entry) => entry,
            None => self.lent.find(hash, |loan| has_key(loan.entry()))?.entry(),
        };
        Some(value)
    }

    pub(super) fn remove<Q>(&mut self, hash: u64, key: &Q) -> Option<Removed<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let has_key = |entry: &(K, V)| key.equivalent(&entry.0);
        match self.plain.find_entry(hash, has_key) {
            Ok(found) => Some(Removed::Plain(found.remove().0)),
            Err(_) => self.remove_loan(hash, |loan| has_key(loan.entry())),
        }
    }

    /// `removed` is outside the lock, and so keeps what `matches` chose before any panic.
    pub(super) fn remove_matching(
        &mut self,
        mut matches: impl FnMut(&(K, V)) -> bool,
        removed: &mut Vec<Removed<K, V>>,
    ) {
        for entry in self.plain.extract_if(|entry| matches(entry)) {
            removed.push(Removed::Plain(entry));
        }
        for loan in self.lent.extract_if(|loan| matches(loan.entry())) {
            removed.push(Removed::Lent(loan.lent));
        }
    }

    /// The key must have no value, and [`Self::make_room`] must have been called.
    pub(super) fn insert(&mut self, hash: u64, entry: (K, V)) {
        let rehash = |_: &_| unreachable!("a table that has room hashes nothing");
        self.plain.insert_unique(hash, entry, rehash);
    }

    /// Asks for more than the table's allocation can hold. Left to itself, it may rehash in place, and
    /// then drops the entries that it has not reached if `Hash` panics. A move loses nothing.
    pub(super) fn make_room(&mut self, entries: usize, rehash: impl Fn(&K) -> u64) {
        if self.plain.len() + entries > self.plain.capacity() {
            let too_many = entries.max(self.plain.num_buckets() + 1 - self.plain.len());
            self.plain.reserve(too_many, |(key, _)| rehash(key));
        }
    }

    /// Call this before a removal, whose entry a panic here would otherwise drop under the lock.
    pub(super) fn shrink(&mut self, rehash: impl Fn(&K) -> u64) {
        shrink(&mut self.plain, |(key, _)| rehash(key));
    }
}

/// Lending.
impl<K, V> Values<K, V> {
    pub(super) fn lend<Q>(&mut self, hash: u64, key: &Q) -> Option<Loan<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let lent = match self.remove(hash, key)? {
            Removed::Plain(entry) => Lent::new(entry),
            Removed::Lent(lent) => lent,
        };
        let loan = Loan { hash, lent };
        let inserted = self.lent.insert_unique(hash, loan, |loan| loan.hash);
        Some(inserted.get().share())
    }

    pub(super) fn lend_all(&mut self, rehash: impl Fn(&K) -> u64) -> Vec<LoanId> {
        // Each key is hashed just before it is taken out, so that a panic there loses no entry.
        let last_hash = Cell::new(0);
        let hash_and_take = |(key, _): &mut (K, V)| {
            last_hash.set(rehash(key));
            true
        };
        for entry in self.plain.extract_if(hash_and_take) {
            let (hash, lent) = (last_hash.get(), Lent::new(entry));
            let loan = Loan { hash, lent };
            self.lent.insert_unique(hash, loan, |loan| loan.hash);
        }
        self.lent.iter().map(Loan::id).collect()
    }

    pub(super) fn share_lent(&self, id: LoanId) -> Option<Loan<K, V>> {
        let loan = self.lent.find(id.0, |loan| loan.id() == id)?;
        Some(loan.share())
    }

    pub(super) fn remove_lent(&mut self, id: LoanId) -> Option<Removed<K, V>> {
        self.remove_loan(id.0, |loan| loan.id() == id)
    }

    /// Whether a predicate is looking at an entry.
    pub(super) fn has_shown(&self) -> bool {
        self.lent.iter().any(Loan::is_shown)
    }

    /// Takes all the entries but those that a predicate is looking at.
    pub(super) fn take_unless_shown(&mut self) -> Self {
        let mut taken = mem::replace(self, Self::new());
        for loan in taken.lent.extract_if(|loan| loan.is_shown()) {
            self.lent.insert_unique(loan.hash, loan, |loan| loan.hash);
        }
        taken
    }

    /// No predicate may be looking at an entry.
    pub(super) fn take_back_lent(&mut self, rehash: impl Fn(&K) -> u64) {
        self.make_room(self.lent.len(), rehash);
        for Loan { hash, lent } in mem::take(&mut self.lent) {
            let Ok(entry) = Lent::try_take(lent) else {
                unreachable!("only a lender shares an entry");
            };
            self.insert(hash, entry);
        }
    }

    fn remove_loan(
        &mut self,
        hash: u64,
        is_wanted: impl Fn(&Loan<K, V>) -> bool,
    ) -> Option<Removed<K, V>> {
        let (loan, _) = self.lent.find_entry(hash, is_wanted).ok()?.remove();
        Some(Removed::Lent(loan.lent))
    }
}
