//! Random sequences of operations on one cell, checked against a plain model of the guarantees.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use once_async::{OnceAsync, SetError};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::common::{Counter, Task, fail, size};
use crate::{Step, seeded, step};

#[derive(Clone, Debug)]
enum Op {
    Create { contends: bool, polled: bool },
    Poll(Index, Step),
    PollHolder(Step),
    ChangeWaker(Index),
    Drop(Index),
    Leak(Index),
    Set,
}

/// Between rounds, every future is dropped and the cell is moved, and perhaps emptied by `take`.
fn rounds() -> impl Strategy<Value = Vec<(Vec<Op>, bool)>> {
    let create = (prop::bool::weighted(0.8), prop::bool::weighted(0.9));
    let op = prop_oneof![
        70 => create.prop_map(|(contends, polled)| Op::Create { contends, polled }),
        20 => (any::<Index>(), step()).prop_map(|(index, step)| Op::Poll(index, step)),
        8 => step().prop_map(Op::PollHolder),
        8 => any::<Index>().prop_map(Op::ChangeWaker),
        15 => any::<Index>().prop_map(Op::Drop),
        2 => any::<Index>().prop_map(Op::Leak),
        1 => Just(Op::Set),
    ];
    prop::collection::vec(
        (
            prop::collection::vec(op, 0..size(120, 25)),
            prop::bool::weighted(0.7),
        ),
        1..4,
    )
}

/// The guarantees, with futures as numbers.
#[derive(Default)]
struct Model {
    value: Option<usize>,
    holder: Option<usize>,
    /// Contenders, in the order in which they first had to wait or to yield.
    arrivals: Vec<usize>,
    /// Those that are asleep, as places in `arrivals`.
    sleepers: BTreeSet<usize>,
    woken_before: HashSet<usize>,
    /// The place of the contender that the cell is kept for, and for how many more polls.
    offer: Option<(usize, usize)>,
    observers: Vec<usize>,
    /// Contenders that were woken by a failure or have yielded, and have not run or slept since.
    owe_a_wake: HashSet<usize>,
    /// Waiters that `take` cut loose, whose wakers are leaked with them.
    abandoned: Vec<usize>,
    wakes: Vec<usize>,
}

impl Model {
    /// A contender that has never waited counts as the newest.
    fn place(&self, id: usize) -> usize {
        let place = self.arrivals.iter().position(|&other| other == id);
        place.unwrap_or(usize::MAX)
    }

    fn has_returned(&self, place: usize) -> bool {
        self.woken_before.contains(&self.arrivals[place])
    }

    fn wake(&mut self, place: usize) {
        let id = self.arrivals[place];
        self.sleepers.remove(&place);
        self.wakes[id] += 1;
        self.woken_before.insert(id);
        self.owe_a_wake.insert(id);
    }

    fn wake_newest(&mut self, mut quota: usize) {
        while let Some(&place) = self.sleepers.last() {
            if self.has_returned(place) {
                let Some(left) = quota.checked_sub(1) else {
                    break;
                };
                quota = left;
            }
            self.wake(place);
        }
    }

    fn release(&mut self, failed: usize) {
        self.holder = None;
        if let Some(&oldest) = self.sleepers.first() {
            if self.has_returned(oldest) && oldest < self.place(failed) {
                self.offer = Some((oldest, 128));
            }
            self.wake(oldest);
        }
        self.wake_newest(if self.offer.is_some() { 5 } else { 8 });
    }

    fn arrive(&mut self, id: usize) {
        if !self.arrivals.contains(&id) {
            self.arrivals.push(id);
        }
    }

    fn wait(&mut self, id: usize, contends: bool) {
        if contends {
            self.arrive(id);
            self.sleepers.insert(self.place(id));
            self.owe_a_wake.remove(&id);
        } else if !self.observers.contains(&id) {
            self.observers.push(id);
        }
    }

