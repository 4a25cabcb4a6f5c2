//! Joining a key's group, storing its value, and leaving it: all that a caller does under the shard's lock.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::pin::Pin;

use super::OnceMap;
use super::awaited::{Awaits, CallerNumber};
use super::listings::{KeyGroup, Listed, Listing, Loaded};
use super::shard::Shard;
use super::shards::{HashAndShard, Keep};
use super::values::Removed;
use crate::attempt::{Member, OwnedFuture, Part};
use crate::diagnosis::Site;
use crate::sys::unwind::FirstPanic;
use crate::sys::{Arc, CallerKind, RwLock};

pin_project_lite::pin_project! {
    /// A caller that waits for a key's load, or runs it.
    pub(super) struct KeyCaller<'a, K, V, S> {
        // Dropped in this order, so that the last caller leaves a group that has no members.
        #[pin]
        pub(super) member: Member<Loaded<V>>,
        pub(super) membership: Membership<'a, K, V, S>,
    }
}

/// Counts one caller of a group. The last to be dropped takes the group out of the map.
pub(super) struct Membership<'a, K, V, S> {
    map: &'a OnceMap<K, V, S>,
    shard: &'a RwLock<Shard<K, V>>,
    hash: u64,
    number: CallerNumber,
    pub(super) shared: Arc<KeyGroup<V>>,
    pub(super) progress: Progress,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Waiting,
    /// Its own initializer has been polled.
    Running,
    /// It has nothing to run, and has passed this many turns on.
    WithoutLoad(u32),
    /// It is a drain, which has nothing to run and takes no turn.
    Draining,
    /// It has ended the group with a value, and so has nothing to leave.
    Succeeded,
}

/// How many turns a caller with nothing to run leaves to the others, who may all be idle. That is as many
/// polls as a first offer lasts.
const TURNS_TO_PASS: u32 = 128;

/// How a call joins a group.
#[derive(Clone, Copy)]
pub(super) struct Joining {
    pub(super) site: Site,
    pub(super) kind: CallerKind,
    pub(super) part: Part,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// The first step of a call, which is all of a hit.
    #[inline]
    pub(super) fn look_up<Q>(&self, key: &Q) -> (HashAndShard<'_, K, V>, Option<V>)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, shard) = self.locate(key);
        let value = match self.keep {
            Keep::Value => shard.read(|shard| shard.values.get(hash, key).cloned()),
            Keep::Nothing => None,
        };
        ((hash, shard), value)
    }

    /// Returns the key's value, or else sets `caller`, which must be empty.
    #[inline(never)]
    pub(super) fn get_or_join<'a, Q>(
        &'a self,
        (hash, shard): HashAndShard<'a, K, V>,
        key: &Q,
        caller: Pin<&mut Option<KeyCaller<'a, K, V, S>>>,
        joining: Joining,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        shard.write(|locked| {
            if let Some(value) = locked.values.get(hash, key) {
                return Some(value.clone());
            }
            let (listing, number) = locked.listings.join(hash, key);
            self.enter(shard, (listing, number), caller, joining);
            None
        })
    }

    /// Sets `caller`, even if the key has a value.
    #[inline(never)]
    pub(super) fn join<'a, Q>(
        &'a self,
        (hash, shard): HashAndShard<'a, K, V>,
        key: &Q,
        caller: Pin<&mut Option<KeyCaller<'a, K, V, S>>>,
        joining: Joining,
    ) where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        shard.write(|locked| {
            let (listing, number) = locked.listings.join(hash, key);
            listing.may_have_value = true;
            self.enter(shard, (listing, number), caller, joining);
        });
    }
}

