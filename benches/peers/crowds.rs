//! Crowds of real tasks and threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use once_cell::sync::OnceCell;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

use crate::cells::{Async, Blocking};

/// One cell, and a clock that runs from its initializer's return to its last waiter's.
#[derive(Default)]
struct Race<C> {
    cell: C,
    waiters: usize,
    arrived: AtomicUsize,
    finished: AtomicUsize,
    start: OnceCell<Instant>,
    end: OnceCell<Instant>,
    /// Threads wait here afterwards, so that their exits are not timed.
    exit: OnceCell<()>,
}

impl<C: Default> Race<C> {
    fn new(waiters: usize) -> Arc<Self> {
        Arc::new(Self {
            waiters,
            ..Self::default()
        })
    }

    fn arrive(&self) {
        self.arrived.fetch_add(1, Relaxed);
    }

    fn until_all_sleep(&self) {
        while self.arrived.load(Relaxed) < self.waiters {
            thread::sleep(Duration::from_micros(100));
        }
        thread::sleep(Duration::from_millis(2));
    }

    fn start(&self) -> u64 {
        self.start.get_or_init(Instant::now);
        1
    }

    fn finish(&self) {
        if self.finished.fetch_add(1, Relaxed) + 1 == self.waiters {
            self.end.get_or_init(Instant::now);
        }
    }

    fn time(&self, threads: Vec<thread::JoinHandle<()>>) -> Duration {
        let time = *self.end.wait() - *self.start.wait();
        self.exit.get_or_init(|| ());
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        time
    }
}

fn spawn_threads<C: Blocking>(race: &Arc<Race<C>>, count: usize) -> Vec<thread::JoinHandle<()>> {
    let spawn = |race: Arc<Race<C>>| {
        thread::spawn(move || {
            race.arrive();
            race.cell.block(|| unreachable!());
            race.finish();
            race.exit.wait();
        })
    };
    (0..count).map(|_| spawn(race.clone())).collect()
}

/// Has a task initialize the cell while `tasks` others wait, and whatever `threads` spawns.
fn on_tokio<C: Async>(
    runtime: &Runtime,
    race: Arc<Race<C>>,
    tasks: usize,
    threads: impl FnOnce(&Arc<Race<C>>) -> Vec<thread::JoinHandle<()>>,
) -> Duration {
    let ((claimed, is_claimed), (go, may_go)) = (oneshot::channel(), oneshot::channel());
    let own = race.clone();
    runtime.spawn(async move {
        let init = || async {
            claimed.send(()).unwrap();
            may_go.await.unwrap();
            own.start()
        };
        own.cell.call(init).await;
    });
    is_claimed.blocking_recv().unwrap();
    for race in std::iter::repeat_n(race.clone(), tasks) {
        runtime.spawn(async move {
            race.arrive();
            race.cell.call(|| async { unreachable!() }).await;
            race.finish();
        });
    }
    let threads = threads(&race);
    race.until_all_sleep();
    go.send(()).unwrap();
    race.time(threads)
}

pub fn two_workers() -> Runtime {
    Builder::new_multi_thread()
        .worker_threads(2)
        .build()
        .unwrap()
}

pub fn tasks<C: Async>(count: usize) -> impl Fn(u64) -> Duration {
    move |runs| {
        let runtime = two_workers();
        (0..runs)
            .map(|_| on_tokio(&runtime, Race::<C>::new(count), count, |_| Vec::new()))
            .sum()
    }
}

pub fn mixed<C: Async + Blocking>(threads: usize, tasks: usize) -> impl Fn(u64) -> Duration {
    move |runs| {
        let runtime = two_workers();
        let spawn = |race: &Arc<Race<C>>| spawn_threads(race, threads);
        (0..runs)
            .map(|_| on_tokio(&runtime, Race::new(threads + tasks), tasks, spawn))
            .sum()
    }
}

pub fn threads<C: Blocking>(count: usize) -> impl Fn(u64) -> Duration {
    let run = move |_| {
        let (race, mut threads) = (Race::<C>::new(count), Vec::new());
        race.cell.block(|| {
            threads = spawn_threads(&race, count);
            race.until_all_sleep();
            race.start()
        });
        race.time(threads)
    };
    move |runs| (0..runs).map(run).sum()
}

/// From the first spawn to the last task's end, on one thread. Each attempt yields once and fails.
pub fn failures<C: Async>(count: usize) -> impl Fn(u64) -> Duration {
    let run = async move || {
        let contend = |cell: Arc<C>| {
            tokio::spawn(async move {
                let init = || async {
                    tokio::task::yield_now().await;
                    Err(())
                };
                cell.try_call(init).await.unwrap_err();
            })
        };
        let tasks: Vec<_> = std::iter::repeat_n(Arc::default(), count)
            .map(contend)
            .collect();
        for task in tasks {
            task.await.unwrap();
        }
    };
    move |runs| {
        let (runtime, start) = (
            Builder::new_current_thread().build().unwrap(),
            Instant::now(),
        );
        (0..runs).for_each(|_| runtime.block_on(run()));
        start.elapsed()
    }
}
