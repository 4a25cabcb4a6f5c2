//! Random sequences of operations on one cell, checked against its guarantees.

mod model;
mod turns;
mod world;

use once_async::OnceAsync;
use proptest::prelude::*;
use proptest::sample::Index;

use self::model::Kind;
use self::world::{Op, World};
use crate::common::{no_hang, size};
use crate::{seeded, step};

/// Any operation but those that have a future stay away for long, or for good.
fn ordinary_op() -> impl Strategy<Value = Op> {
    let kind = || prop_oneof![4 => Just(Kind::Contender), 1 => Just(Kind::Observer)];
    prop_oneof![
        63 => kind().prop_map(Op::CreateAndPoll),
        7 => kind().prop_map(Op::Create),
        20 => (any::<Index>(), step()).prop_map(|(index, step)| Op::Poll(index, step)),
        12 => step().prop_map(Op::PollHolder),
        4 => Just(Op::PollWoken),
        8 => any::<Index>().prop_map(Op::ChangeWaker),
        15 => any::<Index>().prop_map(Op::Drop),
        1 => Just(Op::Set),
    ]
}

/// Between rounds, every future is dropped and the cell is moved, and perhaps emptied by `take`.
fn rounds() -> impl Strategy<Value = Vec<(Vec<Op>, bool)>> {
    let op = prop_oneof![
        60 => ordinary_op(),
        2 => any::<Index>().prop_map(Op::PollWhileWoken),
        1 => any::<Index>().prop_map(Op::Leak),
    ];
    let ops = prop::collection::vec(op, 0..size(120, 25));
    prop::collection::vec((ops, prop::bool::weighted(0.7)), 1..4)
}

fn run(rounds: Vec<(Vec<Op>, bool)>) {
    let mut world = World::default();
    let mut cell = Box::new(OnceAsync::new());
    for (ops, take) in rounds {
        let mut calls = world.calls_on(&cell);
        for op in &ops {
            calls.apply(op);
        }
        calls.drop_all();
        // The old box is still there, so the cell gets another address.
        let moved = Box::new(*cell);
        cell = moved;
        if take {
            world.take(&mut cell);
        }
    }
    world.drop_cell(*cell);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_cell_keeps_its_guarantees(rounds in rounds()) {
        no_hang(|| run(rounds));
    }
}
