//! Small graphs of keys on four workers. A request that leads to a cycle must end with an alarm, and any
//! other with its value.

use std::panic;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use once_async::{LazyAsync, OnceAsync};
use tokio::runtime::Handle;

use crate::common::{multi_thread, size, yield_once};
use crate::random::Random;
use crate::rounds::run_rounds;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Cell,
    Lazy,
    #[cfg(feature = "map")]
    Load,
    #[cfg(feature = "map")]
    ResumableLoad,
}

/// What lets other tasks in, before a request or a step of an initializer.
#[derive(Clone, Copy, Debug)]
enum Pause {
    None,
    WakeItself,
    /// tokio holds this wake back until the worker has nothing else to run.
    Yield,
    /// This wake may come from another worker.
    AwaitTask,
    /// Long enough for the other requests to come, and to fall asleep.
    Sleep,
}

impl Pause {
    fn pick(random: &mut Random) -> Self {
        random.pick(&[
            Self::None,
            Self::WakeItself,
            Self::Yield,
            Self::AwaitTask,
            Self::Sleep,
        ])
    }

    async fn take(self) {
        match self {
            Self::None => {}
            Self::WakeItself => yield_once().await,
            Self::Yield => tokio::task::yield_now().await,
            Self::AwaitTask => tokio::spawn(async {}).await.unwrap(),
            Self::Sleep => tokio::time::sleep(Duration::from_millis(1)).await,
        }
    }
}

#[derive(Debug)]
struct Key {
    kind: Kind,
    /// The initializer pauses and then joins some keys, in each of its steps.
    steps: [(Pause, Vec<usize>); 2],
}

fn generate(random: &mut Random, kinds: &[Kind]) -> Vec<Key> {
    let count = 2 + random.below(size(4, 1));
    let mut keys = Vec::new();
    for key in 0..count {
        let mut steps = [(); 2].map(|()| (Pause::pick(random), Vec::new()));
        for (_, needs) in &mut steps {
            for _ in 0..random.below(3).min(key) {
                needs.push(random.below(key));
            }
        }
        let kind = random.pick(kinds);
        keys.push(Key { kind, steps });
    }
    // So far keys need only earlier ones. The hard cases are cycles that cross, so there are many of these.
    for _ in 0..1 + random.below(8) {
        let key = random.below(count - 1);
        let (_, needs) = &mut keys[key].steps[random.below(2)];
        needs.push(key + 1 + random.below(count - 1 - key));
    }
    keys
}

fn combine(value: u64, needed: u64) -> u64 {
    value.wrapping_mul(31).wrapping_add(needed)
}

/// The value of a key that is needed at `depth`, or `None` if it leads to a cycle.
fn expected(keys: &[Key], key: usize, depth: usize) -> Option<u64> {
    if depth == keys.len() {
        return None;
    }
    let mut value = key as u64;
    for (_, needs) in &keys[key].steps {
        for &need in needs {
            value = combine(value, expected(keys, need, depth + 1)?);
        }
    }
    Some(value)
}

type Start = Box<dyn Fn() -> BoxFuture<'static, u64> + Send + Sync>;

struct Graph {
    keys: Vec<Key>,
    cells: Vec<OnceAsync<u64>>,
    lazies: Vec<LazyAsync<u64, Start>>,
    #[cfg(feature = "map")]
    map: once_async::OnceMap<usize, u64>,
}

impl Graph {
    fn new(keys: Vec<Key>) -> Arc<Self> {
        let lazy = |graph: Weak<Self>, key| {
            LazyAsync::new(Box::new(move || graph.upgrade().unwrap().init(key)) as Start)
        };
        Arc::new_cyclic(|graph| Self {
            cells: keys.iter().map(|_| OnceAsync::new()).collect(),
            lazies: Vec::from_iter((0..keys.len()).map(|key| lazy(graph.clone(), key))),
            #[cfg(feature = "map")]
            map: once_async::OnceMap::new(),
            keys,
        })
    }

    fn init(self: Arc<Self>, key: usize) -> BoxFuture<'static, u64> {
        Box::pin(async move {
            let mut value = key as u64;
            for (pause, needs) in &self.keys[key].steps {
                pause.take().await;
                for needed in join_all(needs.iter().map(|&need| self.get(need))).await {
                    value = combine(value, needed);
                }
            }
            value
        })
    }

    async fn get(self: &Arc<Self>, key: usize) -> u64 {
        let init = || self.clone().init(key);
        match self.keys[key].kind {
            Kind::Cell => *self.cells[key].get_or_init_with(init).await,
            Kind::Lazy => *self.lazies[key].force().await,
            #[cfg(feature = "map")]
            Kind::Load => self.map.get_or_init(&key, init()).await,
            #[cfg(feature = "map")]
            Kind::ResumableLoad => self.map.get_or_init_resumable(&key, init()).await,
        }
    }
}

/// An alarm in a resumable load goes to the caller that polls it, which may leave its starter with no load.
fn is_alarm(message: &str) -> bool {
    message.starts_with("once-async")
        && (message.contains("recursive")
            || message.contains("cycle")
            || message.contains("its resumable load panicked"))
}

/// Printing an alarm is slow enough to hide races, and a long run would keep all that it printed.
fn silence_alarms() {
    static SILENCED: Once = Once::new();
    SILENCED.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let message = panic.payload().downcast_ref::<String>();
            if !message.is_some_and(|message| is_alarm(message)) {
                print(panic);
            }
        }));
    });
}

fn round(runtime: &Handle, kinds: &[Kind], seed: u32) {
    let mut random = Random::new(seed.into());
    let graph = Graph::new(generate(&mut random, kinds));
    let mut requests = Vec::new();
    for _ in 0..2 + random.below(size(16, 1)) {
        let (pause, key) = (Pause::pick(&mut random), random.below(graph.keys.len()));
        let graph = Arc::clone(&graph);
        let task = runtime.spawn(async move {
            pause.take().await;
            graph.get(key).await
        });
        requests.push((key, task));
    }

    for (key, task) in requests {
        let value = match runtime.block_on(task) {
            Ok(value) => Some(value),
            Err(error) => {
                let message = error.into_panic().downcast::<String>().unwrap();
                assert!(is_alarm(&message), "{message}");
                None
            }
        };
        let keys = &graph.keys;
        assert_eq!(value, expected(keys, key, 0), "key {key} of {keys:?}");
    }
    // An attempt that has lost its callers still owns the graph.
    for lazy in &graph.lazies {
        lazy.abort_attempt();
    }
}

fn stress(kinds: &'static [Kind]) {
    silence_alarms();
    let runtime = multi_thread(4);
    let handle = runtime.handle().clone();
    run_rounds(300, move |seed| round(&handle, kinds, seed));
}

#[test]
fn cells() {
    stress(&[Kind::Cell]);
}

#[test]
fn lazies() {
    stress(&[Kind::Lazy]);
}

#[test]
#[cfg(feature = "map")]
fn loads() {
    stress(&[Kind::Load]);
}

#[test]
#[cfg(feature = "map")]
fn resumable_loads() {
    stress(&[Kind::ResumableLoad]);
}

#[test]
#[cfg(feature = "map")]
fn cells_and_loads() {
    stress(&[Kind::Cell, Kind::Load]);
}

/// These are not mixed with cells or ordinary loads. An alarm can take the last caller from a lazy, or from
/// a cycle of resumable loads, which then keeps any of those that it was initializing, as the limits say.
#[test]
#[cfg(feature = "map")]
fn lazies_and_resumable_loads() {
    stress(&[Kind::Lazy, Kind::ResumableLoad]);
}
