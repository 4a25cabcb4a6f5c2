//! Naming a call in messages and events.

use core::fmt;
use core::panic::Location;

/// A call on a cell: the type of the cell's value, and where the call was made.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "std"), allow(dead_code))]
pub(crate) struct Site {
    pub(crate) value_type: &'static str,
    pub(crate) location: &'static Location<'static>,
}

impl Site {
    #[cfg(feature = "std")]
    pub(crate) fn of<T>(location: &'static Location<'static>) -> Self {
        Self {
            value_type: core::any::type_name::<T>(),
            location,
        }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (location, value_type) = (self.location, self.value_type);
        write!(f, "the call at {location} waits for `{value_type}`")
    }
}
