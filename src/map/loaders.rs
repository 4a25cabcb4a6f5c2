//! Counting the callers of a key that may yet store a value. All of this runs under the shard's lock.
//!
//! That is every caller, until it is owed an error or has given its resumable load to the group. They are
//! counted by the [error that they wait for](NextError), so this is also where a new caller finds that.

use core::any::TypeId;
use core::mem;

use super::errors::{NextError, NextErrorRef};
use crate::gate::Slot;
use crate::sys::Arc;

/// It seldom changes length, and a `Vec` would make every shard a cache line larger.
#[derive(Clone, Default)]
pub(super) struct Loaders(Box<[Count]>);

/// The loaders that wait for one error, or for none. It is kept even at zero, as a resumable load may
/// still return that error.
#[derive(Clone)]
struct Count {
    /// Its slot is empty, so dropping it runs no destructor of the user's.
    error: Option<NextErrorRef>,
    loaders: usize,
}

impl Count {
    #[inline]
    fn is_for(&self, error: Option<&NextErrorRef>) -> bool {
        self.error.as_ref().map(Arc::as_ptr) == error.map(Arc::as_ptr)
    }
}

impl Loaders {
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|count| count.loaders == 0)
    }

    /// What a new caller with this type of error waits for.
    pub(super) fn next_error(&self, error_type: TypeId) -> NextErrorRef {
        for count in &self.0 {
            match &count.error {
                Some(next) if next.error_type == error_type => return Arc::clone(next),
                _ => {}
            }
        }
        let slot = Slot::new();
        Arc::new(NextError { error_type, slot })
    }

    #[inline]
    pub(super) fn add(&mut self, error: Option<&NextErrorRef>) {
        match self.find(error) {
            Some(count) => count.loaders += 1,
            None => self.add_first(error.cloned()),
        }
    }

    fn add_first(&mut self, error: Option<NextErrorRef>) {
        let others = mem::take(&mut self.0).into_iter();
        self.0 = others.chain([Count { error, loaders: 1 }]).collect();
    }

    /// Does nothing for a caller that is owed its error.
    #[inline]
    pub(super) fn remove(&mut self, error: Option<&NextErrorRef>) {
        if let Some(count) = self.find(error) {
            count.loaders -= 1;
        }
    }

    /// Removes all who wait for `error`. This must come before its slot is filled.
    pub(super) fn remove_all(&mut self, error: &NextErrorRef) {
        let all = mem::take(&mut self.0).into_iter();
        self.0 = all.filter(|count| !count.is_for(Some(error))).collect();
    }

    #[inline]
    fn find(&mut self, error: Option<&NextErrorRef>) -> Option<&mut Count> {
        self.0.iter_mut().find(|count| count.is_for(error))
    }
}
