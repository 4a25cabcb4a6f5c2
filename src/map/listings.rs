//! The groups of one shard that new callers will join. All of this runs under the shard's lock.

use core::any::TypeId;

use hashbrown::hash_table::OccupiedEntry;
use hashbrown::{Equivalent, HashTable};

use super::awaited::{CallerNumber, Drains};
use super::errors::{LoadError, NextErrorRef};
use super::loaders::Loaders;
use super::values::shrink;
use crate::attempt::{Group, GroupRef, WokenBy};
use crate::gate::{GateRef, Slot};
use crate::sys::{Arc, unwind};

/// What a resumable load returns.
pub(super) type Loaded<V> = Result<V, LoadError>;

/// A group with the value that its members wait for, which the group itself may not hold.
pub(super) struct GroupAndValue<V> {
    pub(super) group: GroupRef<Loaded<V>>,
    /// Stays empty if no other caller could need it.
    pub(super) value: Slot<V>,
}

/// The address of a [`GroupAndValue`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct GroupId(usize);

impl<V> GroupAndValue<V> {
    pub(super) fn id(&self) -> GroupId {
        GroupId(core::ptr::from_ref(self).addr())
    }

    /// Whether a load has started and not ended. It orders nothing with one that starts later.
    fn is_running(&self) -> bool {
        self.group.gate().is_running()
    }

    pub(super) fn wake_drains(&self) {
        self.group.wake_members(&[WokenBy::EveryEnd]);
    }

    /// After a failure, a caller that is asleep behind idle ones counts on the key's next caller. None
    /// can come once the group is detached, so all must be woken, now or when the running load ends.
    pub(super) fn wake_all_between_loads(&self) {
        if self.group.gate().is_empty() {
            self.group.wake_members(WokenBy::ALL);
        }
    }
}

/// The last caller of a detached resumable load drops it.
impl<V> Drop for GroupAndValue<V> {
    fn drop(&mut self) {
        drop(self.group.abort());
    }
}

/// What a shard keeps for a key that has callers. To take it out of the table is to detach its group. It
/// must be dropped outside the lock.
pub(super) struct Listing<V> {
    pub(super) hash: u64,
    pub(super) group_and_value: Arc<GroupAndValue<V>>,
    /// Drains count too.
    pub(super) callers: usize,
    pub(super) loaders: Loaders,
    pub(super) drains: Drains,
    /// Whether a refresh has joined. Any other caller joins only a key that has no value, and storing one
    /// detaches the group.
    pub(super) may_have_value: bool,
}

/// A shard keeps room for several of these even when it is idle, so they are small.
pub(super) type KeyAndListing<K, V> = (K, Box<Listing<V>>);

impl<V> Listing<V> {
    /// Returns whether the caller was the last that some drain waited for.
    #[inline]
    pub(super) fn remove_loader(
        &mut self,
        caller: CallerNumber,
        error: Option<&NextErrorRef>,
    ) -> bool {
        self.loaders.remove(error);
        self.drains.remove_loader(caller, error)
    }

    pub(super) fn remove_all_loaders(&mut self, error: &NextErrorRef) {
        self.loaders.remove_all(error);
        self.drains.remove_all_loaders(error);
    }
}

impl<V> Drop for Listing<V> {
    fn drop(&mut self) {
        let wake_drains = || {
            // They have nothing more to wait for.
            if !self.drains.is_empty() {
                self.group_and_value.wake_drains();
            }
        };
        unwind::both(wake_drains, || {
            self.group_and_value.wake_all_between_loads()
        });
    }
}

/// A caller that has just been counted into a listing.
pub(super) struct Joined<'a, V> {
    pub(super) listing: &'a mut Listing<V>,
    pub(super) number: CallerNumber,
    pub(super) next_error: Option<NextErrorRef>,
}

pub(super) struct Listings<K, V> {
    table: HashTable<KeyAndListing<K, V>>,
    /// The last group that succeeded with a single caller. Using it again instead of allocating gains a
    /// fifth on the benchmark "single flight, alone".
    spare: Option<Box<Listing<V>>>,
    joins: u64,
}

impl<K, V> Listings<K, V> {
    pub(super) fn new() -> Self {
        Self {
            table: HashTable::new(),
            spare: None,
            joins: 0,
        }
    }

