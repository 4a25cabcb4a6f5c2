//! Joining a key's attempt, storing its value, and leaving it: all that a caller does under the lock.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::ops::Deref;
use core::panic::Location;
use core::pin::Pin;
use core::{iter, mem};

use super::OnceMap;
use super::errors::{CallError, SharedError};
use super::listings::{KeyAttempt, Listing, Loaded};
use super::shard::Shard;
use super::table::Keep;
use crate::attempt::Joined;
use crate::diagnosis::Site;
use crate::sys::{Arc, CallerKind, RwLock, unwind};

/// A caller of a key that has no value.
pub(super) type KeyCaller<'a, K, V, S> = Joined<Membership<'a, K, V, S>, SharedError>;

/// Counts one caller of an attempt. The last to be dropped takes the attempt out of the map.
pub(super) struct Membership<'a, K, V, S> {
    map: &'a OnceMap<K, V, S>,
    shard: &'a RwLock<Shard<K, V>>,
    hash: u64,
    attempt: Arc<KeyAttempt<V>>,
    /// Set once the attempt is the shard's spare, and so has nothing to leave.
    pub(super) is_spare: bool,
    /// Whether the caller's own initializer has been polled.
    pub(super) has_started: bool,
    /// How many turns the caller has had with nothing to run.
    turns_passed: u32,
}

/// How many turns such a caller leaves to the others, who may all be idle.
const TURNS_TO_PASS: u32 = 100_000;

impl<K, V, S> Deref for Membership<'_, K, V, S> {
    type Target = KeyAttempt<V>;

    fn deref(&self) -> &KeyAttempt<V> {
        &self.attempt
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Returns the key's value, or else sets `caller`, which must be empty. It is out of line so that
    /// it takes no stack while loads await each other.
    #[inline(never)]
    pub(super) fn get_or_join<'a, E: CallError<V>, Q: Hash + Eq + ToOwned<Owned = K> + ?Sized>(
        &'a self,
        key: &Q,
        mut caller: Pin<&mut Option<KeyCaller<'a, K, V, S>>>,
        location: &'static Location<'static>,
        kind: CallerKind,
    ) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (hash, shard) = self.locate(key);
        if self.keep == Keep::Value {
            if let Some(value) = shard.read(|shard| shard.values.get(hash, key).cloned()) {
                return Some(value);
            }
        }
        shard.write(|locked| {
            if let Some(value) = locked.values.get(hash, key) {
                return Some(value.clone());
            }
            let listing = locked.join(hash, key);
            let member = Membership {
                map: self,
                shard,
                hash,
                attempt: Arc::clone(&listing.attempt.0),
                is_spare: false,
                has_started: false,
                turns_passed: 0,
            };
            let site = Site::of::<V>(location);
            caller.set(Some(Joined::new(member, site, kind, E::IS_SHARED)));
            // A new attempt's first caller then has nothing to wait for or to check. This gains
            // a sixth on the benchmark "single flight, alone".
            if listing.callers == 1 {
                caller.as_pin_mut()?.project().caller.waiter().claim_alone();
            }
            None
        })
    }
}

/// For the caller who has the claim.
impl<K: Hash, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// Puts a clone of `value` in place of the attempt, unless that was detached, and one in the attempt,
    /// unless this caller is alone. Returns whether it is. The attempt then becomes the shard's spare, if
    /// it `stays_empty`.
    pub(super) fn store(&self, value: &V, stays_empty: bool) -> bool {
        let mut to_store = (self.map.keep == Keep::Value).then(|| value.clone());
        let mut is_alone = false;
        drop(self.shard.write(|shard| {
            (shard.values).make_room(to_store.iter().len(), self.map.rehash());
            let listing = shard.detach(self.hash, |it| it.has_attempt(self))?;
            let (mut key, mut attempt) = (Some(listing.key), Some(listing.attempt));
            is_alone = listing.callers == 1;
            if is_alone && stays_empty {
                mem::swap(&mut attempt, &mut shard.spare);
            }
            if let Some(value) = to_store.take() {
                shard.values.insert(self.hash, (key.take()?, value));
            }
            Some((attempt, key))
        }));
        if !is_alone {
            self.value.fill(to_store.unwrap_or_else(|| value.clone()));
        }
        is_alone
    }

    /// The end of a resumable load completes its gate, so that cannot be used again.
    pub(super) fn store_loaded(&self, loaded: Loaded<V>) -> Loaded<V> {
        loaded.inspect(|value| _ = self.store(value, false))
    }

    pub(super) fn is_detached(&self) -> bool {
        let is_own = |listing: &Listing<K, V>| listing.has_attempt(self);
        (self.shard).read(|shard| shard.attempts.find(self.hash, is_own).is_none())
    }

    /// Counts this caller as one that has nothing to run. Returns whether it should wait for the others.
    pub(super) fn rely_on_others(&mut self) -> bool {
        self.turns_passed += 1;
        self.shard.write(|shard| {
            let listing = shard
                .attempts
                .find_mut(self.hash, |it| it.has_attempt(self));
            listing.is_none_or(|listing| {
                listing.without_load += usize::from(self.turns_passed == 1);
                listing.without_load < listing.callers && self.turns_passed < TURNS_TO_PASS
            })
        })
    }
}

impl<K, V, S> Drop for Membership<'_, K, V, S> {
    fn drop(&mut self) {
        // Only a detached attempt ever has a value.
        if self.is_spare || self.value.get().is_some() {
            return;
        }
        let is_own = |listing: &Listing<K, V>| listing.has_attempt(self);
        let (mut listing, mut is_detached) = (None, false);
        // The last caller drops a resumable load while it is still counted, so that the key's next
        // load cannot overlap with that. Others may come and go meanwhile.
        let mut take_load_or_leave = |shard: &mut Shard<K, V>| {
            match shard.attempts.find_mut(self.hash, is_own) {
                None => is_detached = true,
                Some(listing @ Listing { callers: 2.., .. }) => {
                    listing.callers -= 1;
                    listing.without_load -= usize::from(self.turns_passed > 0);
                }
                Some(_) => match self.abort() {
                    None => listing = shard.detach(self.hash, is_own),
                    load => return load,
                },
            }
            None
        };
        let loads = iter::from_fn(|| self.shard.write(&mut take_load_or_leave));
        unwind::for_each(loads, drop);
        if is_detached {
            // This caller's failure may have been the last. See `Listed`.
            self.wake_callers();
        }
    }
}
