//! What each call should return, by the documented rules.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Poll;

use super::{Cue, Key, Kind, Returned};
use crate::Step;

/// The callers of a key who share its loads.
#[derive(Default)]
struct Group {
    /// The call whose own initializer is running.
    holder: Option<usize>,
    /// The call that started the resumable load.
    starter: Option<usize>,
    /// How many loads have started.
    loads: usize,
    value: Option<Returned>,
}

impl Group {
    fn is_running(&self) -> bool {
        self.holder.is_some() || self.starter.is_some()
    }
}

struct Caller {
    group: usize,
    kind: Kind,
    owed_error: Option<usize>,
    has_started_resumable: bool,
}

/// A drain's wait for one key.
struct Wait {
    key: Key,
    group: usize,
    /// The load that was running when the drain came.
    first_load: usize,
    /// All who have been callers of that load.
    callers: BTreeSet<usize>,
}

#[derive(Default)]
pub struct Model {
    /// A `SingleFlight` does not, and its errors are values.
    keeps_values: bool,
    pub values: BTreeMap<Key, usize>,
    groups: Vec<Group>,
    /// The group that a new caller of each key joins.
    listed: BTreeMap<Key, usize>,
    callers: BTreeMap<usize, Caller>,
    drains: BTreeMap<usize, Vec<Wait>>,
    /// Each refresh whose `load` has been called, and the value that it was given.
    pub refreshes: Vec<(usize, Option<usize>)>,
}

impl Model {
    pub fn new(keeps_values: bool) -> Self {
        Self {
            keeps_values,
            ..Self::default()
        }
    }

    /// Ready with `None` for a panic.
    pub fn poll(&mut self, id: usize, key: Key, kind: Kind, cue: Cue) -> Poll<Option<Returned>> {
        if let Some(caller) = self.callers.get(&id) {
            let group = &self.groups[caller.group];
            if let Some(result) = caller.owed_error.map(Err).or(group.value) {
                return Poll::Ready(Some(result));
            }
            // Nothing new starts in a detached group.
            if !group.is_running() && !self.is_listed(key, caller.group) {
                self.leave(id);
            }
        }
        let stored = self.values.get(&key).copied();
        let fresh = stored.filter(|_| !kind.is_refresh() || !cue.is_stale);
        if !self.callers.contains_key(&id) {
            if let Some(value) = fresh {
                return Poll::Ready(Some(Ok(value)));
            }
            self.join(id, key, kind);
        }

        let index = self.callers[&id].group;
        let group = &mut self.groups[index];
        if !group.is_running() {
            if let Some(value) = fresh {
                return Poll::Ready(Some(Ok(value)));
            }
            group.loads += 1;
            if kind.is_resumable() {
                group.starter = Some(id);
                self.callers.get_mut(&id).unwrap().has_started_resumable = true;
            } else {
                group.holder = Some(id);
            }
            if kind.is_refresh() {
                self.refreshes.push((id, stored));
            }
        }
        if group.holder.is_some_and(|holder| holder != id) {
            return Poll::Pending;
        }
        let polled = self.poll_load(key, index, cue.step);
        // It has polled another's load, whose error is not for it.
        if !Kind::Resumable.shares_error_with(kind) && self.groups[index].holder.is_none() {
            if let Poll::Ready(Some(Err(_))) = polled {
                return self.poll(id, key, kind, cue);
            }
        }
        polled
    }

    fn join(&mut self, id: usize, key: Key, kind: Kind) {
        let index = *self.listed.entry(key).or_insert(self.groups.len());
        if index == self.groups.len() {
            self.groups.push(Group::default());
        }
        let caller = Caller {
            group: index,
            kind,
            owed_error: None,
            has_started_resumable: false,
        };
        self.callers.insert(id, caller);

        let group = &self.groups[index];
        for wait in self.drains.values_mut().flatten() {
            if wait.group == index && wait.first_load == group.loads && group.is_running() {
                wait.callers.insert(id);
            }
        }
    }

