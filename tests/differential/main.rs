//! Seeded random programs, run on this crate and on a peer. `ONCE_ASYNC_SEEDS` sets how many.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

mod allowance;
mod cells;
mod compare;
mod graphs;
mod lazies;
mod ledger;
mod random;
mod run;
mod workload;