    fn take_sleepers(&mut self) -> Vec<usize> {
        self.offer = None;
        let contenders = std::mem::take(&mut self.sleepers).into_iter();
        let contenders = contenders.map(|place| self.arrivals[place]);
        contenders.chain(self.observers.drain(..)).collect()
    }

    fn publish(&mut self, value: usize) {
        (self.holder, self.value) = (None, Some(value));
        for id in self.take_sleepers() {
            self.wakes[id] += 1;
        }
    }

    fn is_open(&self) -> bool {
        self.value.is_none() && self.holder.is_none()
    }

    fn is_queued(&self, id: usize) -> bool {
        self.sleepers.contains(&self.place(id)) || self.observers.contains(&id)
    }

    fn poll(&mut self, id: usize, contends: bool, step: Step) -> Poll<Result<usize, Step>> {
        if let Some(value) = self.value {
            return Poll::Ready(Ok(value));
        }
        if contends && self.is_open() {
            let place = self.place(id);
            if let Some((_, polls @ 1..)) = self.offer.as_mut().filter(|it| it.0 < place) {
                *polls -= 1;
                self.wakes[id] += 1;
                self.arrive(id);
                if !self.is_queued(id) {
                    self.owe_a_wake.insert(id);
                }
                return Poll::Pending;
            }
            self.sleepers.remove(&place);
            (self.holder, self.offer) = (Some(id), None);
        }
        if self.holder != Some(id) {
            self.wait(id, contends);
            return Poll::Pending;
        }
        match step {
            Step::Suspend => Poll::Pending,
            Step::Succeed => {
                self.publish(id);
                Poll::Ready(Ok(id))
            }
            Step::Error | Step::Panic => {
                self.release(id);
                Poll::Ready(Err(step))
            }
        }
    }

    fn cancel(&mut self, id: usize) {
        let place = self.place(id);
        self.sleepers.remove(&place);
        self.offer.take_if(|offer| offer.0 == place);
        self.observers.retain(|&other| other != id);
        if self.holder == Some(id) {
            self.release(id);
        } else if self.owe_a_wake.contains(&id) && self.is_open() {
            if let (None, Some(&oldest)) = (self.offer, self.sleepers.first()) {
                self.wake(oldest);
            }
            self.wake_newest(1);
        }
    }

    fn take(&mut self) -> Option<usize> {
        let sleepers = self.take_sleepers();
        self.abandoned.extend(sleepers);
        self.holder = None;
        self.value.take()
    }
}

/// Counts itself in `World::token`.
struct Value {
    id: usize,
    _token: Rc<()>,
}

struct Live<'a> {
    id: usize,
    contends: bool,
    task: Task<LocalBoxFuture<'a, Result<usize, Step>>>,
}

#[derive(Default)]
struct World {
    model: Model,
    /// For each future, all the wakers that it has had. The last is the one it was last polled with.
    wakers: Vec<Vec<Arc<Counter>>>,
    step: Rc<Cell<Option<Step>>>,
    token: Rc<()>,
    /// Each contender owns a value from its creation.
    leaked_values: usize,
}

impl World {
    fn value(&self, id: usize) -> Value {
        Value {
            id,
            _token: Rc::clone(&self.token),
        }
    }

