//! Keys whose initializers need other keys, without a cycle, beside a vector of tokio's cells.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, FutureExt, join_all};
use once_async::OnceMap;
use once_async::future::undiagnosed;
use tokio::runtime::Builder;
use tokio::sync::OnceCell;
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::Run;
use crate::nesting::on_a_deep_stack;

#[derive(Clone, Copy)]
pub enum Shape {
    /// Each key needs 5 of the 120 before it.
    Band,
    /// Each needs 6 of all before it.
    Random,
    /// Each needs its left and upper neighbours.
    Table,
    /// Each needs the one before it.
    Chain,
    /// Each needs the two before it, and one task asks for the last.
    Recursion,
}

#[derive(Clone, Copy)]
pub enum On {
    OneThread,
    TwoWorkers,
}

#[derive(Clone, Copy)]
enum Contestant {
    Ours,
    Undiagnosed,
    Tokio,
}

struct Graph {
    contestant: Contestant,
    on: On,
    map: OnceMap<usize, ()>,
    cells: Vec<OnceCell<()>>,
    keys: Vec<Key>,
}

struct Key {
    /// The initializer first sleeps for each of these many ticks.
    sleeps: Vec<u64>,
    needs: Vec<usize>,
}

fn keys(shape: Shape, count: usize) -> Vec<Key> {
    let mut state = 1_u64;
    let mut below = move |limit: usize| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) as usize % limit
    };
    let width = count.isqrt();
    let key = |key: usize| {
        let distances = match shape {
            _ if key == 0 => Vec::new(),
            Shape::Band => (0..5).map(|_| 1 + below(key.min(120))).collect(),
            Shape::Random => (0..6).map(|_| 1 + below(key)).collect(),
            Shape::Table if key % width == 0 => vec![width],
            Shape::Table => vec![1, width],
            Shape::Chain => vec![1],
            Shape::Recursion => vec![1, 2],
        };
        let sleeps = match shape {
            Shape::Recursion => vec![1; if key == 0 { 20 } else { 0 }],
            _ => vec![1 + below(50) as u64],
        };
        let needs = distances.into_iter().filter_map(|it| key.checked_sub(it));
        Key {
            sleeps,
            needs: needs.collect(),
        }
    };
    (0..count).map(key).collect()
}

impl Graph {
    fn get(&self, key: usize) -> BoxFuture<'_, ()> {
        let init = move || async move {
            let Key { sleeps, needs } = &self.keys[key];
            for &ticks in sleeps {
                self.sleep(ticks).await;
            }
            join_all(needs.iter().map(|&needed| self.get(needed))).await;
        };
        let ours = move || async move { self.map.get_or_init(&key, init()).await };
        match self.contestant {
            Contestant::Ours => ours().boxed(),
            Contestant::Undiagnosed => undiagnosed(ours()).boxed(),
            Contestant::Tokio => self.cells[key].get_or_init(init).map(|&()| ()).boxed(),
        }
    }

    /// No real time passes. Only a runtime with one thread can pause its clock.
    async fn sleep(&self, ticks: u64) {
        match self.on {
            On::OneThread => sleep(Duration::from_millis(ticks)).await,
            On::TwoWorkers => {
                for _ in 0..ticks.div_ceil(10) {
                    yield_now().await;
                }
            }
        }
    }
}

fn time(contestant: Contestant, shape: Shape, count: usize, on: On) -> Duration {
    let runtime = match on {
        On::OneThread => Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build(),
        On::TwoWorkers => Builder::new_multi_thread()
            .worker_threads(2)
            .thread_stack_size(64 << 20)
            .build(),
    };
    let graph = Arc::new(Graph {
        contestant,
        on,
        map: OnceMap::new(),
        cells: (0..count).map(|_| OnceCell::new()).collect(),
        keys: keys(shape, count),
    });
    let first = match shape {
        Shape::Recursion => count - 1,
        _ => 0,
    };
    let spawn = |key| {
        let graph = Arc::clone(&graph);
        tokio::spawn(async move { graph.get(key).await })
    };
    runtime.unwrap().block_on(async {
        let start = Instant::now();
        for task in Vec::from_iter((first..count).map(spawn)) {
            task.await.unwrap();
        }
        start.elapsed()
    })
}

pub fn contestants(shape: Shape, count: usize, on: On) -> Vec<(&'static str, Run)> {
    let run = |contestant| -> Run {
        Box::new(move |runs| {
            on_a_deep_stack(move || (0..runs).map(|_| time(contestant, shape, count, on)).sum())
        })
    };
    vec![
        ("once-async", run(Contestant::Ours)),
        ("tokio", run(Contestant::Tokio)),
        ("undiagnosed", run(Contestant::Undiagnosed)),
    ]
}
