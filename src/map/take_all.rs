//! Taking every entry out of a map, although predicates may be looking at some.

use core::mem;
use std::sync::Arc;

use super::lent::is_inside_predicate;
use super::shards::{Shard, Shards};
use super::values::{Removed, Values};
use crate::diagnosis::Site;
use crate::engine::parker::Parker;
use crate::gate::{GateRef, Gated};
use crate::sys::RwLock;

/// Waits for the predicates. If this thread may not, their entries stay in the map.
pub(super) fn take_all<K, V, S>(map: &Shards<K, V, S>, site: Site) -> Vec<(K, V)> {
    let may_wait = !is_inside_predicate();
    let mut taken = Vec::new();
    for shard in map.iter() {
        taken.push(shard.write(|shard| {
            if may_wait {
                mem::replace(&mut shard.values, Values::new())
            } else {
                shard.values.take_unless_shown()
            }
        }));
    }
    all_entries(taken, site)
}

/// As [`take_all`], but returns `None` at the timeout, having taken nothing. An entry could not be put back,
/// so this waits for a moment when no predicate is looking at any.
pub(super) fn take_all_in_time<K, V, S>(
    map: &Shards<K, V, S>,
    site: Site,
    parker: &mut Parker,
) -> Option<Vec<(K, V)>> {
    if is_inside_predicate() {
        return Some(take_all(map, site));
    }
    let mut taken = Vec::new();
    while let Err(lender_ends) = take_all_or_none(&mut map.iter(), &mut taken) {
        parker.wait_until_done(lender_ends.gate());
        if parker.has_expired() || !lender_ends.gate().is_done() {
            return None;
        }
    }
    Some(all_entries(taken, site))
}

/// Holds every lock at once, which nothing else does. Fails with what to wait for before trying again.
fn take_all_or_none<'a, K: 'a, V: 'a>(
    shards: &mut impl Iterator<Item = &'a RwLock<Shard<K, V>>>,
    taken: &mut Vec<Values<K, V>>,
) -> Result<(), Arc<Gated<()>>> {
    let Some(shard) = shards.next() else {
        return Ok(());
    };
    shard.write(|shard| {
        if shard.values.has_shown() {
            let event = shard.lender_ends.get_or_insert_with(|| Gated::new(()));
            return Err(Arc::clone(event));
        }
        take_all_or_none(shards, taken)?;
        taken.push(mem::replace(&mut shard.values, Values::new()));
        Ok(())
    })
}

fn all_entries<K, V>(taken: Vec<Values<K, V>>, site: Site) -> Vec<(K, V)> {
    let mut removed = Vec::new();
    for mut values in taken {
        values.remove_matching(|_| true, &mut removed);
    }
    into_entries(removed, site)
}

/// This may have to wait, or leave some out: see [`Removed::into_entry`].
pub(super) fn into_entries<K, V>(removed: Vec<Removed<K, V>>, site: Site) -> Vec<(K, V)> {
    let entries = removed.into_iter();
    entries.filter_map(|entry| entry.into_entry(site)).collect()
}