    /// The group's running load takes `step`.
    fn poll_load(&mut self, key: Key, index: usize, step: Step) -> Poll<Option<Returned>> {
        let group = &mut self.groups[index];
        let owner = group.holder.or(group.starter).expect("a load is running");
        let result = match step {
            Step::Suspend => return Poll::Pending,
            Step::Panic => {
                group.starter = None;
                return Poll::Ready(None);
            }
            Step::Error => Err(owner),
            Step::Succeed => Ok(owner),
        };
        let was_resumable = group.starter.take().is_some();
        if result.is_ok() || !self.keeps_values {
            group.value = Some(result);
            if self.is_listed(key, index) {
                self.listed.remove(&key);
                if self.keeps_values {
                    self.values.insert(key, owner);
                }
            }
        } else {
            // The starter of a resumable load may have left.
            let kind = if was_resumable {
                Kind::Resumable
            } else {
                self.callers[&owner].kind
            };
            for caller in self.callers.values_mut() {
                if caller.group == index && kind.shares_error_with(caller.kind) {
                    caller.owed_error.get_or_insert(owner);
                }
            }
        }
        Poll::Ready(Some(result))
    }

    /// For a call or a drain.
    pub fn leave(&mut self, id: usize) {
        self.drains.remove(&id);
        if let Some(caller) = self.callers.remove(&id) {
            let group = &mut self.groups[caller.group];
            if group.holder == Some(id) {
                group.holder = None;
            }
        }
        self.forget_empty_groups();
    }

    fn forget_empty_groups(&mut self) {
        let mut in_use = BTreeSet::from_iter(self.callers.values().map(|caller| caller.group));
        in_use.extend(self.drains.values().flatten().map(|wait| wait.group));
        self.listed.retain(|_, group| in_use.contains(group));
    }

    fn is_listed(&self, key: Key, group: usize) -> bool {
        self.listed.get(&key) == Some(&group)
    }

    pub fn insert(&mut self, key: Key, value: usize) -> Option<usize> {
        self.listed.remove(&key);
        self.values.insert(key, value)
    }

    pub fn remove(&mut self, key: Key) -> Option<usize> {
        // A group that is between two loads stays.
        if let Some(&group) = self.listed.get(&key) {
            if self.groups[group].is_running() {
                self.listed.remove(&key);
            }
        }
        self.values.remove(&key)
    }

    /// Whether this is a call whose resumable load has panicked under another, and that has no result yet.
    pub fn has_lost_its_load(&self, id: usize) -> bool {
        let Some(caller) = self.callers.get(&id) else {
            return false;
        };
        let is_running = self.groups[caller.group].starter == Some(id);
        caller.has_started_resumable && !is_running && !self.has_result(id)
    }

    /// Whether a call or a drain has something to return, so that it must have been woken.
    pub fn has_result(&self, id: usize) -> bool {
        if let Some(waits) = self.drains.get(&id) {
            return !waits.iter().any(|wait| self.holds_up(wait));
        }
        let caller = &self.callers[&id];
        caller.owed_error.is_some() || self.groups[caller.group].value.is_some()
    }
}

/// Drains.
impl Model {
    /// Each resumable load that it waits for takes `step`. A panic is just a failure.
    pub fn poll_drain(&mut self, id: usize, step: Step) -> Poll<Vec<(Key, usize)>> {
        let mut waits = match self.drains.remove(&id) {
            Some(waits) => waits,
            None => self.waits_for_listed_groups(),
        };
        for wait in &waits {
            if self.awaits_resumable_load(wait) {
                _ = self.poll_load(wait.key, wait.group, step);
            }
        }
        waits.retain(|wait| self.holds_up(wait));
        if waits.is_empty() {
            return Poll::Ready(Vec::from_iter(std::mem::take(&mut self.values)));
        }
        self.drains.insert(id, waits);
        self.forget_empty_groups();
        Poll::Pending
    }

    fn waits_for_listed_groups(&self) -> Vec<Wait> {
        let mut waits = Vec::new();
        for (&key, &group) in &self.listed {
            let callers = self.callers.iter();
            let callers = callers.filter(|(_, caller)| caller.group == group);
            waits.push(Wait {
                key,
                group,
                first_load: self.groups[group].loads,
                callers: callers.map(|(&id, _)| id).collect(),
            });
        }
        waits
    }

    fn awaits_resumable_load(&self, wait: &Wait) -> bool {
        let group = &self.groups[wait.group];
        let Some(starter) = group.starter else {
            return false;
        };
        let is_awaited = group.loads == wait.first_load || wait.callers.contains(&starter);
        is_awaited && self.is_listed(wait.key, wait.group)
    }

    fn holds_up(&self, wait: &Wait) -> bool {
        let may_load = |id| match self.callers.get(id) {
            Some(caller) => caller.owed_error.is_none() && !caller.has_started_resumable,
            None => false,
        };
        let has_callers = wait.callers.iter().any(may_load);
        // A resumable load can outlast all of those callers.
        self.awaits_resumable_load(wait) || (has_callers && self.is_listed(wait.key, wait.group))
    }
}
