//! Random calls on a few keys of an `OnceMap` or a `SingleFlight`.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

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
    Call(Key, Kind),
    Poll(Index, Step),
    Drop(Index),
    Insert(Key),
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
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let key = || 0..3 as Key;
    let step = prop_oneof![3 => step(), 1 => Just(Step::Succeed)];
    let kind = prop::sample::select(&[Kind::Shared, Kind::Unshared, Kind::Resumable]);
    let op = prop_oneof![
        20 => (key(), kind).prop_map(|(key, kind)| Op::Call(key, kind)),
        25 => (any::<Index>(), step).prop_map(|(index, step)| Op::Poll(index, step)),
        5 => any::<Index>().prop_map(Op::Drop),
        1 => key().prop_map(Op::Insert),
        5 => key().prop_map(Op::Remove),
        2 => key().prop_map(Op::RemoveIfOdd),
        1 => Just(Op::RetainEven),
        1 => key().prop_map(Op::RemoveMatching),
        1 => Just(Op::Clear),
    ];
    prop::collection::vec(op, 0..size(150, 25))
}

#[derive(Default)]
struct Attempt {
    /// The call whose own initializer is running.
    holder: Option<usize>,
    /// The call that started the resumable load.
    starter: Option<usize>,
    value: Option<Returned>,
}

struct Caller {
    attempt: usize,
    kind: Kind,
    owed_error: Option<usize>,
}

#[derive(Default)]
struct Model {
    /// A `SingleFlight` does not, and its errors are values.
    keeps_values: bool,
    values: BTreeMap<Key, usize>,
    attempts: Vec<Attempt>,
    /// The attempt that a new caller of each key joins.
    listed: BTreeMap<Key, usize>,
    callers: BTreeMap<usize, Caller>,
    /// A call whose resumable load has just panicked.
    bereft: Option<usize>,
}

impl Model {
    /// Ready with `None` for a panic.
    fn poll(&mut self, id: usize, key: Key, kind: Kind, step: Step) -> Poll<Option<Returned>> {
        if let Some(caller) = self.callers.get(&id) {
            let attempt = &self.attempts[caller.attempt];
            if let Some(result) = caller.owed_error.map(Err).or(attempt.value) {
                return Poll::Ready(Some(result));
            }
            // Nothing new starts on a detached attempt.
            let is_idle = attempt.holder.or(attempt.starter).is_none();
            if is_idle && self.listed.get(&key) != Some(&caller.attempt) {
                self.leave(id);
            }
        }
        if !self.callers.contains_key(&id) {
            if let Some(&value) = self.values.get(&key) {
                return Poll::Ready(Some(Ok(value)));
            }
            let attempt = *self.listed.entry(key).or_insert(self.attempts.len());
            self.attempts.push(Attempt::default());
            self.callers.insert(
                id,
                Caller {
                    attempt,
                    kind,
                    owed_error: None,
                },
            );
        }

        let index = self.callers[&id].attempt;
        let attempt = &mut self.attempts[index];
        let owner = match (attempt.holder, attempt.starter, kind) {
            (Some(holder), ..) if holder != id => return Poll::Pending,
            (None, Some(_), _) | (None, None, Kind::Resumable) => {
                *attempt.starter.get_or_insert(id)
            }
            _ => *attempt.holder.insert(id),
        };
        let result = match step {
            Step::Suspend => return Poll::Pending,
            Step::Panic => {
                self.bereft = attempt.starter.take();
                return Poll::Ready(None);
            }
            Step::Error => Err(owner),
            Step::Succeed => Ok(owner),
        };
        let was_resumable = attempt.starter.take().is_some();
        if result.is_ok() || !self.keeps_values {
            attempt.value = Some(result);
            if self.listed.get(&key) == Some(&index) {
                self.listed.remove(&key);
                self.values
                    .extend(self.keeps_values.then_some((key, owner)));
            }
        } else if was_resumable || kind == Kind::Shared {
            let shares = |it: &&mut Caller| it.attempt == index && it.kind != Kind::Unshared;
            for caller in self.callers.values_mut().filter(shares) {
                caller.owed_error.get_or_insert(owner);
            }
            if kind == Kind::Unshared {
                return self.poll(id, key, kind, step);
            }
        }
        Poll::Ready(Some(result))
    }

