//! Threads fail one after another on a busy machine, beside older futures that miss every offer.
//!
//! Those futures are polled during each attempt and never between two, so their offers grow as long as
//! any can be. A thread must still make way only briefly.

use std::future::{pending, ready};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use once_async::OnceAsync;

use crate::common::{OnDrop, Task, run_woken, size};
use crate::random::Random;
use crate::rounds::run_rounds;

/// A whole round should take some milliseconds for each call. The rest is for a loaded machine. A thread
/// that made way by yielding for each poll of an offer would lose a time slice 32,768 times.
const TOO_LONG: Duration = Duration::from_secs(size(5, 100) as u64);

trait Subject: Default + Sync {
    fn call(&self, init: impl Future<Output = u64>) -> impl Future<Output = u64>;

    /// Returns `None` if the timeout came first.
    fn block(
        &self,
        timeout: Option<Duration>,
        init: impl FnOnce() -> Result<u64, ()>,
    ) -> Option<Result<u64, ()>>;
}

impl Subject for OnceAsync<u64> {
    async fn call(&self, init: impl Future<Output = u64>) -> u64 {
        *self.get_or_init(init).await
    }

    fn block(
        &self,
        timeout: Option<Duration>,
        init: impl FnOnce() -> Result<u64, ()>,
    ) -> Option<Result<u64, ()>> {
        let result = match timeout {
            Some(timeout) => self.get_or_try_init_blocking_timeout(timeout, init)?,
            None => self.get_or_try_init_blocking(init),
        };
        Some(result.copied())
    }
}

#[cfg(feature = "map")]
impl Subject for once_async::OnceMap<u8, u64> {
    async fn call(&self, init: impl Future<Output = u64>) -> u64 {
        self.get_or_init(&0, init).await
    }

    fn block(
        &self,
        timeout: Option<Duration>,
        init: impl FnOnce() -> Result<u64, ()>,
    ) -> Option<Result<u64, ()>> {
        let result = match timeout {
            Some(timeout) => self.get_or_try_init_blocking_timeout(&0, timeout, init)?,
            None => self.get_or_try_init_blocking(&0, init),
        };
        Some(result.map_err(drop))
    }
}

/// Each attempt sends `attempts` a channel, and fails when that has been closed.
fn keep_failing(subject: &impl Subject, mut random: Random, attempts: Sender<Sender<()>>) {
    for _ in 0..size(5, 2) {
        let timeout = random.pick(&[None, Some(0), Some(1), Some(10)]);
        let timeout = timeout.map(Duration::from_millis);
        let start = Instant::now();
        let result = subject.block(timeout, || {
            let (running, closed) = mpsc::channel();
            attempts.send(running).unwrap();
            _ = closed.recv();
            Err(())
        });
        let took = start.elapsed();
        assert!(took < TOO_LONG, "{took:?} with the timeout {timeout:?}");
        match result {
            Some(result) => assert_eq!(result, Err(())),
            None => assert!(took >= timeout.unwrap(), "{took:?} of {timeout:?}"),
        }
    }
}

fn round<S: Subject>(seed: u32) {
    let mut random = Random::new(seed.into());
    let subject = &S::default();
    let first = Task::pending(subject.call(pending()));
    let mut slow = Vec::new();
    for _ in 0..1 + random.below(3) {
        slow.push(Task::pending(subject.call(ready(7))));
    }
    drop(first);

    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _end = OnDrop(|| is_over.store(true, Relaxed));
        // With a core to spare, a yield would return at once.
        for _ in 0..size(2, 0) * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    std::hint::spin_loop();
                }
            });
        }

        let (attempts, started) = mpsc::channel();
        for _ in 0..1 + random.below(3) {
            let (random, attempts) = (Random::new(random.below(1 << 30) as u64), attempts.clone());
            scope.spawn(move || keep_failing(subject, random, attempts));
        }
        drop(attempts);
        for running in started {
            for task in &mut slow {
                assert!(task.poll().is_pending());
            }
            drop(running);
        }
    });

    // The last failure has woken them.
    let (values, _) = run_woken(slow);
    assert!(values.iter().all(|&value| value == 7));
}

#[test]
fn once_async() {
    run_rounds(4, round::<OnceAsync<u64>>);
}

#[test]
#[cfg(feature = "map")]
fn once_map() {
    run_rounds(4, round::<once_async::OnceMap<u8, u64>>);
}
