//! Counting the callers of a key that may yet store a value. All of this runs under the shard's lock.
//!
//! That is every caller, until it is owed an error or has given its resumable load to the group. They are
//! counted by the [error that they wait for](NextError), so this is also where a new caller finds that.

use core::any::TypeId;

use super::errors::{NextError, NextErrorRef};
use crate::gate::Slot;
use crate::sys::Arc;

#[derive(Clone, Default)]
pub(super) struct Loaders {
    without_error: usize,
    /// No slot here has been filled, so dropping one runs no destructor of the user's. Each is kept even if its
    /// count is zero, as a resumable load may still return that error.
    by_error: Vec<(NextErrorRef, usize)>,
}

impl Loaders {
    pub(super) fn is_empty(&self) -> bool {
        self.without_error == 0 && self.by_error.iter().all(|(_, count)| *count == 0)
    }

    /// What a new caller with this type of error waits for.
    pub(super) fn next_error(&self, error_type: TypeId) -> NextErrorRef {
        for (next, _) in &self.by_error {
            if next.error_type == error_type {
                return Arc::clone(next);
            }
        }
        let slot = Slot::new();
        Arc::new(NextError { error_type, slot })
    }

    #[inline]
    pub(super) fn add(&mut self, error: Option<&NextErrorRef>) {
        let Some(error) = error else {
            self.without_error += 1;
            return;
        };
        match self.count_for(error) {
            Some(count) => *count += 1,
            None => self.by_error.push((Arc::clone(error), 1)),
        }
    }

    /// Does nothing for a caller that is owed its error.
    #[inline]
    pub(super) fn remove(&mut self, error: Option<&NextErrorRef>) {
        let Some(error) = error else {
            self.without_error -= 1;
            return;
        };
        if let Some(count) = self.count_for(error) {
            *count -= 1;
        }
    }

    /// Removes all who wait for `error`. This must come before its slot is filled.
    pub(super) fn remove_all(&mut self, error: &NextErrorRef) {
        self.by_error.retain(|(next, _)| !Arc::ptr_eq(next, error));
    }

    fn count_for(&mut self, error: &NextErrorRef) -> Option<&mut usize> {
        let mut all = self.by_error.iter_mut();
        let (_, count) = all.find(|(next, _)| Arc::ptr_eq(next, error))?;
        Some(count)
    }
}
