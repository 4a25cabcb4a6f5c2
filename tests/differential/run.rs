//! Running a workload on one kind of cell, on a paused clock.

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use tokio::time::{Instant, timeout};

use crate::common::{OnDrop, fail, paused};
use crate::ledger::{Caller, Ledger};
use crate::workload::{CELLS, END, Group, Outcome, Plan, Style, TRAFFIC_ENDS};

/// One cell of the kind under test.
pub trait Subject: Send + Sync {
    /// Makes one call. It should be a fallible one only if [`Init::can_fail`].
    fn call(&self, init: Init) -> BoxFuture<'_, Result<(), ()>>;

    /// Whether callers drive one attempt together, and so take no turns.
    fn shares_attempts(&self) -> bool {
        false
    }
}

pub type NewSubject = fn() -> Arc<dyn Subject>;

#[derive(Clone, Copy, PartialEq)]
pub enum Polls {
    /// No call is polled once the allowance has run out, as a spin would keep the clock from moving.
    Bounded,
    /// For a peer. `Shared` polls its future whenever a caller is polled, woken or not.
    Unbounded,
}

const PLANNED: &str = "a planned panic";

pub fn planned_panic() -> ! {
    fail(PLANNED)
}

#[derive(Clone)]
struct World {
    /// An initializer has only the cells after its own, so a cell that keeps one does not keep itself.
    cells: [Option<Arc<dyn Subject>>; CELLS],
    ledger: Arc<Mutex<Ledger>>,
    start: Instant,
    polls: Polls,
}

/// The initializer of one call.
#[derive(Clone)]
pub struct Init {
    world: World,
    plan: Plan,
    call: usize,
}

impl Init {
    pub fn can_fail(&self) -> bool {
        self.plan.outcome == Outcome::Error
    }

    pub fn infallible(self) -> BoxFuture<'static, ()> {
        self.fallible().map(Result::unwrap).boxed()
    }

    pub fn fallible(self) -> BoxFuture<'static, Result<(), ()>> {
        let Self { world, plan, call } = self;
        Box::pin(async move {
            world.ledger().start_attempt(call, world.now());
            let has_failed = Mutex::new(true);
            let _end = OnDrop(|| {
                let has_failed = *has_failed.lock().unwrap();
                world
                    .ledger()
                    .end_attempt(plan.cell, has_failed, world.now());
            });
            if let Some(needed) = &plan.needs {
                let (_, mut call) = world.call(needed, None);
                let mut is_first_poll = true;
                let call = poll_fn(|cx| {
                    // The other cell's allowance bounds how often this happens.
                    if !is_first_poll {
                        world.ledger().wake_attempt(plan.cell);
                    }
                    is_first_poll = false;
                    call.poll_unpin(cx)
                });
                _ = call.await;
            }
            world
                .ledger()
                .work_ends_by(plan.cell, world.now() + plan.takes);
            let start = world.now();
            for step in 1..=plan.steps {
                let end = start + plan.takes * step / plan.steps;
                if world.now() < end {
                    sleep(end - world.now()).await;
                    world.ledger().wake_attempt(plan.cell);
                }
            }
            *has_failed.lock().unwrap() = plan.outcome != Outcome::Value;
            match plan.outcome {
                Outcome::Value => Ok(()),
                Outcome::Error => Err(()),
                Outcome::Panic => planned_panic(),
            }
        })
    }
}

/// Unlike tokio's, this is never pending for a time of zero.
async fn sleep(time: u64) {
    if time > 0 {
        tokio::time::sleep(Duration::from_millis(time)).await;
    }
}

