//! Runs calls on a real cell, tells the model what they did, and counts their wakers and values.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{self, Poll};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use once_async::{OnceAsync, SetError};
use proptest::sample::Index;

use super::model::{Kind, Model, Polled, Wake};
use crate::Step;
use crate::common::{Task, fail};

/// An index chooses one of the live calls. An initializer suspends, unless a step says otherwise.
#[derive(Clone, Debug)]
pub enum Op {
    Create(Kind),
    CreateAndPoll(Kind),
    Poll(Index, Step),
    PollHolder(Step),
    /// Polls each call that is woken, once.
    PollWoken,
    /// Polls one call for as long as it makes way.
    PollWhileWoken(Index),
    ChangeWaker(Index),
    Drop(Index),
    Leak(Index),
    Set,
}

/// Counts itself in `World::token`.
pub struct Value {
    id: usize,
    _token: Rc<()>,
}

/// For each wake, the call and which of its wakers.
type WakeLog = Arc<Mutex<Vec<(usize, usize)>>>;

struct LoggedWaker {
    call: usize,
    number: usize,
    log: WakeLog,
}

impl task::Wake for LoggedWaker {
    fn wake(self: Arc<Self>) {
        self.log.lock().unwrap().push((self.call, self.number));
    }
}

/// What the initializers are told, and what they report.
#[derive(Default)]
struct Script {
    step: Cell<Option<Step>>,
    ran: Cell<Option<usize>>,
}

/// All that outlasts a move of the cell.
#[derive(Default)]
pub struct World {
    model: Model,
    /// For each call, all the wakers that it has had. The last is the one that it is polled with.
    wakers: Vec<Vec<Arc<LoggedWaker>>>,
    log: WakeLog,
    script: Rc<Script>,
    token: Rc<()>,
    leaked: BTreeMap<usize, Kind>,
}

impl World {
    pub fn calls_on<'a>(&'a mut self, cell: &'a OnceAsync<Value>) -> Calls<'a> {
        let calls = Calls {
            world: self,
            cell,
            live: BTreeMap::new(),
        };
        calls.check();
        calls
    }

    pub fn take(&mut self, cell: &mut OnceAsync<Value>) {
        assert_eq!(cell.take().map(|value| value.id), self.model.take());
        self.calls_on(cell).check();
    }

    pub fn drop_cell(mut self, cell: OnceAsync<Value>) {
        self.calls_on(&cell).check();
        drop(cell);
        assert_eq!(self.values(), self.leaked_values());
    }

    fn new_value(&self, id: usize) -> Value {
        Value {
            id,
            _token: Rc::clone(&self.token),
        }
    }

    fn values(&self) -> usize {
        Rc::strong_count(&self.token) - 1
    }

    /// Each contender owns a value from its creation.
    fn leaked_values(&self) -> usize {
        let kinds = self.leaked.values();
        kinds.filter(|&&kind| kind == Kind::Contender).count()
    }

    fn add_waker(&mut self, call: usize) {
        let waker = LoggedWaker {
            call,
            number: self.wakers[call].len(),
            log: Arc::clone(&self.log),
        };
        self.wakers[call].push(Arc::new(waker));
    }

    fn take_wakes(&self) -> Vec<Wake> {
        let mut wakes = Vec::new();
        for (call, number) in self.log.lock().unwrap().drain(..) {
            let is_current = number + 1 == self.wakers[call].len();
            wakes.push(Wake { call, is_current });
        }
        wakes
    }

    fn check_wakers(&self, call: usize) {
        let clones = |waker| Arc::strong_count(waker) - 1;
        let wakers = &self.wakers[call];
        let held: usize = wakers.iter().map(clones).sum();
        let is_waiting = self.model.is_waiting(call);
        if is_waiting && !self.model.is_woken(call) {
            let current = wakers.last().unwrap();
            assert_eq!(clones(current), 1, "{call} sleeps without its waker");
        }
        let may_hold =
            is_waiting || self.model.holder() == Some(call) || self.leaked.contains_key(&call);
        assert!(held <= usize::from(may_hold), "{call} has {held} wakers");
    }
}

struct Live<'a> {
    kind: Kind,
    task: Task<LocalBoxFuture<'a, Result<usize, Step>>>,
}

/// The futures that borrow the cell.
pub struct Calls<'a> {
    world: &'a mut World,
    cell: &'a OnceAsync<Value>,
    live: BTreeMap<usize, Live<'a>>,
}

