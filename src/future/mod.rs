//! The futures that this crate's methods return.
//!
//! Each does nothing until it is polled, and is a [`FusedFuture`](futures_core::FusedFuture). Polling
//! one after it has completed or panicked is a panic. Those that wait for a cell are not `Unpin`, as
//! the cell points to each while it waits.

mod undiagnosed;

pub use crate::cell::futures::{
    GetOrInit, GetOrInitWith, GetOrTryInit, GetOrTryInitWith, TryInsert, Wait,
};
#[cfg(feature = "std")]
pub use crate::lazy::futures::{Force, TryForce};
#[cfg(feature = "map")]
pub use crate::map::futures::{
    MapDrain, MapGetOrInit, MapGetOrInitResumable, MapGetOrTryInit, MapGetOrTryInitResumable,
    MapGetOrTryInitUnshared, MapGetOrTryRefresh, MapGetOrTryRefreshUnshared, Run, RunResumable,
};
pub use crate::once::{CallOnce, Completed, TryCallOnce};
pub use undiagnosed::{Undiagnosed, undiagnosed};
