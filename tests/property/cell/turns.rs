//! A long run of failures, from any state, on an executor that polls every future that is woken.

use once_async::OnceAsync;
use proptest::prelude::*;
use proptest::sample::Index;

use super::model::Kind;
use super::ordinary_op;
use super::world::{Calls, Op, World};
use crate::common::{no_hang, size};
use crate::{Step, seeded};

/// The "about" in "about two failures for each earlier caller". The attempt that is running counts here.
const SPARE_FAILURES: usize = 4;

/// In a longer line, a contender may not find its exact place again, as the search for it is bounded.
/// There it is held only to a bound for the whole line.
const LONGEST_EXACT_LINE: usize = 100;

/// One failure, and what happens before the next.
#[derive(Clone, Debug)]
struct Round {
    ending: Ending,
    /// How many new calls are polled before any that the failure woke, as a retry at once is.
    newcomers: usize,
    /// Where the executor starts among those that are woken, and which way it goes.
    first: Index,
    is_reversed: bool,
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Error,
    Panic,
    Drop,
}

fn round() -> impl Strategy<Value = Round> {
    let ending = prop_oneof![Just(Ending::Error), Just(Ending::Panic), Just(Ending::Drop)];
    let newcomers = prop_oneof![3 => Just(0), 6 => Just(1), 1 => Just(2)];
    let parts = (ending, newcomers, any::<Index>(), any::<bool>());
    parts.prop_map(|(ending, newcomers, first, is_reversed)| Round {
        ending,
        newcomers,
        first,
        is_reversed,
    })
}

/// Only a large crowd shows the model whether wakes are linear, and those are slow.
fn crowd() -> impl Strategy<Value = usize> {
    prop_oneof![30 => 0..size(20, 4), 1 => Just(size(150, 4))]
}

fn is_success(op: &Op) -> bool {
    matches!(
        op,
        Op::Set | Op::Poll(_, Step::Succeed) | Op::PollHolder(Step::Succeed)
    )
}

fn add_contenders(calls: &mut Calls<'_>, count: usize) {
    for _ in 0..count {
        let call = calls.create(Kind::Contender);
        calls.poll(call, Step::Suspend);
    }
}

/// The model sees to it that this ends: someone is woken, and making way is bounded.
fn poll_until_all_sleep(calls: &mut Calls<'_>, round: &Round) {
    loop {
        let mut woken = calls.woken();
        if woken.is_empty() {
            return;
        }
        let first = round.first.index(woken.len());
        woken.rotate_left(first);
        if round.is_reversed {
            woken.reverse();
        }
        for call in woken {
            calls.poll(call, Step::Suspend);
        }
    }
}

/// Repeats `rounds` until each contender that is waiting now has had its turn.
fn fail_until_all_have_run(calls: &mut Calls<'_>, rounds: &[Round]) {
    let line = calls.model().contenders_by_arrival();
    for (failures, round) in rounds.iter().cycle().enumerate() {
        add_contenders(calls, round.newcomers);
        poll_until_all_sleep(calls, round);

        let is_waiting = |&call: &usize| calls.model().is_waiting(call);
        let Some(earlier) = line.iter().position(is_waiting) else {
            return;
        };
        let allowed = if line.len() <= LONGEST_EXACT_LINE {
            2 * earlier + SPARE_FAILURES
        } else {
            4 * line.len()
        };
        assert!(
            failures < allowed,
            "{} still waits after {failures} failures, and {earlier} came before it",
            line[earlier]
        );

        let holder = calls.model().holder().expect("all sleep on an empty cell");
        match round.ending {
            Ending::Error => calls.poll(holder, Step::Error),
            Ending::Panic => calls.poll(holder, Step::Panic),
            Ending::Drop => calls.drop_call(holder),
        }
    }
}

fn run(ops: &[Op], crowd: usize, rounds: &[Round]) {
    let mut world = World::default();
    let cell = OnceAsync::new();
    let mut calls = world.calls_on(&cell);
    for op in ops {
        if !is_success(op) {
            calls.apply(op);
        }
    }
    add_contenders(&mut calls, crowd);
    fail_until_all_have_run(&mut calls, rounds);
    calls.drop_all();
    world.drop_cell(cell);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_contender_gets_its_turn(
        ops in prop::collection::vec(ordinary_op(), 0..size(50, 10)),
        crowd in crowd(),
        rounds in prop::collection::vec(round(), 1..6),
    ) {
        no_hang(move || run(&ops, crowd, &rounds));
    }
}