impl Calls<'_> {
    pub fn model(&self) -> &Model {
        &self.world.model
    }

    /// In the order of their creation.
    pub fn woken(&self) -> Vec<usize> {
        let calls = self.live.keys().copied();
        calls.filter(|&call| self.model().is_woken(call)).collect()
    }

    pub fn create(&mut self, kind: Kind) -> usize {
        let call = self.world.wakers.len();
        let future = match kind {
            Kind::Contender => {
                let script = Rc::clone(&self.world.script);
                let mut value = Some(self.world.new_value(call));
                let init = poll_fn(move |_| {
                    assert_eq!(script.ran.replace(Some(call)), None);
                    match script.step.get().expect("it runs only in a poll") {
                        Step::Suspend => Poll::Pending,
                        Step::Error => Poll::Ready(Err(Step::Error)),
                        Step::Panic => fail("init"),
                        Step::Succeed => Poll::Ready(Ok(value.take().unwrap())),
                    }
                });
                let future = self.cell.get_or_try_init(init);
                future.map(|result| Ok(result?.id)).boxed_local()
            }
            Kind::Observer => self.cell.wait().map(|value| Ok(value.id)).boxed_local(),
        };
        let task = Task::new(future);
        self.live.insert(call, Live { kind, task });
        self.world.wakers.push(Vec::new());
        self.world.add_waker(call);
        self.world.model.create();
        call
    }

    pub fn poll(&mut self, call: usize, step: Step) {
        let world = &mut *self.world;
        let Live { kind, task } = self.live.get_mut(&call).unwrap();
        let waker = Arc::clone(world.wakers[call].last().unwrap()).into();
        world.script.step.set(Some(step));
        let result = match catch_unwind(AssertUnwindSafe(|| task.poll_with(&waker))) {
            Ok(result) => result,
            Err(payload) => {
                assert_eq!(payload.downcast_ref(), Some(&"init"));
                Poll::Ready(Err(Step::Panic))
            }
        };
        world.script.step.set(None);
        let polled = Polled {
            result,
            ran: world.script.ran.take(),
            wakes: world.take_wakes(),
        };
        world.model.poll(call, *kind, step, &polled);
        if result.is_ready() {
            self.live.remove(&call);
        }
        world.model.check();
    }

    pub fn drop_call(&mut self, call: usize) {
        self.live.remove(&call);
        let wakes = self.world.take_wakes();
        self.world.model.drop_call(call, &wakes);
        self.world.model.check();
    }

    pub fn drop_all(mut self) {
        while let Some(&call) = self.live.keys().next() {
            self.drop_call(call);
        }
        self.check();
    }

    fn leak(&mut self, call: usize) {
        let Live { kind, task } = self.live.remove(&call).unwrap();
        self.world.leaked.insert(call, kind);
        task.leak();
    }

    fn set(&mut self) {
        const ID: usize = usize::MAX;
        let result = self.cell.set(self.world.new_value(ID));
        let wakes = self.world.take_wakes();
        let model = &mut self.world.model;
        let refused = match result {
            Ok(()) if model.is_empty() => return model.succeed(ID, &wakes),
            Err(SetError::Initializing(value)) if model.holder().is_some() => value,
            Err(SetError::AlreadyInitialized(value)) if model.value().is_some() => value,
            _ => panic!("`set` disagrees with the model"),
        };
        assert_eq!(refused.id, ID);
        assert!(wakes.is_empty());
    }

    fn choose(&self, index: &Index) -> usize {
        *self.live.keys().nth(index.index(self.live.len())).unwrap()
    }

    pub fn apply(&mut self, op: &Op) {
        match op {
            Op::Create(kind) => {
                self.create(*kind);
            }
            Op::CreateAndPoll(kind) => {
                let call = self.create(*kind);
                self.poll(call, Step::Suspend);
            }
            Op::Set => self.set(),
            _ if self.live.is_empty() => {}
            Op::Poll(index, step) => self.poll(self.choose(index), *step),
            Op::PollHolder(step) => match self.model().holder() {
                Some(holder) if self.live.contains_key(&holder) => self.poll(holder, *step),
                _ => {}
            },
            Op::PollWoken => {
                for call in self.woken() {
                    self.poll(call, Step::Suspend);
                }
            }
            Op::PollWhileWoken(index) => {
                let call = self.choose(index);
                self.poll(call, Step::Suspend);
                // The model ends this if the cell does not.
                while self.model().is_woken(call) {
                    self.poll(call, Step::Suspend);
                }
            }
            Op::ChangeWaker(index) => {
                let call = self.choose(index);
                self.world.add_waker(call);
                self.poll(call, Step::Suspend);
            }
            Op::Drop(index) => self.drop_call(self.choose(index)),
            Op::Leak(index) => self.leak(self.choose(index)),
        }
        self.check();
    }

    fn check(&self) {
        let (world, stored) = (&*self.world, self.model().value());
        assert_eq!(self.cell.get().map(|value| value.id), stored);
        assert!(world.take_wakes().is_empty(), "a wake had no cause");

        let live = self.live.values();
        let contenders = live.filter(|live| live.kind == Kind::Contender).count();
        let owned = contenders + world.leaked_values() + usize::from(stored.is_some());
        assert_eq!(world.values(), owned);
        for call in 0..world.wakers.len() {
            world.check_wakers(call);
        }
    }
}
