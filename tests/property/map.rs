//! Random calls on a few keys of an `OnceMap` or a `SingleFlight`.

mod model;
mod subject;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use once_async::{OnceMap, SingleFlight};
use proptest::prelude::*;
use proptest::sample::Index;

use self::model::Model;
use self::subject::{Script, Subject};
use crate::common::{Task, size};
use crate::{Step, seeded, step};

type Key = u8;
/// Values and errors are the number of the operation that made their call.
type Returned = Result<usize, usize>;

const KEYS: Range<Key> = 0..3;

#[derive(Clone, Debug)]
enum Op {
    /// The first poll of a call suspends any load that it reaches.
    Call {
        key: Key,
        kind: Kind,
        is_stale: bool,
    },
    Drain,
    DrainWithoutWaiting,
    Poll(Index, Cue),
    Drop(Index),
    Insert(Key),
    GetOrInsert(Key),
    Remove(Key),
    RemoveIfOdd(Key),
    RetainEven,
    RemoveMatching(Key),
    Clear,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Shared,
    Unshared,
    Resumable,
    Refresh,
    UnsharedRefresh,
    /// As `Shared`, with an error of another type.
    OtherError,
}

impl Kind {
    const ALL: &[Self] = &[
        Self::Shared,
        Self::Unshared,
        Self::Resumable,
        Self::Refresh,
        Self::UnsharedRefresh,
        Self::OtherError,
    ];

    fn is_resumable(self) -> bool {
        matches!(self, Self::Resumable | Self::Refresh)
    }

    fn is_refresh(self) -> bool {
        matches!(self, Self::Refresh | Self::UnsharedRefresh)
    }

    /// Whether an error of this kind's load goes to a waiter of the `other` kind.
    fn shares_error_with(self, other: Self) -> bool {
        match (self, other) {
            (Self::Unshared | Self::UnsharedRefresh, _) => false,
            (_, Self::Unshared | Self::UnsharedRefresh) => false,
            _ => (self == Self::OtherError) == (other == Self::OtherError),
        }
    }
}

/// What the user's code does in one poll.
#[derive(Clone, Copy, Debug)]
struct Cue {
    step: Step,
    /// What the predicate of a refresh says of any value.
    is_stale: bool,
}

fn ops(kinds: &'static [Kind]) -> impl Strategy<Value = Vec<Op>> {
    let step = prop_oneof![3 => step(), 1 => Just(Step::Succeed)];
    let is_stale = prop::bool::weighted(0.75);
    let cue = (step, is_stale).prop_map(|(step, is_stale)| Cue { step, is_stale });
    let call = (KEYS, prop::sample::select(kinds), is_stale);
    let op = prop_oneof![
        20 => call.prop_map(|(key, kind, is_stale)| Op::Call { key, kind, is_stale }),
        3 => Just(Op::Drain),
        1 => Just(Op::DrainWithoutWaiting),
        30 => (any::<Index>(), cue).prop_map(|(index, cue)| Op::Poll(index, cue)),
        5 => any::<Index>().prop_map(Op::Drop),
        1 => KEYS.prop_map(Op::Insert),
        1 => KEYS.prop_map(Op::GetOrInsert),
        4 => KEYS.prop_map(Op::Remove),
        2 => KEYS.prop_map(Op::RemoveIfOdd),
        1 => Just(Op::RetainEven),
        1 => KEYS.prop_map(Op::RemoveMatching),
        1 => Just(Op::Clear),
    ];
    prop::collection::vec(op, 0..size(150, 25))
}

