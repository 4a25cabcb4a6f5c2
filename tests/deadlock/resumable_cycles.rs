//! Resumable loads on a cycle keep each other alive, and yet every request for one ends.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use once_async::OnceMap;
use tokio::task::{JoinError, yield_now};
use tokio::time::{sleep, timeout};

use crate::common::{PollLimit, multi_thread, no_hang, paused};

const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
enum Loads {
    Ordinary,
    Resumable,
}

/// An alarm goes to whoever is polling the load, and its starter may then have nothing to run.
#[track_caller]
fn assert_is_alarm(error: JoinError) {
    let message = *error.into_panic().downcast::<String>().unwrap();
    // A message has this file's path in it.
    let words = message.replace(file!(), "");
    let kinds = ["cycle", "recursive", "its resumable load panicked"];
    assert!(kinds.iter().any(|kind| words.contains(kind)), "{message}");
}

fn import(
    map: Arc<OnceMap<String, ()>>,
    loads: Loads,
    name: &'static str,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let inner_map = Arc::clone(&map);
        let needs = move |name| import(Arc::clone(&inner_map), loads, name);
        let load = async move {
            match name {
                "app" => {
                    sleep(20 * MILLISECOND).await;
                    futures::join!(needs("slow"), needs("lib"));
                }
                "lib" => {
                    sleep(10 * MILLISECOND).await;
                    needs("app").await;
                }
                _ => sleep(30 * MILLISECOND).await,
            }
        };
        match loads {
            Loads::Ordinary => map.get_or_init(name, load).await,
            Loads::Resumable => map.get_or_init_resumable(name, load).await,
        }
    })
}

fn four_requests_for_two_keys_end(loads: Loads) {
    no_hang(move || {
        paused().block_on(async {
            // There is room for a few callers to make way for an idle one.
            let (map, limit) = (Arc::new(OnceMap::new()), PollLimit::new(2_000));
            let requests = [(0, "app"), (0, "app"), (10, "lib"), (20, "lib")].map(|(at, name)| {
                let request = limit.apply(import(Arc::clone(&map), loads, name));
                tokio::spawn(sleep(at * MILLISECOND).then(|()| request))
            });
            let results = timeout(10_000 * MILLISECOND, join_all(requests)).await;
            for result in results.expect("every request ends") {
                assert_is_alarm(result.unwrap_err());
            }
        });
    });
}

#[test]
fn every_request_ends_when_a_load_on_the_cycle_also_awaits_a_slow_one() {
    four_requests_for_two_keys_end(Loads::Resumable);
}

#[test]
fn it_does_with_ordinary_loads_too() {
    four_requests_for_two_keys_end(Loads::Ordinary);
}

/// A linear congruential generator, so that a seed gives the same graph on every platform.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }
}

struct Node {
    yields: usize,
    needs: Vec<usize>,
}

struct Graph {
    nodes: Vec<Node>,
    map: OnceMap<usize, usize>,
    loads: Loads,
}

impl Graph {
    fn new(random: &mut Random, loads: Loads) -> Self {
        let keys = 3 + random.below(3);
        // The first is slow and healthy, so that loads on a cycle are still woken after an alarm.
        let mut nodes = vec![Node {
            yields: 30,
            needs: Vec::new(),
        }];
        for key in 1..keys {
            let mut needs = Vec::new();
            for _ in 0..2 + random.below(2) {
                needs.push((key + 1 + random.below(keys - 1)) % keys);
            }
            let yields = random.below(4);
            nodes.push(Node { yields, needs });
        }
        let map = OnceMap::new();
        Self { nodes, map, loads }
    }

    /// A path with more steps than there are keys has gone round a cycle.
    fn reaches_a_cycle(&self, key: usize, steps: usize) -> bool {
        let mut needs = self.nodes[key].needs.iter();
        steps > self.nodes.len() || needs.any(|&next| self.reaches_a_cycle(next, steps + 1))
    }

    fn get(self: Arc<Self>, key: usize) -> BoxFuture<'static, usize> {
        let graph = Arc::clone(&self);
        let load = async move {
            let node = &graph.nodes[key];
            for _ in 0..node.yields {
                yield_now().await;
            }
            join_all(node.needs.iter().map(|&next| Arc::clone(&graph).get(next))).await;
            key
        };
        Box::pin(async move {
            match self.loads {
                Loads::Ordinary => self.map.get_or_init(&key, load).await,
                Loads::Resumable => self.map.get_or_init_resumable(&key, load).await,
            }
        })
    }
}

async fn request_random_keys(seed: u64, loads: Loads) {
    let mut random = Random(seed);
    let graph = Arc::new(Graph::new(&mut random, loads));
    let mut requests = Vec::new();
    for _ in 0..8 {
        let key = random.below(graph.nodes.len());
        requests.push((key, tokio::spawn(Arc::clone(&graph).get(key))));
    }
    for (key, request) in requests {
        // Polls have no bound here, as the system decides how long a caller has to make way.
        let Ok(result) = timeout(Duration::from_secs(20), request).await else {
            panic!("a request for key {key} hung with seed {seed}");
        };
        assert_eq!(
            result.is_err(),
            graph.reaches_a_cycle(key, 0),
            "seed {seed}"
        );
        match result {
            Ok(value) => assert_eq!(value, key),
            Err(error) => assert_is_alarm(error),
        }
    }
}

fn requests_on_random_graphs_end(loads: Loads) {
    no_hang(move || {
        let runtime = multi_thread(4);
        for seed in 0..400 {
            runtime.block_on(request_random_keys(seed, loads));
        }
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn every_request_on_a_small_cyclic_graph_ends_on_four_workers() {
    requests_on_random_graphs_end(Loads::Resumable);
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn it_does_on_graphs_of_ordinary_loads_too() {
    requests_on_random_graphs_end(Loads::Ordinary);
}
