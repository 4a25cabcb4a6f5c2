//! Diagnosis needs thread-locals and a heap. These stand in for it, and do nothing.

use core::panic::Location;
use core::task::Waker;

use super::{Reason, Site, Watched};
use crate::gate::Gate;

pub(crate) struct Frame;

/// So that code which ends a frame reads the same without `std`.
impl Drop for Frame {
    fn drop(&mut self) {}
}

impl Frame {
    pub(crate) fn called(_: &Gate) -> Self {
        Self
    }

    pub(crate) fn polled(_: &Gate, _: &Waker) -> Self {
        Self
    }

    pub(crate) fn barrier() -> Self {
        Self
    }

    pub(crate) fn resume(&self, _: Watched) {}

    pub(crate) fn suspend(self) -> Watched {
        Watched::No
    }
}

pub(crate) struct Watch(&'static Location<'static>);

impl Watch {
    pub(crate) fn new(location: &'static Location<'static>) -> Self {
        Self(location)
    }

    pub(crate) fn site(&self, value_type: &'static str) -> Site {
        Site {
            value_type,
            location: self.0,
        }
    }

    pub(crate) fn watched(&self) -> Watched {
        Watched::No
    }

    pub(crate) fn record(&mut self, _: &Gate, _: Reason, _: &Waker, _: &'static str) {}

    pub(crate) fn leave(&mut self) {}
}
