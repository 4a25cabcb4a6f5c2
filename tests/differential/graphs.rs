//! Random graphs of keys whose initializers need other keys, beside a vector of tokio's cells.
//!
//! Where the peer hangs this crate must raise an alarm, and everywhere else give the same value.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, join_all};
use once_async::{LazyAsync, OnceAsync};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep, timeout};

use crate::common::{no_hang, paused, size};
use crate::random::{Random, seeds};

/// An initializer sleeps and then joins some keys, in each of its steps.
type Steps = Vec<(Duration, Vec<usize>)>;

/// Keys need earlier ones, except for `strays` that may need any, and so may close cycles.
fn generate(seed: u64, strays: usize) -> Vec<Steps> {
    let mut random = Random::new(seed);
    let (count, reach) = (1 + random.below(size(60, 6)), random.pick(&[2, 8, 60]));
    let mut step = |key: usize| {
        let needs = (0..random.below(4).min(key)).map(|_| key - 1 - random.below(reach.min(key)));
        let needs = Vec::from_iter(needs);
        (Duration::from_millis(random.pick(&[0, 1, 5, 20])), needs)
    };
    let mut keys = Vec::from_iter((0..count).map(|key| vec![step(key), step(key)]));
    for _ in 0..strays {
        let (_, needs) = &mut keys[random.below(count)][random.below(2)];
        needs.insert(random.below(needs.len() + 1), random.below(count));
    }
    keys
}

#[derive(Clone, Copy, Debug)]
enum Subject {
    Peer,
    Cells,
    Lazies,
    #[cfg(feature = "map")]
    Map,
}

type Start = Box<dyn Fn() -> BoxFuture<'static, u64> + Send + Sync>;

struct Graph {
    subject: Subject,
    keys: Vec<Steps>,
    peers: Vec<OnceCell<u64>>,
    cells: Vec<OnceAsync<u64>>,
    lazies: Vec<LazyAsync<u64, Start>>,
    #[cfg(feature = "map")]
    map: once_async::OnceMap<usize, u64>,
}

impl Graph {
    fn new(subject: Subject, keys: &[Steps]) -> Arc<Self> {
        let lazy = |graph: Weak<Self>, key| {
            LazyAsync::new(Box::new(move || graph.upgrade().unwrap().init(key)) as Start)
        };
        Arc::new_cyclic(|graph| Self {
            subject,
            keys: keys.to_vec(),
            peers: keys.iter().map(|_| OnceCell::new()).collect(),
            cells: keys.iter().map(|_| OnceAsync::new()).collect(),
            lazies: Vec::from_iter((0..keys.len()).map(|key| lazy(graph.clone(), key))),
            #[cfg(feature = "map")]
            map: once_async::OnceMap::new(),
        })
    }

    fn init(self: Arc<Self>, key: usize) -> BoxFuture<'static, u64> {
        Box::pin(async move {
            let mut value = key as u64;
            for (delay, needs) in &self.keys[key] {
                if !delay.is_zero() {
                    sleep(*delay).await;
                }
                for needed in join_all(needs.iter().map(|&it| self.clone().get(it))).await {
                    value = value.wrapping_mul(31).wrapping_add(needed);
                }
            }
            value
        })
    }

    async fn get(self: Arc<Self>, key: usize) -> u64 {
        let init = || self.clone().init(key);
        match self.subject {
            Subject::Peer => *self.peers[key].get_or_init(init).await,
            Subject::Cells => *self.cells[key].get_or_init_with(init).await,
            Subject::Lazies => *self.lazies[key].force().await,
            #[cfg(feature = "map")]
            Subject::Map => self.map.get_or_init(&key, init()).await,
        }
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Value(u64, Duration),
    Alarm,
    Hang,
}

/// Gives each key a task, the last key first for odd seeds.
fn run(subject: Subject, keys: &[Steps], seed: u64) -> Vec<Outcome> {
    /// A lazy's attempt that has lost its callers still owns its graph. Leak checkers look here.
    static UNFINISHED: Mutex<Vec<Arc<Graph>>> = Mutex::new(Vec::new());

    let graph = Graph::new(subject, keys);
    let outcomes = paused().block_on(async {
        let start = Instant::now();
        let task = |index: usize| {
            let key = [index, keys.len() - 1 - index][seed as usize % 2];
            let value = graph.clone().get(key);
            let value = value.map(move |value| Outcome::Value(value, start.elapsed()));
            // Outside the task, so that its end does not poll a call which diagnosis has forgotten.
            timeout(Duration::from_secs(3_600), tokio::spawn(value))
        };
        join_all((0..keys.len()).map(task)).await
    });
    if Arc::strong_count(&graph) > 1 {
        UNFINISHED.lock().unwrap().push(graph);
    }
    let outcomes = outcomes.into_iter().map(|outcome| match outcome {
        Ok(Ok(value)) => value,
        Ok(Err(error)) => {
            let message = error.into_panic().downcast::<String>().unwrap();
            assert!(message.contains("recursive") || message.contains("cycle"));
            Outcome::Alarm
        }
        Err(_) => Outcome::Hang,
    });
    outcomes.collect()
}

fn compare(strays: usize, agree: fn(&Outcome, &Outcome) -> bool) {
    for seed in seeds(100) {
        no_hang(move || {
            let keys = generate(seed, strays);
            let theirs = run(Subject::Peer, &keys, seed);
            for subject in [
                Subject::Cells,
                Subject::Lazies,
                #[cfg(feature = "map")]
                Subject::Map,
            ] {
                for pair in run(subject, &keys, seed).iter().zip(&theirs) {
                    assert!(agree(pair.0, pair.1), "{subject:?}, seed {seed}: {pair:?}");
                }
            }
        });
    }
}

#[test]
fn without_cycles_each_key_has_the_same_value_at_the_same_time() {
    compare(0, Outcome::eq);
}

#[test]
fn exactly_the_keys_that_hang_on_the_peer_get_an_alarm() {
    compare(3, |ours, theirs| match (ours, theirs) {
        // An alarm also cancels the initializers beside it, which then start again.
        (Outcome::Value(ours, _), Outcome::Value(theirs, _)) => ours == theirs,
        pair => pair == (&Outcome::Alarm, &Outcome::Hang),
    });
}