    /// Counts a caller into the key's group, which it may be the first of.
    pub(super) fn join<Q>(
        &mut self,
        hash: u64,
        key: &Q,
        error_type: Option<TypeId>,
    ) -> Joined<'_, V>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let entry = self.table.entry(hash, has_key(hash, key), hash_of);
        let new = || (key.to_owned(), spare_or_new(&mut self.spare, hash));
        let (_, listing) = entry.or_insert_with(new).into_mut();
        self.joins += 1;
        let number = CallerNumber(self.joins);
        let next_error = error_type.map(|error_type| listing.loaders.next_error(error_type));
        listing.callers += 1;
        listing.loaders.add(next_error.as_ref());
        let is_loading = || listing.group_and_value.is_running();
        listing
            .drains
            .loader_joins(number, next_error.as_ref(), is_loading);
        Joined {
            listing,
            number,
            next_error,
        }
    }

    /// Counts a drain into every group, and shows `joined` each.
    pub(super) fn join_as_drain(&mut self, mut joined: impl FnMut(Joined<'_, V>)) {
        self.joins += 1;
        let number = CallerNumber(self.joins);
        for (_, listing) in &mut self.table {
            listing.drains.add(number, listing.loaders.clone());
            listing.callers += 1;
            joined(Joined {
                listing,
                number,
                next_error: None,
            });
        }
    }

    /// Returns `None` if the group has been detached.
    pub(super) fn find(&self, hash: u64, group: GroupId) -> Option<&KeyAndListing<K, V>> {
        self.table.find(hash, has_group(group))
    }

    pub(super) fn find_mut(&mut self, hash: u64, group: GroupId) -> Option<&mut Listing<V>> {
        let (_, listing) = self.table.find_mut(hash, has_group(group))?;
        Some(listing)
    }

    /// The listing of a group, ready to be detached.
    #[inline]
    pub(super) fn entry(
        &mut self,
        hash: u64,
        group: GroupId,
    ) -> Option<OccupiedEntry<'_, KeyAndListing<K, V>>> {
        shrink(&mut self.table, hash_of);
        self.table.find_entry(hash, has_group(group)).ok()
    }

    /// The listing must have no loader. Returns the spare that it replaces.
    pub(super) fn keep_as_spare(&mut self, listing: Box<Listing<V>>) -> Option<Box<Listing<V>>> {
        self.spare.replace(listing)
    }
}

#[inline]
fn spare_or_new<V>(spare: &mut Option<Box<Listing<V>>>, hash: u64) -> Box<Listing<V>> {
    // Its last caller may still have the claim, and be running a destructor that loads this key.
    let is_unused =
        |spare: &mut Box<Listing<V>>| Arc::get_mut(&mut spare.group_and_value).is_some();
    if let Some(mut spare) = spare.take_if(is_unused) {
        spare.hash = hash;
        spare.callers = 0;
        spare.may_have_value = false;
        return spare;
    }
    Box::new(Listing {
        hash,
        group_and_value: Arc::new(GroupAndValue {
            group: Group::empty(),
            value: Slot::new(),
        }),
        callers: 0,
        loaders: Loaders::default(),
        drains: Drains::default(),
        may_have_value: false,
    })
}

fn hash_of<K, V>((_, listing): &KeyAndListing<K, V>) -> u64 {
    listing.hash
}

fn has_key<K, V>(
    hash: u64,
    wanted: &(impl Equivalent<K> + ?Sized),
) -> impl Fn(&KeyAndListing<K, V>) -> bool {
    move |(key, listing)| listing.hash == hash && wanted.equivalent(key)
}

fn has_group<K, V>(group: GroupId) -> impl Fn(&KeyAndListing<K, V>) -> bool {
    move |(_, listing)| listing.group_and_value.id() == group
}

/// Detaching.
impl<K, V> Listings<K, V> {
    /// This is a step of its own because it runs `Eq`, which may panic.
    pub(super) fn group_of<Q>(&self, hash: u64, key: &Q) -> Option<GroupId>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (_, listing) = self.table.find(hash, has_key(hash, key))?;
        Some(listing.group_and_value.id())
    }

    pub(super) fn detach(&mut self, hash: u64, group: GroupId) -> Option<KeyAndListing<K, V>> {
        let (detached, _) = self.entry(hash, group)?.remove();
        Some(detached)
    }

    /// Between two loads a removal keeps the group, so that its callers keep their places in line. The
    /// next load cannot be stale: its caller holds the shard's lock after the claim, and before it starts.
    pub(super) fn detach_if_running(
        &mut self,
        hash: u64,
        group: GroupId,
    ) -> Option<KeyAndListing<K, V>> {
        let (_, listing) = self.find(hash, group)?;
        if listing.group_and_value.is_running() {
            self.detach(hash, group)
        } else {
            None
        }
    }

    /// Detaches the running loads of the keys that match.
    pub(super) fn detach_matching(
        &mut self,
        mut matches: impl FnMut(&K) -> bool,
        detached: &mut Vec<KeyAndListing<K, V>>,
    ) {
        let is_wanted = |(key, listing): &mut KeyAndListing<K, V>| {
            matches(key) && listing.group_and_value.is_running()
        };
        detached.extend(self.table.extract_if(is_wanted));
        shrink(&mut self.table, hash_of);
    }
}
