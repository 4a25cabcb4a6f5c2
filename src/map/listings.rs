//! The groups of one shard that new callers will join. All of this runs under the shard's lock.

use hashbrown::hash_table::OccupiedEntry;
use hashbrown::{Equivalent, HashTable};

use super::awaited::{CallerNumber, Drains};
use super::values::shrink;
use crate::attempt::{Group, SharedError};
use crate::gate::{GateRef, Slot};
use crate::sys::{Arc, unwind};

pub(super) type Loaded<V> = Result<V, SharedError>;

/// A key's group, and where its members find the value.
pub(super) struct KeyGroup<V> {
    pub(super) group: std::sync::Arc<Group<Loaded<V>>>,
    /// Stays empty if no other caller could need it.
    pub(super) value: Slot<V>,
}

/// The address of a [`KeyGroup`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct GroupId(usize);

impl<V> KeyGroup<V> {
    pub(super) fn id(&self) -> GroupId {
        GroupId(core::ptr::from_ref(self).addr())
    }

    /// Whether a load has started and not ended. It orders nothing with one that starts later.
    pub(super) fn is_running(&self) -> bool {
        self.group.gate().is_running()
    }

    /// After a failure, a caller that is asleep behind idle ones counts on the key's next caller. None
    /// can come once the group is detached, so all must be woken, now or when the running load ends.
    pub(super) fn wake_all_between_loads(&self) {
        if self.group.gate().is_empty() {
            self.group.wake_all_members();
        }
    }
}

/// The last caller of a detached resumable load drops it.
impl<V> Drop for KeyGroup<V> {
    fn drop(&mut self) {
        drop(self.group.abort());
    }
}

/// The shard's reference to a group. It must be dropped outside the lock.
pub(super) struct Listed<V> {
    pub(super) shared: Arc<KeyGroup<V>>,
    pub(super) drains: Drains,
}

impl<V> Drop for Listed<V> {
    fn drop(&mut self) {
        let wake_drains = || {
            // They have nothing more to wait for.
            if !self.drains.is_empty() {
                self.shared.group.wake_listeners();
            }
        };
        unwind::both(wake_drains, || self.shared.wake_all_between_loads());
    }
}

/// How new callers find a group by its key. To take it out of the table is to detach the group.
pub(super) struct Listing<K, V> {
    pub(super) hash: u64,
    pub(super) key: K,
    pub(super) listed: Listed<V>,
    pub(super) callers: usize,
    /// How many of those have nothing to run.
    pub(super) without_load: usize,
    /// Whether a refresh has joined. Any other caller joins only a key that has no value, and storing one
    /// detaches the group.
    pub(super) may_have_value: bool,
}

impl<K, V> Listing<K, V> {
    fn has_key(&self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash == hash && key.equivalent(&self.key)
    }

    fn has_group(&self, group: GroupId) -> bool {
        self.listed.shared.id() == group
    }

    /// Between two loads a removal leaves the group, so that its callers keep their places in line. The
    /// next load cannot be stale: its caller holds the shard's lock after the claim, and before it starts.
    fn is_running(&self) -> bool {
        self.listed.shared.is_running()
    }
}

pub(super) struct Listings<K, V> {
    table: HashTable<Listing<K, V>>,
    /// The last group that succeeded with a single caller. Using it again instead of allocating gains a
    /// fifth on the benchmark "single flight, alone".
    spare: Option<Listed<V>>,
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
    pub(super) fn join<Q>(&mut self, hash: u64, key: &Q) -> (&mut Listing<K, V>, CallerNumber)
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let has_key = |listing: &Listing<K, V>| listing.has_key(hash, key);
        let entry = self.table.entry(hash, has_key, |listing| listing.hash);
        let new = || Listing {
            hash,
            key: key.to_owned(),
            listed: spare_or_new(&mut self.spare),
            callers: 0,
            without_load: 0,
            may_have_value: false,
        };
        let listing = entry.or_insert_with(new).into_mut();
        self.joins += 1;
        let number = CallerNumber(self.joins);
        listing.callers += 1;
        let Listed { shared, drains } = &mut listing.listed;
        drains.caller_joins(number, || shared.is_running());
        (listing, number)
    }

    /// Counts a drain into every group, and shows `joined` each.
    pub(super) fn join_as_drain(&mut self, mut joined: impl FnMut(&Listing<K, V>, CallerNumber)) {
        self.joins += 1;
        let number = CallerNumber(self.joins);
        for listing in &mut self.table {
            listing.listed.drains.add(number, listing.callers);
            listing.callers += 1;
            listing.without_load += 1;
            joined(listing, number);
        }
    }

    /// Returns `None` if the group has been detached.
    pub(super) fn find(&self, hash: u64, group: GroupId) -> Option<&Listing<K, V>> {
        self.table.find(hash, |listing| listing.has_group(group))
    }

    pub(super) fn find_mut(&mut self, hash: u64, group: GroupId) -> Option<&mut Listing<K, V>> {
        self.table
            .find_mut(hash, |listing| listing.has_group(group))
    }

    /// The listing of a group, ready to be detached.
    #[inline]
    pub(super) fn entry(
        &mut self,
        hash: u64,
        group: GroupId,
    ) -> Option<OccupiedEntry<'_, Listing<K, V>>> {
        shrink(&mut self.table, |listing| listing.hash);
        self.table
            .find_entry(hash, |listing| listing.has_group(group))
            .ok()
    }

    /// Returns the spare that this replaces.
    pub(super) fn keep_as_spare(&mut self, listed: Listed<V>) -> Option<Listed<V>> {
        self.spare.replace(listed)
    }
}

#[inline]
fn spare_or_new<V>(spare: &mut Option<Listed<V>>) -> Listed<V> {
    // Its last caller may still have the claim, and be running a destructor that loads this key.
    let is_unused = |spare: &mut Listed<V>| Arc::get_mut(&mut spare.shared).is_some();
    match spare.take_if(is_unused) {
        Some(spare) => spare,
        None => Listed {
            shared: Arc::new(KeyGroup {
                group: Group::empty(),
                value: Slot::new(),
            }),
            drains: Drains::default(),
        },
    }
}

/// Detaching.
impl<K, V> Listings<K, V> {
    /// This is a step of its own because it runs `Eq`, which may panic.
    pub(super) fn group_of<Q>(&self, hash: u64, key: &Q) -> Option<GroupId>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let listing = self
            .table
            .find(hash, |listing| listing.has_key(hash, key))?;
        Some(listing.listed.shared.id())
    }

    pub(super) fn detach(&mut self, hash: u64, group: GroupId) -> Option<Listing<K, V>> {
        let (listing, _) = self.entry(hash, group)?.remove();
        Some(listing)
    }

    pub(super) fn detach_if_running(&mut self, hash: u64, group: GroupId) -> Option<Listing<K, V>> {
        if self.find(hash, group)?.is_running() {
            self.detach(hash, group)
        } else {
            None
        }
    }

    /// Detaches the running loads of the keys that match.
    pub(super) fn detach_matching(
        &mut self,
        mut matches: impl FnMut(&K) -> bool,
        detached: &mut Vec<Listing<K, V>>,
    ) {
        let is_wanted = |listing: &mut Listing<K, V>| matches(&listing.key) && listing.is_running();
        detached.extend(self.table.extract_if(is_wanted));
        shrink(&mut self.table, |listing| listing.hash);
    }
}