    fn leave(&mut self, id: usize) {
        if let Some(Caller { attempt, .. }) = self.callers.remove(&id) {
            self.attempts[attempt]
                .holder
                .take_if(|holder| *holder == id);
            if self.callers.values().all(|other| other.attempt != attempt) {
                self.listed.retain(|_, listed| *listed != attempt);
            }
        }
    }

    fn remove(&mut self, key: Key) -> Option<usize> {
        // An attempt that is between two loads stays.
        let is_running = |it: &Attempt| it.holder.or(it.starter).is_some();
        (self.listed).retain(|&other, &mut it| other != key || !is_running(&self.attempts[it]));
        self.values.remove(&key)
    }

    /// Whether a call has something to return, so that it must have been woken.
    fn has_result(&self, id: usize) -> bool {
        let caller = &self.callers[&id];
        caller.owed_error.is_some() || self.attempts[caller.attempt].value.is_some()
    }
}

/// What the initializers share with the test.
#[derive(Default)]
struct Script {
    step: Option<Step>,
    /// A resumable load is polled only after a wake, which these get before each poll of its key.
    wakers: BTreeMap<Key, Vec<Waker>>,
}

struct Live<'a> {
    id: usize,
    key: Key,
    kind: Kind,
    task: Task<LocalBoxFuture<'a, Returned>>,
}

enum Subject {
    Map(OnceMap<Key, usize>),
    Flights(SingleFlight<Key, Returned>),
}

impl Subject {
    fn call(&self, id: usize, key: Key, kind: Kind, script: &Arc<Mutex<Script>>) -> Live<'_> {
        let script = Arc::clone(script);
        let init = poll_fn(move |cx| {
            let step = script.lock().unwrap().step.unwrap();
            match step {
                Step::Suspend => {
                    let waker = (kind == Kind::Resumable).then(|| cx.waker().clone());
                    script
                        .lock()
                        .unwrap()
                        .wakers
                        .entry(key)
                        .or_default()
                        .extend(waker);
                    Poll::Pending
                }
                Step::Error => Poll::Ready(Err(id)),
                Step::Panic => fail("init"),
                Step::Succeed => Poll::Ready(Ok(id)),
            }
        });
        let call = async move {
            let shared = match (self, kind) {
                (Self::Map(map), Kind::Shared) => map.get_or_try_init(&key, init).await,
                (Self::Map(map), Kind::Resumable) => {
                    map.get_or_try_init_resumable(&key, init).await
                }
                (Self::Map(map), _) => return map.get_or_try_init_unshared(&key, init).await,
                (Self::Flights(it), Kind::Resumable) => return it.run_resumable(&key, init).await,
                (Self::Flights(it), _) => return it.run(&key, init).await,
            };
            shared.map_err(|error| *error)
        };
        let task = Task::new(call.boxed_local());
        Live {
            id,
            key,
            kind,
            task,
        }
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
                model.listed.remove(&key);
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
            (Self::Map(map), &Op::RemoveMatching(key)) => {
                let expected = Vec::from_iter(model.remove(key).map(|value| (key, value)));
                assert_eq!(map.remove_matching(|&other, _| other == key), expected);
            }
            (Self::Map(map), Op::Clear) => {
                map.clear();
                (0..3).for_each(|key| _ = model.remove(key));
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
    let script = Arc::default();
    let mut live = Vec::new();
    for (id, op) in ops.iter().enumerate() {
        let to_poll = match op {
            &Op::Call(key, kind) => {
                live.push(subject.call(id, key, kind, &script));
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
            let Live {
                id,
                key,
                kind,
                task,
            } = &mut live[index];
            let mut locked = script.lock().unwrap();
            locked.step = Some(step);
            locked
                .wakers
                .remove(key)
                .into_iter()
                .flatten()
                .for_each(Waker::wake);
            drop(locked);
            let polled = catch_unwind(AssertUnwindSafe(|| poll_past_offers(task).map(Some)));
            let polled = polled.unwrap_or(Poll::Ready(None));
            assert_eq!(polled, model.poll(*id, *key, *kind, step));
            if polled.is_ready() {
                model.leave(live.remove(index).id);
            }
            // It would yield to the others for a long time, which has a test of its own.
            if let Some(bereft) = model.bereft.take() {
                live.retain(|call| call.id != bereft);
                model.leave(bereft);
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
