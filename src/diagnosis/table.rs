//! A hash table on system memory. The standard one can only use the global allocator.

use core::num::NonZeroUsize;
use core::ops::{Index, IndexMut};
use core::{iter, mem};

use crate::sys::SystemVec;

/// An address. It is never dereferenced.
pub(super) type Id = NonZeroUsize;

pub(super) fn id_of<T>(place: &T) -> Id {
    core::ptr::NonNull::from(place).addr()
}

const FEWEST_SLOTS: usize = 8;

/// Linear probing, over a power of two of slots that are at most three quarters full.
pub(super) struct Table<V> {
    slots: SystemVec<Option<(Id, V)>>,
    len: usize,
}

impl<V> Table<V> {
    pub(super) const fn new() -> Self {
        Self {
            slots: SystemVec::new(),
            len: 0,
        }
    }

    pub(super) fn get(&self, id: Id) -> Option<&V> {
        let (_, value) = self.slots[self.slot_for(id)?].as_ref()?;
        Some(value)
    }

    pub(super) fn get_mut(&mut self, id: Id) -> Option<&mut V> {
        let slot = self.slot_for(id)?;
        let (_, value) = self.slots[slot].as_mut()?;
        Some(value)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.slots.iter().flatten().map(|(_, value)| value)
    }

    /// Returns the value that it replaces.
    pub(super) fn insert(&mut self, id: Id, value: V) -> Option<V> {
        if let Some(old) = self.get_mut(id) {
            return Some(mem::replace(old, value));
        }
        if 4 * self.len >= 3 * self.slots.len() {
            self.resize(FEWEST_SLOTS.max(2 * self.slots.len()));
        }
        self.len += 1;
        self.place(id, value);
        None
    }

    pub(super) fn get_or_default(&mut self, id: Id) -> &mut V
    where
        V: Default,
    {
        if self.get(id).is_none() {
            self.insert(id, V::default());
        }
        &mut self[id]
    }

    pub(super) fn remove(&mut self, id: Id) -> Option<V> {
        let mut slot = self.slot_for(id)?;
        let (_, value) = self.slots[slot].take()?;
        self.len -= 1;
        // The gap would hide the entries that probed past it.
        loop {
            slot = self.wrap(slot + 1);
            let Some((id, value)) = self.slots[slot].take() else {
                break;
            };
            self.place(id, value);
        }
        if self.slots.len() > FEWEST_SLOTS.max(16 * self.len) {
            self.resize(self.slots.len() / 2);
        }
        Some(value)
    }

    /// The slot that has `id`, or the empty one where it would go.
    fn slot_for(&self, id: Id) -> Option<usize> {
        let hash = (id.get() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut slot = self.wrap((hash >> 32) as usize);
        while matches!(self.slots.get(slot)?, Some((other, _)) if *other != id) {
            slot = self.wrap(slot + 1);
        }
        Some(slot)
    }

    fn wrap(&self, slot: usize) -> usize {
        slot & self.slots.len().wrapping_sub(1)
    }

    fn place(&mut self, id: Id, value: V) {
        let slot = self.slot_for(id).expect("the table has slots");
        self.slots[slot] = Some((id, value));
    }

    fn resize(&mut self, slots: usize) {
        let empty = iter::repeat_with(|| None).take(slots).collect();
        let mut old = mem::replace(&mut self.slots, empty);
        for (id, value) in old.iter_mut().filter_map(Option::take) {
            self.place(id, value);
        }
    }
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V> Index<Id> for Table<V> {
    type Output = V;

    fn index(&self, id: Id) -> &V {
        self.get(id).expect("the id is in the table")
    }
}

impl<V> IndexMut<Id> for Table<V> {
    fn index_mut(&mut self, id: Id) -> &mut V {
        self.get_mut(id).expect("the id is in the table")
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_standard_map_while_it_grows_and_shrinks() {
        let ids = if cfg!(miri) { 30 } else { 1_000 };
        let (mut table, mut expected) = (Table::new(), BTreeMap::new());
        let mut random = 1_u32;
        for inserts_in_eight in [7, 1, 4, 0] {
            for _ in 0..8 * ids {
                random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                let id = Id::new(8 + 8 * ((random >> 8) % ids) as usize).unwrap();
                assert_eq!(table.remove(id), expected.remove(&id));
                if random >> 29 < inserts_in_eight {
                    table.insert(id, random.to_string());
                    expected.insert(id, random.to_string());
                }
            }
            assert!(expected.iter().all(|(&id, value)| table[id] == *value));
        }
        assert!(table.slots.len() <= FEWEST_SLOTS.max(32 * expected.len()));
    }
}
