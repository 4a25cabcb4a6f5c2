//! Joining a key's attempt, storing its value, and leaving it: all that a caller does under the lock.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::{iter, mem};
use std::borrow::ToOwned;

use super::listings::{KeyAttempt, Listing};
use super::shard::Shard;
use super::table::{Keep, Table};
use crate::attempt::Claim;
use crate::sys::{Arc, RwLock, unwind};

/// Counts one caller of an attempt. The last to be dropped takes the attempt out of the map.
pub(super) struct Membership<'a, K, V> {
    shard: &'a RwLock<Shard<K, V>>,
    hash: u64,
    /// Set once the attempt is the shard's spare, and so has nothing to leave.
    is_spare: bool,
    has_load: bool,
    pub(super) attempt: Arc<KeyAttempt<V>>,
}

pub(super) enum Found<'a, K, V> {
    Value(V),
    Attempt(Membership<'a, K, V>),
}

/// Whether an attempt that has succeeded had other callers.
#[derive(PartialEq)]
pub(super) enum Company {
    Alone,
    Others,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Table<K, V, S> {
    #[inline]
    pub(super) fn value_or_attempt<Q>(&self, key: &Q) -> Found<'_, K, V>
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
        join(shard, hash, key)
    }
}

#[inline(never)]
fn join<'a, K, V, Q>(shard: &'a RwLock<Shard<K, V>>, hash: u64, key: &Q) -> Found<'a, K, V>
where
    K: Borrow<Q>,
    V: Clone,
    Q: Eq + ToOwned<Owned = K> + ?Sized,
{
    shard.write(|locked| match locked.values.get(hash, key) {
        Some(value) => Found::Value(value.clone()),
        None => Found::Attempt(Membership {
            shard,
            hash,
            is_spare: false,
            has_load: true,
            attempt: locked.attempts.join(hash, key),
        }),
    })
}

impl<K: Hash, V: Clone> Membership<'_, K, V> {
    /// For the caller who has the claim. Puts the value in the map, unless the attempt was detached,
    /// and in the attempt, unless it has no other caller.
    pub(super) fn store<S: BuildHasher>(&self, table: &Table<K, V, S>, value: &V) -> Company {
        let mut to_store = (table.keep == Keep::Value).then(|| value.clone());
        let mut company = Company::Others;
        let to_drop = self.shard.write(|shard| {
            if to_store.is_some() {
                shard.values.make_room(table.rehash());
            }
            let listing = shard.attempts.detach(self.hash, &self.attempt)?;
            let mut unused = Some(listing.attempt);
            if listing.callers == 1 {
                company = Company::Alone;
                mem::swap(&mut unused, &mut shard.attempts.spare);
            }
            let Some(value) = to_store.take() else {
                return Some((unused, Some(listing.key)));
            };
            shard.values.insert(self.hash, (listing.key, value));
            Some((unused, None))
        });
        drop(to_drop);
        if company == Company::Others {
            (self.attempt.value).fill(to_store.unwrap_or_else(|| value.clone()));
        }
        company
    }
}

impl<K, V> Membership<'_, K, V> {
    /// Ends an attempt whose value has been stored. Its gate stays empty if it can be used again.
    pub(super) fn conclude(&mut self, company: Company, claim: Claim) {
        self.is_spare = company == Company::Alone;
        if !self.is_spare {
            claim.complete();
        }
    }

    pub(super) fn is_detached(&self) -> bool {
        self.shard
            .read(|shard| shard.attempts.is_detached(self.hash, &self.attempt))
    }

    /// Counts this caller as one that has nothing to run. Returns whether any other may have something.
    pub(super) fn rely_on_others(&mut self) -> bool {
        self.shard.write(|shard| {
            let listing = shard.attempts.get_mut(self.hash, &self.attempt);
            listing.is_none_or(|listing| {
                listing.without_load += usize::from(mem::take(&mut self.has_load));
                listing.without_load < listing.callers
            })
        })
    }
}

impl<K, V> Drop for Membership<'_, K, V> {
    fn drop(&mut self) {
        // Only a detached attempt is ever done.
        if self.is_spare || self.attempt.is_done() {
            return;
        }
        let (hash, attempt) = (self.hash, &*self.attempt);
        let (mut listing, mut is_detached) = (None, false);
        // The last caller drops a resumable load while it is still counted, so that the key's next
        // load cannot overlap with that. Others may come and go meanwhile.
        let mut take_load_or_leave = |shard: &mut Shard<K, V>| {
            match shard.attempts.get_mut(hash, attempt) {
                None => is_detached = true,
                Some(listing @ Listing { callers: 2.., .. }) => {
                    listing.callers -= 1;
                    listing.without_load -= usize::from(!self.has_load);
                }
                Some(_) => match attempt.abort() {
                    None => listing = shard.attempts.detach(hash, attempt),
                    load => return load,
                },
            }
            None
        };
        unwind::for_each(
            iter::from_fn(|| self.shard.write(&mut take_load_or_leave)),
            drop,
        );
        if is_detached {
            // This caller's failure may have been the last. See `Listed`.
            attempt.wake_callers();
        }
    }
}
