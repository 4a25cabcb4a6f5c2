//! Joining a key's group, storing a load's result, and leaving: all that a caller does under the shard's lock.

use core::any::TypeId;
use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};

use super::awaited::{Awaits, CallerNumber};
use super::errors::{LoadError, NextErrorRef, SharedError};
use super::listings::{GroupAndValue, Joined, KeyAndListing, Listing, Loaded};
use super::shards::{HashAndShard, Keep, Shard, Shards};
use super::values::Removed;
use crate::attempt::{GroupRef, OwnedFuture};
use crate::sys::unwind::{self, FirstPanic};
use crate::sys::{Arc, RwLock};

pub(super) type ResumableLoad<V> = Box<OwnedFuture<Loaded<V>>>;

/// Counts one caller in a key's listing. The last to be dropped takes that out of the map.
pub(super) struct Membership<'a, K, V, S> {
    map: &'a Shards<K, V, S>,
    shard: &'a RwLock<Shard<K, V>>,
    hash: u64,
    number: CallerNumber,
    group_and_value: Arc<GroupAndValue<V>>,
    /// `None` unless the caller shares errors.
    next_error: Option<NextErrorRef>,
    part: Part,
}

/// The caller is one of the listing's loaders in the first two.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Waiting,
    /// Its own initializer has been polled.
    Loading,
    /// It has given its resumable load to the group. Should that panic, it has nothing to run in its turns.
    WithoutLoad {
        turns_passed: u32,
    },
    Drain,
    /// It has ended the group with a value, and so has nothing to leave.
    Succeeded,
}

/// How many turns a caller with nothing to run passes to the others, who may all be idle. That is as many
/// polls as a first offer lasts.
const TURNS_TO_PASS: u32 = 128;

/// What a call brings to its key.
#[derive(Clone, Copy)]
pub(super) struct Joining {
    pub(super) is_refresh: bool,
    /// Only a call that starts again may have given its load away.
    pub(super) has_load: bool,
    /// The type of error that it shares, if any.
    pub(super) error_type: Option<TypeId>,
}

/// The group is no longer the one that the key's callers join.
pub(super) struct Detached;

/// What a success has taken out of the map. A destructor may be slow or panic, so this is dropped only once
/// the other callers have the value.
pub(super) struct Stored<K, V> {
    /// Whether the group had no other caller, and can get none.
    pub(super) was_alone: bool,
    key: Option<K>,
    replaced: Option<Removed<K, V>>,
    listing: Option<Box<Listing<V>>>,
}

/// Joining.
impl<'a, K, V, S> Membership<'a, K, V, S> {
    /// Returns the key's value, unless this is for a refresh. Otherwise gives `joined` a membership under
    /// the lock, and tells it whether that is the group's only one.
    #[inline]
    pub(super) fn get_or_join<Q>(
        map: &'a Shards<K, V, S>,
        (hash, shard): HashAndShard<'a, K, V>,
        key: &Q,
        joining: Joining,
        joined: impl FnOnce(Self, bool),
    ) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        shard.write(|locked| {
            // A refresh looks at the value in its turn.
            if !joining.is_refresh {
                if let Some(value) = locked.values.get(hash, key) {
                    return Some(value.clone());
                }
            }
            let caller = locked.listings.join(hash, key, joining.error_type);
            caller.listing.may_have_value |= joining.is_refresh;
            let is_alone = caller.listing.callers == 1;
            let part = if joining.has_load {
                Part::Waiting
            } else {
                caller
                    .listing
                    .remove_loader(caller.number, caller.next_error.as_ref());
                Part::WithoutLoad { turns_passed: 0 }
            };
            joined(Self::new(map, shard, caller, part), is_alone);
            None
        })
    }

    pub(super) fn join_all_as_drain(map: &'a Shards<K, V, S>) -> Vec<Self> {
        let mut all = Vec::new();
        for shard in map.iter() {
            let joined = |drain: Joined<'_, V>| all.push(Self::new(map, shard, drain, Part::Drain));
            shard.write(|locked| locked.listings.join_as_drain(joined));
        }
        all
    }

    #[inline]
    fn new(
        map: &'a Shards<K, V, S>,
        shard: &'a RwLock<Shard<K, V>>,
        joined: Joined<'_, V>,
        part: Part,
    ) -> Self {
        Self {
            map,
            shard,
            hash: joined.listing.hash,
            number: joined.number,
            group_and_value: Arc::clone(&joined.listing.group_and_value),
            next_error: joined.next_error,
            part,
        }
    }

    fn change_listing<R>(&self, change: impl FnOnce(&mut Listing<V>) -> R) -> Result<R, Detached> {
        self.shard.write(|shard| {
            match shard
                .listings
                .find_mut(self.hash, self.group_and_value.id())
            {
                Some(listing) => Ok(change(listing)),
                None => Err(Detached),
            }
        })
    }
}

