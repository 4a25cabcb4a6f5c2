//! One shard's stored values.
//!
//! All of this runs under the shard's lock. `Hash`, `Eq` and `Clone` may panic there, so each method
//! calls them before it changes anything, and hands back whatever has to be dropped.

use core::cell::Cell;
use core::mem;

use hashbrown::{Equivalent, HashTable};

use crate::sys::{Arc, Backoff, prefetch};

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
    pub(super) entry: Arc<(K, V)>,
}

/// A loan's hash and address.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct LoanId(u64, usize);

impl<K, V> Loan<K, V> {
    fn share(&self) -> Self {
        let entry = Arc::clone(&self.entry);
        Self { entry, ..*self }
    }

    pub(super) fn id(&self) -> LoanId {
        LoanId(self.hash, Arc::as_ptr(&self.entry).addr())
    }
}

/// An entry that has left the map, to be dropped outside the lock.
pub(super) enum Removed<K, V> {
    Plain((K, V)),
    Lent(Arc<(K, V)>),
}

impl<K, V> Removed<K, V> {
    /// A key cannot be cloned, so this waits for a predicate that is looking at the entry. That may be
    /// on this very thread, so it gives up after about a second.
    pub(super) fn into_entry(self) -> Option<(K, V)> {
        let entry = match self {
            Self::Plain(entry) => return Some(entry),
            Self::Lent(entry) => entry,
        };
        let mut backoff = Backoff::default();
        for _ in (0..10_000).take_while(|_| Arc::strong_count(&entry) > 1) {
            backoff.pause();
        }
        Arc::try_unwrap(entry).ok()
    }
}

impl<K, V: Clone> Removed<K, V> {
    pub(super) fn into_value(self) -> V {
        match self {
            Self::Plain((_, value)) => value,
            Self::Lent(entry) => Arc::try_unwrap(entry).map_or_else(|it| it.1.clone(), |it| it.1),
        }
    }
}

/// Shrinks a table that has far more room than it needs.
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
        let lent = self.lent.iter().map(|loan| &*loan.entry);
        self.plain.iter().chain(lent).map(|it| (&it.0, &it.1))
    }

    /// Inlining this gains a tenth on the benchmark "map hit, String, 1 thread".
    #[inline(always)]
    pub(super) fn get<Q: Equivalent<K> + ?Sized>(&self, hash: u64, key: &Q) -> Option<&V> {
        // An entry lies in or near this bucket, which can be fetched while the table's tags are still
        // on their way. That gains 15 to 20% on the benchmarks of hits among 100,000 keys.
        let home = hash as usize & (self.plain.num_buckets() - 1);
        self.plain.get_bucket(home).into_iter().for_each(prefetch);

        let is_key = |entry: &(K, V)| key.equivalent(&entry.0);
        let find_lent = || Some(&*self.lent.find(hash, |loan| is_key(&loan.entry))?.entry);
        Some(&self.plain.find(hash, is_key).or_else(find_lent)?.1)
    }

    pub(super) fn remove<Q>(&mut self, hash: u64, key: &Q) -> Option<Removed<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.plain.find_entry(hash, |it| key.equivalent(&it.0)) {
            Ok(found) => Some(Removed::Plain(found.remove().0)),
            Err(_) => self.remove_loan(hash, |loan| key.equivalent(&loan.entry.0)),
        }
    }

    /// `removed` is outside the lock, and so keeps what `matches` chose before any panic.
    pub(super) fn remove_matching(
        &mut self,
        mut matches: impl FnMut(&(K, V)) -> bool,
        removed: &mut Vec<Removed<K, V>>,
    ) {
        removed.extend(self.plain.extract_if(|it| matches(it)).map(Removed::Plain));
        let loans = self.lent.extract_if(|loan| matches(&loan.entry));
        removed.extend(loans.map(|loan| Removed::Lent(loan.entry)));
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
    /// Lends an entry that has just been removed, and so puts it back.
    pub(super) fn lend(&mut self, hash: u64, removed: Removed<K, V>) -> Loan<K, V> {
        let entry = match removed {
            Removed::Plain(entry) => Arc::new(entry),
            Removed::Lent(entry) => entry,
        };
        let lent = (self.lent).insert_unique(hash, Loan { hash, entry }, |it| it.hash);
        lent.get().share()
    }

    pub(super) fn lend_all(&mut self, rehash: impl Fn(&K) -> u64) -> std::vec::IntoIter<LoanId> {
        // Each key is hashed just before it is taken out.
        let last_hash = Cell::new(0);
        let hash_and_take = |(key, _): &mut (K, V)| {
            last_hash.set(rehash(key));
            true
        };
        for entry in self.plain.extract_if(hash_and_take) {
            let (hash, entry) = (last_hash.get(), Arc::new(entry));
            (self.lent).insert_unique(hash, Loan { hash, entry }, |it| it.hash);
        }
        Vec::from_iter(self.lent.iter().map(Loan::id)).into_iter()
    }

    pub(super) fn share_lent(&self, id: LoanId) -> Option<Loan<K, V>> {
        self.lent.find(id.0, |it| it.id() == id).map(Loan::share)
    }

    pub(super) fn remove_lent(&mut self, id: LoanId) -> Option<Removed<K, V>> {
        self.remove_loan(id.0, |loan| loan.id() == id)
    }

    /// No predicate may be looking at an entry.
    pub(super) fn take_back_lent(&mut self, rehash: impl Fn(&K) -> u64) {
        self.make_room(self.lent.len(), rehash);
        for Loan { hash, entry } in mem::take(&mut self.lent) {
            let entry = Arc::try_unwrap(entry).ok();
            self.insert(hash, entry.expect("only a lender shares an entry"));
        }
    }

    fn remove_loan(
        &mut self,
        hash: u64,
        is_it: impl Fn(&Loan<K, V>) -> bool,
    ) -> Option<Removed<K, V>> {
        let (loan, _) = self.lent.find_entry(hash, is_it).ok()?.remove();
        Some(Removed::Lent(loan.entry))
    }
}
