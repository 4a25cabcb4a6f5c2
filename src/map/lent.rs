//! An entry that a predicate can look at with no lock held, although a key cannot be cloned.

use core::cell::Cell;

use crate::diagnosis::Site;
use crate::engine::blocking::FOREVER;
use crate::engine::parker::Parker;
use crate::gate::{GateRef, Gated};
use crate::sys::{Arc, Backoff, Inside, Mutex, per_thread};

/// The map has one reference to it, and each predicate that is looking at it another.
pub(super) struct Lent<K, V> {
    /// `None` only as it is being dropped.
    entry: Option<(K, V)>,
    /// Where the entry goes when the last reference does, if a removal is waiting for it.
    wanted_in: Mutex<Option<std::sync::Arc<Handover<K, V>>>>,
}

/// Its gate is done once it has the entry.
type Handover<K, V> = Gated<Mutex<Option<(K, V)>>>;

impl<K, V> Lent<K, V> {
    pub(super) fn new(entry: (K, V)) -> Arc<Self> {
        Arc::new(Self {
            entry: Some(entry),
            wanted_in: Mutex::new(None),
        })
    }

    pub(super) fn entry(&self) -> &(K, V) {
        self.entry.as_ref().expect("it is not being dropped")
    }

    /// Fails if a predicate is looking at the entry.
    pub(super) fn try_take(this: Arc<Self>) -> Result<(K, V), Arc<Self>> {
        let mut lent = Arc::try_unwrap(this)?;
        Ok(lent.entry.take().expect("it is not being dropped"))
    }

    /// For an entry that has left the map. Waits for the predicates that are looking at it, unless this
    /// thread [is inside one](is_inside_predicate).
    pub(super) fn take(this: Arc<Self>, site: Site) -> Option<(K, V)> {
        let this = match Self::try_take(this) {
            Ok(entry) => return Some(entry),
            Err(_) if is_inside_predicate() => return None,
            Err(this) => this,
        };
        let handover = Handover::new(Mutex::new(None));
        this.wanted_in.with(|place| *place = Some(handover.clone()));
        drop(this);
        if cfg!(target_family = "wasm") {
            // A browser's main thread may not sleep.
            let mut backoff = Backoff::default();
            while !handover.gate().is_done() {
                backoff.pause();
            }
        } else {
            Parker::new(site, FOREVER).wait_until_done(handover.gate());
        }
        handover.data.with(Option::take)
    }
}

impl<K, V> Drop for Lent<K, V> {
    fn drop(&mut self) {
        if self.entry.is_none() {
            return;
        }
        if let Some(handover) = self.wanted_in.with(Option::take) {
            handover.data.with(|place| *place = self.entry.take());
            handover.complete_if_empty();
        }
    }
}

per_thread! {
    static PREDICATES: Cell<usize> = Cell::new(0);
}

/// Runs a predicate that is looking at a lent entry.
pub(super) fn as_predicate(predicate: impl FnOnce() -> bool) -> bool {
    let _inside = Inside::enter(&PREDICATES);
    predicate()
}

/// If so, this thread may not wait for a predicate: that may be its own, or one that waits for its own.
pub(super) fn is_inside_predicate() -> bool {
    Inside::is_entered(&PREDICATES)
}
