//! The guarantees of `OnceAsync` and `Once`. Those that need no blocking also run without `std`.

#![cfg(not(loom))]

#[path = "../common/mod.rs"]
mod common;

mod api;
mod dropping;
mod executors;
mod failure;
#[cfg(feature = "std")]
mod threads;
#[cfg(feature = "std")]
mod timeouts;
mod wakers;