impl<K, V, S> OnceMap<K, V, S> {
    /// For a drain.
    pub(super) fn join_every_group(
        &self,
        joining: Joining,
    ) -> Vec<Pin<Box<KeyCaller<'_, K, V, S>>>> {
        let mut callers = Vec::new();
        for shard in self.shards() {
            let joined = |listing: &Listing<K, V>, number| {
                let mut caller = self.new_caller(shard, (listing, number), joining);
                caller.membership.progress = Progress::Draining;
                callers.push(Box::pin(caller));
            };
            shard.write(|locked| locked.listings.join_as_drain(joined));
        }
        callers
    }

    /// For a caller that `listing` has just counted.
    #[inline]
    fn enter<'a>(
        &'a self,
        shard: &'a RwLock<Shard<K, V>>,
        (listing, number): (&Listing<K, V>, CallerNumber),
        mut caller: Pin<&mut Option<KeyCaller<'a, K, V, S>>>,
        joining: Joining,
    ) {
        caller.set(Some(self.new_caller(shard, (listing, number), joining)));
        // A new group's first caller then has nothing to wait for or to check. This gains a sixth on
        // the benchmark "single flight, alone".
        if listing.callers == 1 {
            let caller = caller.as_pin_mut().expect("it has just been set");
            caller.project().member.take_turn_if_alone();
        }
    }

    #[inline]
    fn new_caller<'a>(
        &'a self,
        shard: &'a RwLock<Shard<K, V>>,
        (listing, number): (&Listing<K, V>, CallerNumber),
        Joining { site, kind, part }: Joining,
    ) -> KeyCaller<'a, K, V, S> {
        let shared = Arc::clone(&listing.listed.shared);
        KeyCaller {
            member: Member::new(shared.group.clone(), site, kind, part),
            membership: Membership {
                map: self,
                shard,
                hash: listing.hash,
                number,
                shared,
                progress: Progress::Waiting,
            },
        }
    }
}

/// The group is no longer the one that the key's callers join.
pub(super) struct Detached;

/// What [`Membership::store`] has taken out of the map. A destructor may be slow or panic, so this is
/// dropped only once the other callers have the value.
pub(super) struct Stored<K, V> {
    /// Whether the group had no other caller, and can get none.
    pub(super) was_alone: bool,
    key: Option<K>,
    replaced: Option<Removed<K, V>>,
    listed: Option<Listed<V>>,
}

/// For the caller who has the claim, or polls the future that has it.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// The key's value, if it has one, or else `Err` if the group has been detached.
    pub(super) fn stored_value(&self) -> Result<Option<V>, Detached> {
        self.shard.read(|shard| {
            let listing = shard.listings.find(self.hash, self.shared.id());
            let key = &listing.ok_or(Detached)?.key;
            Ok(shard.values.get(self.hash, key).cloned())
        })
    }

    /// Stores the value of the caller's own initializer. If it was alone, the group becomes the shard's
    /// spare, and its gate must be left empty.
    pub(super) fn store_own(&mut self, value: &V) -> Stored<K, V> {
        self.store(value, |shard, listed| shard.listings.keep_as_spare(listed))
    }

    /// Stores the value of a resumable load, whose end completes the gate.
    pub(super) fn store_resumed(&mut self, value: &V) -> Stored<K, V> {
        self.store(value, |_, listed| Some(listed))
    }

    /// Takes the group out of the map and puts a clone of `value` in, unless the group was detached.
    /// Leaves another for the other callers, or else gives the group to `when_alone`.
    #[inline]
    fn store(
        &mut self,
        value: &V,
        when_alone: impl FnOnce(&mut Shard<K, V>, Listed<V>) -> Option<Listed<V>>,
    ) -> Stored<K, V> {
        let mut clone = match self.map.keep {
            Keep::Value => Some(value.clone()),
            Keep::Nothing => None,
        };
        let mut stored = Stored {
            was_alone: false,
            key: None,
            replaced: None,
            listed: None,
        };
        self.shard.write(|shard| {
            let Some(entry) = shard.listings.entry(self.hash, self.shared.id()) else {
                return;
            };
            // Before any other change, as `Hash` and `Eq` may panic.
            if clone.is_some() {
                shard.values.make_room(1, self.map.rehash());
            }
            if entry.get().may_have_value {
                stored.replaced = shard.values.remove(self.hash, &entry.get().key);
            }
            let (listing, _) = entry.remove();
            match clone.take() {
                Some(value) => shard.values.insert(self.hash, (listing.key, value)),
                None => stored.key = Some(listing.key),
            }
            stored.was_alone = listing.callers == 1;
            stored.listed = if stored.was_alone {
                when_alone(shard, listing.listed)
            } else {
                Some(listing.listed)
            };
        });
        if !stored.was_alone {
            let for_others = clone.unwrap_or_else(|| value.clone());
            self.shared.value.fill(for_others);
        }
        self.progress = Progress::Succeeded;
        stored
    }
}

