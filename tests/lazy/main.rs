//! The lazy types.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

mod budget;
mod changing_tasks;
mod driving;
mod ending;
mod fields;
mod graphs;
mod idle;
mod last_poller;
#[cfg(feature = "tokio")]
mod on_tokio;
#[cfg(feature = "tokio")]
mod restart;
mod shared_errors;
