//! Random sequences of operations, checked against plain models of the guarantees.

#![cfg(not(loom))]

#[path = "../common/mod.rs"]
mod common;

mod cell;
#[cfg(feature = "map")]
mod map;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// What an initializer does if this poll reaches it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Suspend,
    Error,
    Panic,
    Succeed,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => Just(Step::Suspend),
        4 => Just(Step::Error),
        1 => Just(Step::Panic),
        1 => Just(Step::Succeed),
    ]
}

fn seeded() -> Config {
    Config {
        cases: common::size(400, 2) as u32,
        rng_seed: RngSeed::Fixed(0x0dce),
        failure_persistence: None,
        ..Config::default()
    }
}
