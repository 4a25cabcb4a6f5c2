//! The map under test, and initializers that do as they are told.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::num::Wrapping;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use futures::future::LocalBoxFuture;
use futures::{FutureExt, TryFutureExt};
use once_async::{OnceMap, SingleFlight};

use super::model::Model;
use super::{Cue, KEYS, Key, Kind, Op, Returned};
use crate::Step;
use crate::common::fail;

/// What the initializers share with the test.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<ScriptState>>);

#[derive(Default)]
struct ScriptState {
    cue: Option<Cue>,
    /// A resumable load is polled only after a wake, which these get before each poll of its key.
    wakers: BTreeMap<Key, Vec<Waker>>,
    refreshes: Vec<(usize, Option<usize>)>,
}

impl Script {
    /// Comes before each poll of a call that may reach the key's load.
    pub fn prepare(&self, key: Key, cue: Cue) {
        let mut state = self.0.lock().unwrap();
        state.cue = Some(cue);
        for waker in state.wakers.remove(&key).unwrap_or_default() {
            waker.wake();
        }
    }

    /// Each refresh whose `load` has been called, and the value that it was given.
    pub fn refreshes(&self) -> Vec<(usize, Option<usize>)> {
        self.0.lock().unwrap().refreshes.clone()
    }

    fn cue(&self) -> Cue {
        self.0.lock().unwrap().cue.unwrap()
    }

    fn init(self, id: usize, key: Key, kind: Kind) -> impl Future<Output = Returned> {
        poll_fn(move |cx| match self.cue().step {
            Step::Suspend => {
                if kind.is_resumable() {
                    let wakers = &mut self.0.lock().unwrap().wakers;
                    wakers.entry(key).or_default().push(cx.waker().clone());
                }
                Poll::Pending
            }
            Step::Error => Poll::Ready(Err(id)),
            Step::Panic => fail("init"),
            Step::Succeed => Poll::Ready(Ok(id)),
        })
    }
}

pub enum Subject {
    Map(OnceMap<Key, usize>),
    Flights(SingleFlight<Key, Returned>),
}

impl Subject {
    pub fn call(
        &self,
        id: usize,
        key: Key,
        kind: Kind,
        script: Script,
    ) -> LocalBoxFuture<'_, Returned> {
        let init = script.clone().init(id, key, kind);
        let call = async move {
            let shared = match (self, kind) {
                (Self::Map(map), Kind::Shared) => map.get_or_try_init(&key, init).await,
                (Self::Map(map), Kind::Resumable) => {
                    map.get_or_try_init_resumable(&key, init).await
                }
                (Self::Map(map), Kind::Refresh | Kind::UnsharedRefresh) => {
                    let load = |old| {
                        script.0.lock().unwrap().refreshes.push((id, old));
                        init
                    };
                    let is_stale = |_: &usize| script.cue().is_stale;
                    if kind == Kind::UnsharedRefresh {
                        return map.get_or_try_refresh_unshared(&key, is_stale, load).await;
                    }
                    map.get_or_try_refresh(&key, is_stale, load).await
                }
                (Self::Map(map), Kind::OtherError) => {
                    let result = map.get_or_try_init(&key, init.map_err(Wrapping)).await;
                    return result.map_err(|error| error.0);
                }
                (Self::Map(map), Kind::Unshared) => {
                    return map.get_or_try_init_unshared(&key, init).await;
                }
                (Self::Flights(flights), Kind::Resumable) => {
                    return flights.run_resumable(&key, init).await;
                }
                (Self::Flights(flights), _) => return flights.run(&key, init).await,
            };
            shared.map_err(|error| *error)
        };
        call.boxed_local()
    }

    /// Applies an operation that is not a call.
    pub fn edit(&self, model: &mut Model, id: usize, op: &Op) {
        let is_odd = |value: &usize| value % 2 == 1;
        match (self, op) {
            (Self::Flights(flights), &Op::Remove(key)) => {
                flights.forget(&key);
                model.remove(key);
            }
            (Self::Map(map), &Op::Remove(key)) => assert_eq!(map.remove(&key), model.remove(key)),
            (Self::Map(map), &Op::Insert(key)) => {
                assert_eq!(map.insert(key, id), model.insert(key, id));
            }
            (Self::Map(map), &Op::GetOrInsert(key)) => {
                if !model.values.contains_key(&key) {
                    model.insert(key, id);
                }
                assert_eq!(map.get_or_insert(key, id), model.values[&key]);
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
                for key in KEYS {
                    model.remove(key);
                }
            }
            _ => {}
        }
    }

    /// Checks each way of reading the map.
    pub fn assert_holds(&self, values: &BTreeMap<Key, usize>) {
        let Self::Map(map) = self else { return };
        assert_eq!(map.len(), values.len());
        for key in KEYS {
            assert_eq!(map.get(&key), values.get(&key).copied());
            assert_eq!(map.contains_key(&key), values.contains_key(&key));
        }
        let mut listed = Vec::from_iter(map.iter());
        listed.sort();
        assert_eq!(listed, Vec::from_iter(values.clone()));
    }
}
