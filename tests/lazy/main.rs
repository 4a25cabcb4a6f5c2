//! The lazy types.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

mod driving;
mod ending;
mod fields;
mod graphs;
mod idle;
#[cfg(feature = "tokio")]
mod on_tokio;
