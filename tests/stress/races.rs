//! Threads and tasks race on fresh cells, with random errors, panics, aborts and timeouts.

use std::cell::UnsafeCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use once_async::{OnceAsync, TryLazyAsync};

use crate::common::{Counter, OnDrop, fail, multi_thread, size, yield_once};
use crate::rounds::run_rounds;

const TASKS: usize = size(48, 3);

/// What the attempts of one round share. All of it is relaxed, so only the cell orders them.
#[derive(Default)]
struct Round {
    random: AtomicU32,
    running: AtomicBool,
    overlapped: AtomicBool,
    /// Plain data, for ThreadSanitizer to watch.
    attempts: UnsafeCell<u64>,
    successes: AtomicU32,
}

// SAFETY: only attempts touch `attempts`, and that they take turns is what is being tested.
unsafe impl Sync for Round {}

impl Round {
    fn below(&self, limit: u64) -> u64 {
        let state = self.random.fetch_add(0x9e37_79b9, Relaxed);
        let mixed = u64::from(state ^ (state >> 15)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        (mixed >> 33) % limit
    }

    fn timeout(&self) -> Duration {
        Duration::from_micros(self.below(200))
    }

    /// Holds until the attempt is over.
    fn begin(&self) -> impl Sized {
        self.overlapped
            .fetch_or(self.running.swap(true, Relaxed), Relaxed);
        OnDrop(|| self.running.store(false, Relaxed))
    }

    fn end(&self) -> Result<Box<u64>, ()> {
        // SAFETY: as for `Sync`.
        let attempt = unsafe { self.attempts.get().replace(*self.attempts.get() + 1) };
        match self.below(24) {
            0 => {
                self.successes.fetch_add(1, Relaxed);
                Ok(Box::new(attempt))
            }
            1..4 => fail("planned"),
            _ => Err(()),
        }
    }

    fn attempt(&self) -> Result<Box<u64>, ()> {
        let _running = self.begin();
        (0..self.below(3)).for_each(|_| thread::yield_now());
        self.end()
    }

    async fn async_attempt(self: Arc<Self>) -> Result<Box<u64>, ()> {
        let _running = self.begin();
        for _ in 0..self.below(4) {
            yield_once().await;
        }
        self.end()
    }
}

/// A cell, and one random call on it from each side. `None` is a failure or a timeout.
trait Subject: Send + Sync + 'static {
    fn new(round: &Arc<Round>) -> Self;
    fn block(&self, round: &Round, may_observe: bool) -> Option<u64>;
    fn call(&self, round: &Arc<Round>) -> impl Future<Output = Option<u64>> + Send;
}

impl Subject for OnceAsync<Box<u64>> {
    fn new(_: &Arc<Round>) -> Self {
        Self::new()
    }

    fn block(&self, round: &Round, may_observe: bool) -> Option<u64> {
        let value = match round.below(16) {
            0 if may_observe => self.wait_blocking(),
            0..3 => self.wait_blocking_timeout(round.timeout())?,
            3..8 => self
                .get_or_try_init_blocking_timeout(round.timeout(), || round.attempt())?
                .ok()?,
            _ => self.get_or_try_init_blocking(|| round.attempt()).ok()?,
        };
        Some(**value)
    }

    async fn call(&self, round: &Arc<Round>) -> Option<u64> {
        match round.below(8) {
            0 => Some(**self.wait().await),
            _ => Some(
                **self
                    .get_or_try_init(round.clone().async_attempt())
                    .await
                    .ok()?,
            ),
        }
    }
}

type Init = Box<dyn Fn() -> BoxFuture<'static, Result<Box<u64>, ()>> + Send + Sync>;

impl Subject for TryLazyAsync<Box<u64>, (), Init> {
    fn new(round: &Arc<Round>) -> Self {
        let round = Arc::clone(round);
        Self::new(Box::new(move || {
            let (attempt, round) = (round.clone().async_attempt(), round.clone());
            async move {
                // A wake from another thread, once the attempt has begun on the runtime.
                if let (0, Ok(runtime)) = (round.below(2), tokio::runtime::Handle::try_current()) {
                    runtime.spawn(async {}).await.unwrap();
                }
                attempt.await
            }
            .boxed()
        }))
    }

    fn block(&self, round: &Round, _: bool) -> Option<u64> {
        let result = match round.below(8) {
            0 => {
                self.abort_attempt();
                return None;
            }
            1..4 => self.force_blocking_timeout(round.timeout())?,
            _ => self.force_blocking(),
        };
        Some(**result.ok()?)
    }

    async fn call(&self, _: &Arc<Round>) -> Option<u64> {
        Some(**self.force().await.ok()?)
    }
}

/// One key of a map, among others that come and go.
#[cfg(feature = "map")]
impl Subject for once_async::OnceMap<u64, Box<u64>> {
    fn new(_: &Arc<Round>) -> Self {
        Self::new()
    }

    fn block(&self, round: &Round, _: bool) -> Option<u64> {
        let other = 1 + round.below(64);
        let value = match round.below(12) {
            0 => self.insert(other, Box::new(0)).and(None)?,
            1 => self.remove(&other).and(None)?,
            2 => self.remove_if(&0, |_| false)?,
            3 => {
                self.retain(|&key, _| key == 0 || key == other);
                self.get(&0)?
            }
            7 => self
                .remove_matching(|&key, _| key == other)
                .pop()
                .and(None)?,
            8 => self
                .get_or_try_init_unshared_blocking(&0, || round.attempt())
                .ok()?,
            4..7 => self
                .get_or_try_init_blocking_timeout(&0, round.timeout(), || round.attempt())?
                .ok()?,
            _ => self.get_or_try_init_blocking(&0, || round.attempt()).ok()?,
        };
        Some(*value)
    }

