//! Every keyed cell behind one trait, all with std's `RandomState`, and their workloads.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::hint::black_box;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use futures::future::{BoxFuture, FutureExt, Shared};

use crate::Run;
use crate::crowds::two_workers;

pub const KEYS: usize = 100_000;

pub trait Key: Clone + Hash + Eq + Send + Sync + 'static {
    fn new(number: usize) -> Self;
}

impl Key for u64 {
    fn new(number: usize) -> Self {
        number as u64
    }
}

impl Key for String {
    fn new(number: usize) -> Self {
        format!("region-{number}")
    }
}

/// A map that wants an owned key is given a clone, as its users would have to.
pub trait Keyed<K>: Send + Sync + 'static {
    const NAME: &str;

    fn empty() -> Self;

    fn load<F>(&self, key: &K, init: F) -> impl Future<Output = u64> + Send
    where
        F: Future<Output = u64> + Send;
}

pub type Ours<K> = once_async::OnceMap<K, u64>;
pub type Asyncband<K> = asyncband::once::OnceMap<K, u64>;
pub type Moka<K> = moka::future::Cache<K, u64>;
pub type Uv<K> = uv_once_map::OnceMap<K, u64>;
pub type ByHand<K> = Mutex<HashMap<K, Arc<tokio::sync::OnceCell<u64>>>>;
/// A lock-free table alone, which does not make initializers take turns.
pub type BarePapaya<K> = papaya::HashMap<K, u64>;
pub type OurFlights<K> = once_async::SingleFlight<K, u64>;
pub type AsyncbandFlights<K> = asyncband::singleflight::Group<K, u64>;

macro_rules! keyed {
    ($type:ident, $name:literal, $empty:expr, |$map:ident, $key:ident, $init:ident| $load:expr) => {
        impl<K: Key> Keyed<K> for $type<K> {
            const NAME: &str = $name;

            fn empty() -> Self {
                $empty
            }

            #[inline]
            fn load<F>(&self, $key: &K, $init: F) -> impl Future<Output = u64> + Send
            where
                F: Future<Output = u64> + Send,
            {
                let $map = self;
                async move { $load }
            }
        }
    };
}

keyed!(Ours, "once-async", Self::new(), |map, key, init| {
    map.get_or_init(key, init).await
});
keyed!(Asyncband, "asyncband", Self::new(), |map, key, init| {
    match map.get(key) {
        Some(value) => value,
        None => map.compute(key.clone(), async move || init.await).await,
    }
});
keyed!(Moka, "moka", Self::builder().build(), |map, key, init| {
    map.get_with_by_ref(key, init).await
});
keyed!(Uv, "uv-once-map", Self::default(), |map, key, init| {
    if let Some(value) = map.get(key) {
        return value;
    }
    if let Some(value) = map.register_or_wait(key).await {
        return value;
    }
    let value = init.await;
    map.done(key.clone(), value);
    value
});
keyed!(
    ByHand,
    "mutex and tokio",
    Self::default(),
    |map, key, init| {
        let cell = {
            let mut cells = map.lock().unwrap();
            match cells.get(key) {
                Some(cell) => Arc::clone(cell),
                None => Arc::clone(cells.entry(key.clone()).or_default()),
            }
        };
        *cell.get_or_init(|| init).await
    }
);
keyed!(BarePapaya, "bare papaya", Self::new(), |map, key, init| {
    if let Some(&value) = map.pin().get(key) {
        return value;
    }
    let value = init.await;
    *map.pin().get_or_insert(key.clone(), value)
});
keyed!(OurFlights, "once-async", Self::new(), |map, key, init| {
    map.run(key, init).await
});
keyed!(
    AsyncbandFlights,
    "asyncband",
    Self::new(),
    |map, key, init| {
        let work = async move || init.await;
        map.work(key.clone(), work).await
    }
);

pub fn load_all<'a, K: Key>(map: &impl Keyed<K>, keys: impl IntoIterator<Item = &'a K>) {
    block_on(async {
        for key in keys {
            black_box(map.load(key, async { 1 }).await);
        }
    });
}

/// In a fixed order with no stride, which a prefetcher could follow through a map's allocations.
pub fn scattered<K: Key>() -> Vec<K> {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    let mut numbers = Vec::from_iter(0..KEYS);
    numbers.sort_by_cached_key(|number| hasher.hash_one(number));
    numbers.into_iter().map(K::new).collect()
}

