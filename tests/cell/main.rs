//! The guarantees of `OnceAsync` and `Once`. Those that need no blocking also run without `std`.

#![cfg(not(loom))]

#[path = "../common/mod.rs"]
mod common;

mod api;
mod borrows;
#[cfg(feature = "tokio")]
mod budget;
mod compat;
mod dropping;
mod exclusive;
mod executors;
mod failure;
#[cfg(feature = "std")]
mod making_way;
mod outage;
#[cfg(feature = "std")]
mod starvation;
#[cfg(feature = "std")]
mod threads;
#[cfg(feature = "std")]
mod timeouts;
mod turns;
mod wakers;