/// Waiting.
impl<K, V, S> Membership<'_, K, V, S> {
    pub(super) fn group(&self) -> &GroupRef<Loaded<V>> {
        &self.group_and_value.group
    }

    /// For a caller whose group is done.
    pub(super) fn value(&self) -> &V {
        self.group_and_value.value.get_done()
    }

    pub(super) fn next_error(&self) -> Option<&NextErrorRef> {
        self.next_error.as_ref()
    }

    /// The error that the caller is owed.
    #[inline]
    pub(super) fn error(&self) -> Option<&SharedError> {
        self.next_error.as_ref()?.slot.get()
    }

    /// For a drain. A group that is out of the map has stored its value, or never will.
    pub(super) fn awaits(&self) -> Awaits {
        self.shard.read(
            |shard| match shard.listings.find(self.hash, self.group_and_value.id()) {
                Some((_, listing)) => listing.drains.awaits(self.number, self.group()),
                None => Awaits::Nothing,
            },
        )
    }
}

/// The caller's turn.
impl<K, V, S> Membership<'_, K, V, S> {
    /// For a caller that has waited, and has just been given the claim.
    pub(super) fn begin_turn(&self) -> Result<(), Detached> {
        let has_drains = self.change_listing(|listing| {
            listing.drains.turn_begins(self.number);
            !listing.drains.is_empty()
        })?;
        if has_drains {
            // Diagnosis must hear if they now wait for this load.
            self.group_and_value.wake_drains();
        }
        Ok(())
    }

    /// The key's value, if it has one.
    pub(super) fn stored_value(&self) -> Result<Option<V>, Detached>
    where
        K: Eq,
        V: Clone,
    {
        self.shard.read(|shard| {
            let (key, _) = shard
                .listings
                .find(self.hash, self.group_and_value.id())
                .ok_or(Detached)?;
            Ok(shard.values.get(self.hash, key).cloned())
        })
    }

    pub(super) fn begin_own_load(&mut self) {
        self.part = Part::Loading;
    }

    pub(super) fn is_loading(&self) -> bool {
        self.part == Part::Loading
    }

    /// For a caller that has just given its load to the group.
    pub(super) fn stop_being_loader(&mut self) {
        self.part = Part::WithoutLoad { turns_passed: 0 };
        _ = self.change_listing(|listing| listing.remove_loader(self.number, self.next_error()));
    }

    /// For a caller that has nothing to run in its turn. Returns whether it should wait for the others.
    pub(super) fn rely_on_others(&mut self) -> bool {
        let Part::WithoutLoad { turns_passed } = &mut self.part else {
            unreachable!("it has given its load away");
        };
        *turns_passed += 1;
        let is_patient = *turns_passed <= TURNS_TO_PASS;
        match self.change_listing(|listing| !listing.loaders.is_empty()) {
            Ok(has_loaders) => has_loaders && is_patient,
            Err(Detached) => true,
        }
    }
}

