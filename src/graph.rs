//! The process-wide graph of which initializers wait for which cells.
//!
//! Only waits made from inside an initializer enter it. Cells and waits are known by their
//! addresses, which are never dereferenced: a leaked future outlives its cell.

use core::ops::RangeInclusive;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::vec::Vec;

use crate::site::Site;
use crate::sys::{Mutex, global};

/// The address of a cell's gate.
pub(crate) type CellId = usize;
/// The address of a future's node, or of something on a blocked thread's stack.
pub(crate) type WaitId = usize;

pub(crate) struct Wait {
    /// The cells whose initializers cannot finish until this wait ends.
    pub(crate) owners: Vec<CellId>,
    pub(crate) target: CellId,
    pub(crate) is_future: bool,
    pub(crate) site: Site,
}

pub(crate) struct Graph {
    waits: BTreeMap<WaitId, Wait>,
    by_owner: BTreeSet<(CellId, WaitId)>,
    by_target: BTreeSet<(CellId, WaitId)>,
}

global! {
    static GRAPH: Mutex<Graph> = Mutex::new(Graph {
        waits: BTreeMap::new(),
        by_owner: BTreeSet::new(),
        by_target: BTreeSet::new(),
    });
}

pub(crate) fn with<R>(access: impl FnOnce(&mut Graph) -> R) -> R {
    GRAPH.with(access)
}

fn entries_of(cell: CellId) -> RangeInclusive<(CellId, WaitId)> {
    (cell, WaitId::MIN)..=(cell, WaitId::MAX)
}

impl Graph {
    pub(crate) fn insert(&mut self, id: WaitId, wait: Wait) {
        (self.by_owner).extend(wait.owners.iter().map(|&owner| (owner, id)));
        self.by_target.insert((wait.target, id));
        self.waits.insert(id, wait);
    }

    pub(crate) fn remove(&mut self, id: WaitId) {
        if let Some(wait) = self.waits.remove(&id) {
            self.by_target.remove(&(wait.target, id));
            for owner in wait.owners {
                self.by_owner.remove(&(owner, id));
            }
        }
    }

    /// Records that `cell`'s initializer waits for nothing.
    pub(crate) fn forget_waits_of(&mut self, cell: CellId) {
        while let Some(&(_, id)) = self.by_owner.range(entries_of(cell)).next() {
            self.by_owner.remove(&(cell, id));
            let wait = self.waits.get_mut(&id).expect("an indexed wait exists");
            wait.owners.retain(|&owner| owner != cell);
            if wait.owners.is_empty() {
                self.remove(id);
            }
        }
    }

    pub(crate) fn futures_waiting_for(&self, cell: CellId) -> Vec<WaitId> {
        let ids = self.by_target.range(entries_of(cell)).map(|&(_, id)| id);
        ids.filter(|id| self.waits[id].is_future).collect()
    }

    /// The shortest run of waits that leads from `start`'s initializer to one of `goals`.
    pub(crate) fn path(&self, start: CellId, goals: &[CellId]) -> Option<Vec<Site>> {
        let mut reached_by = BTreeMap::from([(start, None)]);
        let mut frontier = VecDeque::from([start]);
        while let Some(mut cell) = frontier.pop_front() {
            if goals.contains(&cell) {
                let mut path = Vec::new();
                while let Some((owner, site)) = reached_by[&cell] {
                    path.push(site);
                    cell = owner;
                }
                path.reverse();
                return Some(path);
            }
            for (_, id) in self.by_owner.range(entries_of(cell)) {
                let wait = &self.waits[id];
                reached_by.entry(wait.target).or_insert_with(|| {
                    frontier.push_back(wait.target);
                    Some((cell, wait.site))
                });
            }
        }
        None
    }
}