/// The calls go round `distinct` keys.
pub fn hits<M: Keyed<K>, K: Key>(distinct: usize, threads: usize) -> impl Fn(u64) -> Duration {
    let filled = std::cell::LazyCell::new(move || {
        let map = M::empty();
        load_all(&map, &Vec::from_iter((0..distinct).map(K::new)));
        let numbers = scattered::<u64>().into_iter();
        (
            map,
            Vec::from_iter(numbers.map(|number| K::new(number as usize % distinct))),
        )
    });
    move |runs| {
        let ((map, keys), all_ready) = (&*filled, &Barrier::new(threads));
        let visit = |share: &[K]| {
            all_ready.wait();
            let start = Instant::now();
            (0..runs).for_each(|_| load_all(map, share));
            start.elapsed()
        };
        thread::scope(|scope| {
            let shares = keys.chunks(KEYS / threads);
            let threads = Vec::from_iter(shares.map(|share| scope.spawn(move || visit(share))));
            let times = threads.into_iter().map(|thread| thread.join().unwrap());
            times.max().unwrap()
        })
    }
}

pub fn first_loads<M: Keyed<u64>>() -> impl Fn(u64) -> Duration {
    let keys = scattered();
    move |runs| {
        let run = |_| {
            let (map, start) = (M::empty(), Instant::now());
            load_all(&map, &keys);
            start.elapsed()
        };
        (0..runs).map(run).sum()
    }
}

async fn yield_once() -> u64 {
    tokio::task::yield_now().await;
    1
}

pub fn crowd<M: Keyed<u64>>(tasks: usize, keys: u64) -> impl Fn(u64) -> Duration {
    spawned(tasks, keys, M::empty, |map, key| async move {
        map.load(&key, yield_once()).await
    })
}

/// From the first spawn to the last task's end.
fn spawned<M, F: Future<Output = u64> + Send + 'static>(
    tasks: usize,
    keys: u64,
    empty: fn() -> M,
    call: impl Fn(Arc<M>, u64) -> F,
) -> impl Fn(u64) -> Duration {
    move |runs| {
        let run = async || {
            let map = Arc::new(empty());
            let spawn = |index| tokio::spawn(call(Arc::clone(&map), index as u64 % keys));
            for task in Vec::from_iter((0..tasks).map(spawn)) {
                task.await.unwrap();
            }
        };
        let (runtime, start) = (two_workers(), Instant::now());
        (0..runs).for_each(|_| runtime.block_on(run()));
        start.elapsed()
    }
}

/// Tasks that each bring a load which outlives its caller, and which yields once.
pub fn resumable_crowds(tasks: usize, keys: u64) -> Vec<(&'static str, Run)> {
    type Loads = Mutex<HashMap<u64, Shared<BoxFuture<'static, u64>>>>;

    let ours = spawned(tasks, keys, Ours::new, |map, key| async move {
        map.get_or_init_resumable(&key, yield_once()).await
    });
    let shared = spawned(tasks, keys, Loads::default, |map, key| async move {
        let start = || yield_once().boxed().shared();
        let load = map.lock().unwrap().entry(key).or_insert_with(start).clone();
        load.await
    });
    vec![
        ("once-async", Box::new(ours)),
        ("mutex and Shared", Box::new(shared)),
    ]
}

/// A refresh that finds its value fresh, beside a plain read of the same keys.
pub fn fresh_refreshes() -> Vec<(&'static str, Run)> {
    fn reading(read: impl AsyncFn(&Ours<String>, &String) -> u64 + 'static) -> Run {
        let filled = std::cell::LazyCell::new(|| {
            let keys = Vec::from_iter((0..16).map(<String as Key>::new));
            (
                Ours::from_iter(keys.iter().map(|key| (key.clone(), 1))),
                keys,
            )
        });
        Box::new(move |runs| {
            let (map, keys) = &*filled;
            let start = Instant::now();
            block_on(async {
                for key in keys.iter().cycle().take(runs as usize * KEYS) {
                    black_box(read(map, key).await);
                }
            });
            start.elapsed()
        })
    }
    let refresh = reading(async |map, key| {
        let load = |_| async { Ok::<_, ()>(2) };
        let is_stale = |value: &u64| *value == 0;
        map.get_or_try_refresh(key, is_stale, load).await.unwrap()
    });
    let get = reading(async |map, key| map.get(key).unwrap());
    vec![("once-async", refresh), ("get", get)]
}