    async fn call(&self, round: &Arc<Round>) -> Option<u64> {
        let attempt = round.clone().async_attempt();
        let value = match round.below(6) {
            1 => self.get_or_try_init_unshared(&0, attempt).await.ok()?,
            2 | 3 => self.get_or_try_init_resumable(&0, attempt).await.ok()?,
            0 => {
                let other_error = attempt.map(|result| result.map_err(|()| "failed"));
                self.get_or_try_init(&0, other_error).await.ok()?
            }
            _ => self.get_or_try_init(&0, attempt).await.ok()?,
        };
        Some(*value)
    }
}

/// A planned panic in a resumable load can leave its starter with nothing to run.
fn is_lost_load(panic: &dyn std::any::Any) -> bool {
    let message = panic.downcast_ref::<String>();
    message.is_some_and(|it| it.contains("its resumable load panicked"))
}

fn unless_planned<T>(result: thread::Result<Option<T>>) -> Option<T> {
    result.unwrap_or_else(|panic| match panic.downcast_ref::<&str>() {
        Some(&"planned") => None,
        _ if is_lost_load(&*panic) => None,
        _ => std::panic::resume_unwind(panic),
    })
}

async fn task<S: Subject>(cell: Arc<S>, round: Arc<Round>) -> u64 {
    loop {
        let call = AssertUnwindSafe(cell.call(&round))
            .catch_unwind()
            .map(unless_planned);
        let patience = async {
            match round.below(8) {
                0 => tokio::time::sleep(round.timeout()).await,
                1..4 => {
                    yield_once().await;
                    yield_once().await
                }
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            value = call => if let Some(value) = value { return value },
            () = patience => {}
        }
        tokio::task::yield_now().await;
    }
}

fn round<S: Subject>(runtime: &tokio::runtime::Handle, seed: u32) {
    let round = Arc::new(Round {
        random: seed.wrapping_mul(1_000_003).into(),
        ..Round::default()
    });
    let cell = Arc::new(S::new(&round));
    let tasks: Vec<_> = (0..TASKS)
        .map(|_| runtime.spawn(task(cell.clone(), round.clone())))
        .collect();
    let (threads, started) = (
        size(3, 1) * thread::available_parallelism().unwrap().get().min(16),
        Counter::new(),
    );
    let mut values: Vec<u64> = thread::scope(|scope| {
        let call = || {
            // The first thread never just waits, so that somebody always keeps trying.
            let may_observe = started.bump() > 1;
            let block = || catch_unwind(AssertUnwindSafe(|| cell.block(&round, may_observe)));
            std::iter::repeat_with(block)
                .find_map(unless_planned)
                .unwrap()
        };
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(call)).collect();
        tasks
            .iter()
            .filter(|_| round.below(6) == 0)
            .for_each(|task| task.abort());
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    for result in runtime.block_on(futures::future::join_all(tasks)) {
        values.extend(result.map_err(|error| assert!(error.is_cancelled(), "{error}")));
    }
    assert!(
        !round.overlapped.load(Relaxed),
        "attempts overlapped in round {seed}"
    );
    assert_eq!(round.successes.load(Relaxed), 1, "round {seed}");
    // SAFETY: every caller has been joined.
    let last_attempt = unsafe { *round.attempts.get() } - 1;
    assert!(
        values.iter().all(|&value| value == last_attempt),
        "round {seed}"
    );
}

fn stress<S: Subject>() {
    let runtime = multi_thread(3);
    let handle = runtime.handle().clone();
    run_rounds(500, move |seed| round::<S>(&handle, seed));
}

#[test]
fn once_async() {
    stress::<OnceAsync<Box<u64>>>();
}

#[test]
fn lazy() {
    stress::<TryLazyAsync<Box<u64>, (), Init>>();
}

#[test]
#[cfg(feature = "map")]
fn once_map() {
    stress::<once_async::OnceMap<u64, Box<u64>>>();
}

/// A flight keeps nothing, so the work puts its first success aside, and later runs return that.
#[cfg(feature = "map")]
type Flights = (
    once_async::SingleFlight<(), Option<u64>>,
    std::sync::OnceLock<u64>,
);

#[cfg(feature = "map")]
impl Subject for Flights {
    fn new(_: &Arc<Round>) -> Self {
        Self::default()
    }

    fn block(&self, round: &Round, _: bool) -> Option<u64> {
        let (flights, aside) = self;
        let work = || match aside.get() {
            Some(&value) => Some(value),
            None => round.attempt().ok().map(|new| *aside.get_or_init(|| *new)),
        };
        match round.below(2) {
            0 => flights.run_blocking_timeout(&(), round.timeout(), work)?,
            _ => flights.run_blocking(&(), work),
        }
    }

    async fn call(&self, round: &Arc<Round>) -> Option<u64> {
        let (flights, aside) = self;
        let work = async {
            if let Some(&value) = aside.get() {
                return Some(value);
            }
            let new = round.clone().async_attempt().await.ok()?;
            Some(*aside.get_or_init(|| *new))
        };
        flights.run(&(), work).await
    }
}

#[test]
#[cfg(feature = "map")]
fn single_flight() {
    stress::<Flights>();
}
