//! Random calls on a few keys of an `OnceMap` or a `SingleFlight`.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use once_async::{OnceMap, SingleFlight};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::common::{Task, fail, size};
use crate::{Step, seeded, step};

type Key = u8;
/// Values and errors are the number of the operation that made their call.
type Returned = Result<usize, usize>;

#[derive(Clone, Debug)]
enum Op {
    Call(Key),
    Poll(Index, Step),
    Drop(Index),
    Insert(Key),
    Remove(Key),
    RemoveIfOdd(Key),
    RetainEven,
    Clear,
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let key = || 0..3 as Key;
    let step = prop_oneof![3 => step(), 1 => Just(Step::Succeed)];
    let op = prop_oneof![
        20 => key().prop_map(Op::Call),
        25 => (any::<Index>(), step).prop_map(|(index, step)| Op::Poll(index, step)),
        5 => any::<Index>().prop_map(Op::Drop),
        1 => key().prop_map(Op::Insert),
        5 => key().prop_map(Op::Remove),
        2 => key().prop_map(Op::RemoveIfOdd),
        1 => Just(Op::RetainEven),
        1 => Just(Op::Clear),
    ];
    prop::collection::vec(op, 0..size(150, 25))
}

#[derive(Default)]
struct Flight {
    holder: Option<usize>,
    result: Option<Returned>,
}

#[derive(Default)]
struct Model {
    keeps_values: bool,
    values: BTreeMap<Key, usize>,
    flights: Vec<Flight>,
    /// The flight that a new caller of each key joins.
    listed: BTreeMap<Key, usize>,
    /// The flight of each call.
    seats: BTreeMap<usize, usize>,
}

impl Model {
    /// Ready with `None` for a panic.
    fn poll(&mut self, id: usize, key: Key, step: Step) -> Poll<Option<Returned>> {
        if let Some(&index) = self.seats.get(&id) {
            let flight = &self.flights[index];
            if let Some(result) = flight.result {
                return Poll::Ready(Some(result));
            }
            // No new attempt starts on a detached flight.
            if flight.holder.is_none() && self.listed.get(&key) != Some(&index) {
                self.seats.remove(&id);
            }
        }
        if !self.seats.contains_key(&id) {
            if let Some(&value) = self.values.get(&key) {
                return Poll::Ready(Some(Ok(value)));
            }
            let index = *self.listed.entry(key).or_insert(self.flights.len());
            self.flights.push(Flight::default());
            self.seats.insert(id, index);
        }

        let index = self.seats[&id];
        let flight = &mut self.flights[index];
        if *flight.holder.get_or_insert(id) != id {
            return Poll::Pending;
        }
        let result = match step {
            Step::Suspend => return Poll::Pending,
            Step::Panic => return Poll::Ready(None),
            Step::Error => Err(id),
            Step::Succeed => Ok(id),
        };
        flight.result = Some(result);
        if self.listed.get(&key) == Some(&index) {
            self.listed.remove(&key);
            if self.keeps_values && result.is_ok() {
                self.values.insert(key, id);
            }
        }
        Poll::Ready(Some(result))
    }

    fn leave(&mut self, id: usize) {
        if let Some(index) = self.seats.remove(&id) {
            self.flights[index].holder.take_if(|holder| *holder == id);
        }
    }

    fn remove(&mut self, key: Key) -> Option<usize> {
        self.listed.remove(&key);
        self.values.remove(&key)
    }

    /// Whether a call's flight has ended, so that it must have been woken.
    fn has_result(&self, id: usize) -> bool {
        self.flights[self.seats[&id]].result.is_some()
    }
}

struct Live<'a> {
    id: usize,
    key: Key,
    task: Task<LocalBoxFuture<'a, Returned>>,
}

enum Subject {
    Map(OnceMap<Key, usize>),
    Flights(SingleFlight<Key, Returned>),
}

impl Subject {
    fn call<'a>(&'a self, id: usize, key: Key, step: &'a Cell<Step>) -> Live<'a> {
        let init = poll_fn(move |_| match step.get() {
            Step::Suspend => Poll::Pending,
            Step::Error => Poll::Ready(Err(id)),
            Step::Panic => fail("init"),
            Step::Succeed => Poll::Ready(Ok(id)),
        });
        let call = async move {
            match self {
                Self::Map(map) => map.get_or_try_init(&key, init).await.map_err(|it| *it),
                Self::Flights(flights) => flights.run(&key, init).await,
            }
        };
        let task = Task::new(call.boxed_local());
        Live { id, key, task }
    }

    /// Applies an operation that is not a call.
    fn edit(&self, model: &mut Model, id: usize, op: &Op) {
        let is_odd = |value: &usize| value % 2 == 1;
        match (self, op) {
            (Self::Flights(flights), &Op::Remove(key)) => {
                flights.forget(&key);
                model.remove(key);
            }
            (Self::Map(map), &Op::Remove(key)) => assert_eq!(map.remove(&key), model.remove(key)),
            (Self::Map(map), &Op::Insert(key)) => {
                assert_eq!(map.insert(key, id), model.remove(key));
                model.values.insert(key, id);
            }
            (Self::Map(map), Op::RemoveIfOdd(key)) => {
                let expected = model.values.get(key).copied().filter(is_odd);
                assert_eq!(map.remove_if(key, is_odd), expected);
                model.values.retain(|_, value| Some(*value) != expected);
            }
            (Self::Map(map), Op::RetainEven) => {
                map.retain(|_, value| !is_odd(value));
                model.values.retain(|_, value| !is_odd(value));
            }
            (Self::Map(map), Op::Clear) => {
                map.clear();
                model.values.clear();
                model.listed.clear();
            }
            _ => {}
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
    let mut model = Model {
        keeps_values: matches!(subject, Subject::Map(_)),
        ..Model::default()
    };
    let next_step = Cell::new(Step::Suspend);
    let mut live = Vec::new();
    for (id, op) in ops.iter().enumerate() {
        let to_poll = match op {
            Op::Call(key) => {
                live.push(subject.call(id, *key, &next_step));
                Some((live.len() - 1, Step::Suspend))
            }
            Op::Poll(index, step) if !live.is_empty() => Some((index.index(live.len()), *step)),
            Op::Drop(index) if !live.is_empty() => {
                model.leave(live.remove(index.index(live.len())).id);
                None
            }
            _ => {
                subject.edit(&mut model, id, op);
                None
            }
        };
        if let Some((index, step)) = to_poll {
            let Live { id, key, task } = &mut live[index];
            next_step.set(step);
            let polled = catch_unwind(AssertUnwindSafe(|| poll_past_offers(task).map(Some)));
            let polled = polled.unwrap_or(Poll::Ready(None));
            assert_eq!(polled, model.poll(*id, *key, step));
            if polled.is_ready() {
                model.leave(live.remove(index).id);
            }
        }

        let mut served = live.iter().filter(|call| model.has_result(call.id));
        assert!(served.all(|call| call.task.is_woken()));
        if let Subject::Map(map) = subject {
            assert_eq!(map.len(), model.values.len());
            assert!((0..3).all(|key| map.get(&key) == model.values.get(&key).copied()));
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_map_agrees_with_the_model(ops in ops()) {
        check(&Subject::Map(OnceMap::new()), &ops);
    }

    #[test]
    fn single_flight_agrees_with_the_model(ops in ops()) {
        check(&Subject::Flights(SingleFlight::new()), &ops);
    }
}