/// A future that has not ended.
enum Live<'a> {
    Call(Key, Kind, Task<LocalBoxFuture<'a, Returned>>),
    Drain(Task<LocalBoxFuture<'a, Vec<(Key, usize)>>>),
}

impl Live<'_> {
    fn is_woken(&self) -> bool {
        match self {
            Self::Call(_, _, task) => task.is_woken(),
            Self::Drain(task) => task.is_woken(),
        }
    }

    /// Polls the future and the model, which must agree. Returns whether they have ended.
    fn poll_beside(&mut self, model: &mut Model, id: usize, script: &Script, cue: Cue) -> bool {
        match self {
            Self::Call(key, kind, task) => {
                script.prepare(*key, cue);
                let polled = catch_unwind(AssertUnwindSafe(|| poll_past_offers(task).map(Some)));
                let polled = polled.unwrap_or(Poll::Ready(None));
                assert_eq!(polled, model.poll(id, *key, *kind, cue));
                polled.is_ready()
            }
            Self::Drain(task) => {
                for key in KEYS {
                    script.prepare(key, cue);
                }
                let mut polled = poll_past_offers(task);
                if let Poll::Ready(entries) = &mut polled {
                    entries.sort();
                }
                assert_eq!(polled, model.poll_drain(id, cue.step));
                polled.is_ready()
            }
        }
    }
}

/// Whose turn it is only delays a call here. The cell's model covers that.
fn poll_past_offers<F: Future>(task: &mut Task<F>) -> Poll<F::Output> {
    let settled = |_| Some(task.poll()).filter(|polled| polled.is_ready() || !task.is_woken());
    (0..100_000)
        .find_map(settled)
        .expect("the call never stopped yielding")
}

fn check(subject: &Subject, ops: &[Op]) {
    let mut model = Model::new(matches!(subject, Subject::Map(_)));
    let script = Script::default();
    let mut live = Vec::new();
    let suspend = |is_stale| Cue {
        step: Step::Suspend,
        is_stale,
    };
    for (id, op) in ops.iter().enumerate() {
        let to_poll = match (op, subject) {
            (
                &Op::Call {
                    key,
                    kind,
                    is_stale,
                },
                _,
            ) => {
                let task = Task::new(subject.call(id, key, kind, script.clone()));
                live.push((id, Live::Call(key, kind, task)));
                Some((live.len() - 1, suspend(is_stale)))
            }
            (Op::Drain, Subject::Map(map)) => {
                live.push((id, Live::Drain(Task::new(map.drain().boxed_local()))));
                Some((live.len() - 1, suspend(false)))
            }
            (Op::Poll(index, cue), _) if !live.is_empty() => {
                let index = index.index(live.len());
                // It would yield to the others for a long time, which has a test of its own.
                (!model.has_lost_its_load(live[index].0)).then_some((index, *cue))
            }
            (Op::DrainWithoutWaiting, Subject::Map(map)) => {
                for key in KEYS {
                    script.prepare(key, suspend(false));
                }
                let drained = map.drain_blocking_timeout(Duration::ZERO);
                let drained = drained.map(|entries| Vec::from_iter(BTreeMap::from_iter(entries)));
                let expected = model.poll_drain(id, Step::Suspend);
                assert_eq!(drained.map_or(Poll::Pending, Poll::Ready), expected);
                model.leave(id);
                None
            }
            (Op::Drop(index), _) if !live.is_empty() => {
                let (id, _) = live.remove(index.index(live.len()));
                model.leave(id);
                None
            }
            _ => {
                subject.edit(&mut model, id, op);
                None
            }
        };
        if let Some((index, cue)) = to_poll {
            let (id, future) = &mut live[index];
            if future.poll_beside(&mut model, *id, &script, cue) {
                model.leave(*id);
                live.remove(index);
            }
        }

        for (id, future) in &live {
            assert!(future.is_woken() || !model.has_result(*id));
        }
        assert_eq!(script.refreshes(), model.refreshes);
        subject.assert_holds(&model.values);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_map_agrees_with_the_model(
        ops in ops(Kind::ALL),
    ) {
        check(&Subject::Map(OnceMap::new()), &ops);
    }

    #[test]
    fn single_flight_agrees_with_the_model(ops in ops(&[Kind::Shared, Kind::Unshared, Kind::Resumable])) {
        check(&Subject::Flights(SingleFlight::new()), &ops);
    }
}