impl World {
    fn now(&self) -> u64 {
        self.start.elapsed().as_millis() as u64
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A call's index in the ledger, and its future, which must be polled at once.
    fn call(&self, plan: &Plan, patient: Option<Caller>) -> (usize, BoxFuture<'_, Result<(), ()>>) {
        let call = self.ledger().arrive(plan.cell, patient, self.now());
        let mut init = Init {
            world: self.clone(),
            plan: plan.clone(),
            call,
        };
        init.world.cells[..=plan.cell].fill(None);
        let cell = self.cells[plan.cell].as_ref().unwrap();
        let future = async move {
            let _leave = OnDrop(|| self.ledger().leave(call));
            let mut caught = AssertUnwindSafe(cell.call(init)).catch_unwind();
            let counted = poll_fn(|cx| {
                if self.polls == Polls::Bounded && self.ledger().excess_poll.is_some() {
                    return Poll::Pending;
                }
                let polled = caught.poll_unpin(cx);
                let mut ledger = self.ledger();
                match polled {
                    Poll::Ready(_) => ledger.count_poll(call, Poll::Ready(()), self.now()),
                    Poll::Pending => ledger.count_poll(call, Poll::Pending, self.now()),
                }
                polled
            });
            let result = counted.await;
            self.ledger().calls[call].returned = Some(self.now());
            result.unwrap_or_else(|panic| {
                if panic.downcast_ref() != Some(&PLANNED) {
                    let message = panic.downcast_ref::<String>().map(String::as_str);
                    let message = message.or(panic.downcast_ref().copied());
                    self.ledger().surprises.push(format!("{message:?}"));
                }
                Err(())
            })
        };
        (call, future.boxed())
    }

    async fn act(self, caller: Caller, arrives: u64, style: Style, plan: Plan) {
        let within = |limit| timeout(Duration::from_millis(limit), self.call(&plan, None).1);
        sleep(arrives).await;
        match style {
            Style::Patient => _ = self.call(&plan, Some(caller)).1.await,
            Style::InBlockOn => {
                // It is slow to take each offer that it gets, which is one at each cell that it needs.
                for _ in plan.cell..CELLS {
                    self.ledger().allowance.caller_may_miss_an_offer(0);
                }
                _ = self.call(&plan, Some(caller)).1.await;
            }
            Style::Timeout(limit) => _ = within(limit).await,
            Style::Aborted(limit) => {
                let task = tokio::spawn(async move { self.call(&plan, None).1.await });
                sleep(limit).await;
                task.abort();
            }
            Style::Retries { limit, pause } => {
                while self.now() < TRAFFIC_ENDS {
                    if within(limit).await == Ok(Ok(())) {
                        return;
                    }
                    sleep(pause).await;
                }
            }
            Style::Idle {
                after,
                lasts,
                resumes,
            } => {
                let (call, mut future) = self.call(&plan, None);
                tokio::select! {
                    biased;
                    _ = &mut future => return,
                    () = sleep(after) => {}
                }
                // An idle future that is running its own initializer holds any cell up.
                let is_shared = self.cells[plan.cell].as_ref().unwrap().shares_attempts();
                if is_shared || self.ledger().calls[call].failures_by_turn.is_none() {
                    self.ledger().go_idle(call);
                    sleep(lasts).await;
                    if !resumes {
                        return;
                    }
                    self.ledger().resume(call);
                }
                _ = future.await;
            }
        }
    }
}

pub fn run(groups: &[Group], new: NewSubject, polls: Polls) -> Ledger {
    paused().block_on(async {
        let cells = std::array::from_fn(|_| Some(new()));
        let world = World {
            cells,
            ledger: Arc::default(),
            start: Instant::now(),
            polls,
        };
        world.ledger().allowance.shares_attempts = new().shares_attempts();
        let mut in_block_on = Vec::new();
        for (index, group) in groups.iter().enumerate() {
            let arrivals =
                (0..group.count).map(|number| (number, group.start + number * group.gap));
            for (number, arrives) in arrivals.filter(|&(_, arrives)| arrives < TRAFFIC_ENDS) {
                let caller =
                    world
                        .clone()
                        .act((index, number), arrives, group.style, group.init.clone());
                match group.style {
                    Style::InBlockOn => in_block_on.push(caller),
                    _ => drop(tokio::spawn(caller)),
                }
            }
        }
        // The end must not poll the callers again, which would make up for a lost wake.
        tokio::select! {
            biased;
            () = sleep(END) => {}
            _ = futures::future::join(join_all(in_block_on), std::future::pending::<()>()) => {}
        }
        world.ledger().clone()
    })
}