impl<K, V, S> Membership<'_, K, V, S> {
    /// For a caller that has just been given the claim.
    pub(super) fn begin_turn(&self) -> Result<(), Detached> {
        let has_drains = self.shard.write(|shard| {
            let listing = shard.listings.find_mut(self.hash, self.shared.id());
            let drains = &mut listing.ok_or(Detached)?.listed.drains;
            drains.turn_begins(self.number);
            Ok(!drains.is_empty())
        })?;
        if has_drains {
            // Diagnosis must hear if they now wait for this load.
            self.shared.group.wake_listeners();
        }
        Ok(())
    }

    /// For a drain. A group that is out of the map has stored its value, or never will.
    pub(super) fn awaits(&self) -> Awaits {
        self.shard.read(
            |shard| match shard.listings.find(self.hash, self.shared.id()) {
                Some(listing) => listing
                    .listed
                    .drains
                    .awaits(self.number, &self.shared.group),
                None => Awaits::Nothing,
            },
        )
    }

    /// Counts this caller as one that has nothing to run. Returns whether it should wait for the others.
    pub(super) fn rely_on_others(&mut self) -> bool {
        let turns_passed = match self.progress {
            Progress::WithoutLoad(turns_passed) => turns_passed,
            _ => 0,
        };
        self.progress = Progress::WithoutLoad(turns_passed + 1);
        self.shard.write(|shard| {
            let Some(listing) = shard.listings.find_mut(self.hash, self.shared.id()) else {
                return true;
            };
            if turns_passed == 0 {
                listing.without_load += 1;
            }
            listing.without_load < listing.callers && turns_passed < TURNS_TO_PASS
        })
    }

    fn try_leave(&self, shard: &mut Shard<K, V>) -> Leaving<K, V> {
        let Some(listing) = shard.listings.find_mut(self.hash, self.shared.id()) else {
            return Leaving::WasDetached;
        };
        if listing.callers > 1 {
            listing.callers -= 1;
            if matches!(self.progress, Progress::WithoutLoad(_) | Progress::Draining) {
                listing.without_load -= 1;
            }
            if self.progress == Progress::Draining {
                listing.listed.drains.remove(self.number);
            } else if listing.listed.drains.caller_leaves(self.number) {
                return Leaving::LastAwaited;
            }
            return Leaving::OthersStay;
        }
        match self.shared.group.abort() {
            Some(load) => Leaving::MustDropLoad(load),
            None => Leaving::Last(shard.listings.detach(self.hash, self.shared.id())),
        }
    }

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
                Leaving::LastAwaited => panic.catch(|| self.shared.group.wake_listeners()),
                Leaving::Last(listing) => panic.catch(|| drop(listing)),
                // This caller's failure may have been the group's last.
                Leaving::WasDetached => panic.catch(|| self.shared.wake_all_between_loads()),
            }
            break;
        }
        panic.resume();
    }
}

enum Leaving<K, V> {
    MustDropLoad(Box<OwnedFuture<Loaded<V>>>),
    OthersStay,
    /// Others stay, but a drain among them was waiting only for this caller.
    LastAwaited,
    Last(Option<Listing<K, V>>),
    WasDetached,
}

impl<K, V, S> Drop for Membership<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        // Only a group that is out of the map ever has a value.
        if self.progress != Progress::Succeeded && self.shared.value.get().is_none() {
            self.leave();
        }
    }
}
