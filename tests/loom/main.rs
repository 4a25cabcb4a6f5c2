//! Loom models of the crate as it ships.
//!
//! ```sh
//! RUSTFLAGS="--cfg loom" cargo test --release --features loom,map --test loom -- --test-threads 1
//! ```
//!
//! A model that uses `exhaustive` has no preemption bound. The others state theirs.

#![cfg(all(loom, feature = "loom", feature = "std"))]

mod chain;
mod diagnosis;
mod drain;
mod failure;
mod holder;
mod lazy;
mod map;
mod publish;
mod refresh;
mod support;
mod turns;