/// The end of a load, for the caller that has the claim, or polls the future that has it.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// Gives the error to the callers that wait for one of its type. That must come before the claim is
    /// released, so that none of them starts a load.
    pub(super) fn share_error(&self, LoadError { error, goes_to }: LoadError) {
        _ = self.change_listing(|listing| listing.remove_all_loaders(&goes_to));
        goes_to.slot.fill(error);
    }

    /// Stores the value of the caller's own initializer. If it was alone, the group becomes the shard's
    /// spare, and its gate must be emptied.
    pub(super) fn store_own(&mut self, value: &V) -> Stored<K, V> {
        let stored = self.store(value, |shard, mut listing| {
            listing.loaders.remove(self.next_error());
            shard.listings.keep_as_spare(listing)
        });
        self.part = Part::Succeeded;
        stored
    }

    /// Ends a resumable load that has returned. Returns its value, if that is what it returned, having run
    /// `before_waking` once that is safely stored.
    pub(super) fn end_resumable(
        &mut self,
        mut load: ResumableLoad<V>,
        loaded: Loaded<V>,
        before_waking: impl FnOnce(),
    ) -> Option<V> {
        load.end_poll();
        match loaded {
            Ok(value) => {
                let stored = self.store(&value, |_, listing| Some(listing));
                self.part = Part::Succeeded;
                load.end_with_value();
                before_waking();
                unwind::both(|| drop(load), || drop(stored));
                Some(value)
            }
            Err(error) => {
                load.end_with_error();
                let share_and_release = |load| {
                    self.share_error(error);
                    drop(load);
                };
                unwind::both_on(load, |load| load.drop_future(), share_and_release);
                None
            }
        }
    }

    /// Takes the group out of the map and puts a clone of `value` in, unless the group was detached.
    /// Gives the other callers another, or else gives the listing to `when_alone`.
    #[inline]
    fn store(
        &self,
        value: &V,
        when_alone: impl FnOnce(&mut Shard<K, V>, Box<Listing<V>>) -> Option<Box<Listing<V>>>,
    ) -> Stored<K, V> {
        let mut clone = match self.map.keep {
            Keep::Value => Some(value.clone()),
            Keep::Nothing => None,
        };
        let mut stored = Stored {
            was_alone: false,
            key: None,
            replaced: None,
            listing: None,
        };
        self.shard.write(|shard| {
            let Some(entry) = shard.listings.entry(self.hash, self.group_and_value.id()) else {
                return;
            };
            // Before any other change, as `Hash` and `Eq` may panic.
            if clone.is_some() {
                shard.values.make_room(1, self.map.rehash());
            }
            let (key, listing) = entry.get();
            if listing.may_have_value {
                stored.replaced = shard.values.remove(self.hash, key);
            }
            let ((key, listing), _) = entry.remove();
            match clone.take() {
                Some(value) => shard.values.insert(self.hash, (key, value)),
                None => stored.key = Some(key),
            }
            stored.was_alone = listing.callers == 1;
            stored.listing = if stored.was_alone {
                when_alone(shard, listing)
            } else {
                Some(listing)
            };
        });
        if !stored.was_alone {
            let for_others = clone.unwrap_or_else(|| value.clone());
            self.group_and_value.value.fill(for_others);
        }
        stored
    }
}

/// Leaving.
impl<K, V, S> Membership<'_, K, V, S> {
    #[inline(never)]
    fn leave(&self) {
        // The last caller drops a resumable load while it is still counted, so that the key's next load
        // cannot overlap with that. Others may come and go meanwhile, and even start another.
        let mut panic = FirstPanic::new();
        loop {
            match self.shard.write(|shard| self.try_leave(shard)) {
                Leaving::MustDropLoad(load) => {
                    panic.catch(|| drop(load));
                    continue;
                }
                Leaving::OthersStay => {}
                Leaving::LastAwaited => panic.catch(|| self.group_and_value.wake_drains()),
                Leaving::Last(listing) => panic.catch(|| drop(listing)),
                // This caller's failure may have been the group's last.
                Leaving::WasDetached => {
                    panic.catch(|| self.group_and_value.wake_all_between_loads())
                }
            }
            break;
        }
        panic.resume();
    }

    fn try_leave(&self, shard: &mut Shard<K, V>) -> Leaving<K, V> {
        let Some(listing) = shard
            .listings
            .find_mut(self.hash, self.group_and_value.id())
        else {
            return Leaving::WasDetached;
        };
        if listing.callers == 1 {
            return match self.group().abort() {
                Some(load) => Leaving::MustDropLoad(load),
                None => Leaving::Last(shard.listings.detach(self.hash, self.group_and_value.id())),
            };
        }
        listing.callers -= 1;
        match self.part {
            Part::Waiting | Part::Loading => {
                if listing.remove_loader(self.number, self.next_error()) {
                    return Leaving::LastAwaited;
                }
            }
            Part::Drain => listing.drains.remove(self.number),
            Part::WithoutLoad { .. } | Part::Succeeded => {}
        }
        Leaving::OthersStay
    }
}

enum Leaving<K, V> {
    MustDropLoad(ResumableLoad<V>),
    OthersStay,
    /// Others stay, but a drain among them was waiting only for this caller.
    LastAwaited,
    Last(Option<KeyAndListing<K, V>>),
    WasDetached,
}

impl<K, V, S> Drop for Membership<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        // Only a group that is out of the map ever has a value.
        if self.part != Part::Succeeded && self.group_and_value.value.get().is_none() {
            self.leave();
        }
    }
}
