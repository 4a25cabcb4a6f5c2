//! Random programs on real threads.
//!
//! Each test runs a fixed number of rounds, or for `ONCE_ASYNC_STRESS_SECONDS` if that is set.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;
#[path = "../differential/random.rs"]
#[allow(dead_code, reason = "rounds are counted in another way")]
mod random;

mod graphs;
mod offers;
mod races;
#[cfg(feature = "map")]
mod refreshes;
mod rounds;