    fn create<'a>(&mut self, cell: &'a OnceAsync<Value>, contends: bool) -> Live<'a> {
        let (id, step) = (self.wakers.len(), Rc::clone(&self.step));
        let mut value = contends.then(|| self.value(id));
        let init = poll_fn(move |_| match step.get().unwrap() {
            Step::Suspend => Poll::Pending,
            Step::Error => Poll::Ready(Err(Step::Error)),
            Step::Panic => fail("init"),
            Step::Succeed => Poll::Ready(Ok(value.take().unwrap())),
        });
        let future = match contends {
            true => cell
                .get_or_try_init(init)
                .map(|result| result.map(|value| value.id))
                .boxed_local(),
            false => cell.wait().map(|value| Ok(value.id)).boxed_local(),
        };
        self.wakers.push(vec![Arc::default()]);
        self.model.wakes.push(0);
        Live {
            id,
            contends,
            task: Task::new(future),
        }
    }

    fn poll(&mut self, live: &mut Vec<Live<'_>>, index: usize, step: Step) {
        let Live { id, contends, task } = &mut live[index];
        let waker = Arc::clone(self.wakers[*id].last().unwrap()).into();
        self.step.set(Some(step));
        let polled = catch_unwind(AssertUnwindSafe(|| task.poll_with(&waker)));
        let polled = polled.unwrap_or(Poll::Ready(Err(Step::Panic)));
        assert_eq!(polled, self.model.poll(*id, *contends, step));
        if polled.is_ready() {
            live.remove(index);
        }
    }

    fn apply<'a>(&mut self, cell: &'a OnceAsync<Value>, live: &mut Vec<Live<'a>>, op: &Op) {
        let count = live.len();
        match op {
            Op::Create { contends, polled } => {
                live.push(self.create(cell, *contends));
                if *polled {
                    self.poll(live, count, Step::Suspend);
                }
            }
            Op::Set => {
                let (id, open) = (usize::MAX, self.model.is_open());
                match cell.set(self.value(id)) {
                    Ok(()) if open => self.model.publish(id),
                    Err(SetError::Initializing(back)) if self.model.holder.is_some() => {
                        assert_eq!(back.id, id)
                    }
                    Err(SetError::AlreadyInitialized(back)) if self.model.value.is_some() => {
                        assert_eq!(back.id, id)
                    }
                    _ => panic!("`set` disagrees with the model"),
                }
            }
            _ if count == 0 => {}
            Op::Poll(index, step) => self.poll(live, index.index(count), *step),
            Op::PollHolder(step) => {
                if let Some(index) = live.iter().position(|it| Some(it.id) == self.model.holder) {
                    self.poll(live, index, *step);
                }
            }
            Op::ChangeWaker(index) => {
                self.wakers[live[index.index(count)].id].push(Arc::default());
                self.poll(live, index.index(count), Step::Suspend);
            }
            Op::Drop(index) => self.model.cancel(live.remove(index.index(count)).id),
            Op::Leak(index) => {
                let leaked = live.remove(index.index(count));
                self.leaked_values += usize::from(leaked.contends);
                leaked.task.leak();
            }
        }
    }

    fn check(&self, cell: &OnceAsync<Value>, live: &[Live<'_>]) {
        let model = &self.model;
        assert_eq!(cell.get().map(|value| value.id), model.value);
        let owned = live.iter().filter(|it| it.contends).count() + self.leaked_values;
        assert_eq!(
            Rc::strong_count(&self.token) - 1,
            owned + model.value.iter().len()
        );
        for (id, wakers) in self.wakers.iter().enumerate() {
            assert_eq!(
                wakers.iter().map(|it| it.get()).sum::<usize>(),
                model.wakes[id],
                "wakes of {id}"
            );
            let (newest, older) = wakers.split_last().unwrap();
            let is_held = model.is_queued(id) || model.abandoned.contains(&id);
            assert_eq!(
                Arc::strong_count(newest) - 1,
                usize::from(is_held),
                "waker of {id}"
            );
            assert!(older.iter().all(|it| Arc::strong_count(it) == 1));
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_cell_agrees_with_the_model(rounds in rounds()) {
        let (mut world, mut cell) = (World::default(), Box::new(OnceAsync::new()));
        for (ops, take) in rounds {
            let mut live = Vec::new();
            for op in &ops {
                world.apply(&cell, &mut live, op);
                world.check(&cell, &live);
            }
            for Live { id, .. } in live {
                world.model.cancel(id);
            }
            cell = Box::new(*cell);
            if take {
                assert_eq!(cell.take().map(|value| value.id), world.model.take());
            }
            world.check(&cell, &[]);
        }
        drop(cell);
        assert_eq!(Rc::strong_count(&world.token) - 1, world.leaked_values);
    }
}
