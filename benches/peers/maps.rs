//! Every keyed cell behind one trait, all with std's `RandomState`, and their workloads.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::hint::black_box;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use futures::executor::block_on;

use crate::allocator::{allocations, bytes_kept};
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
/// The other table that the map could have been built on. It does not make initializers take turns.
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

fn load_all<'a, K: Key>(map: &impl Keyed<K>, keys: impl IntoIterator<Item = &'a K>) {
    block_on(async {
        for key in keys {
            black_box(map.load(key, async { 1 }).await);
        }
    });
}

/// In a fixed order with no stride, which a prefetcher could follow through a map's allocations.
fn scattered<K: Key>() -> Vec<K> {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    let mut numbers = Vec::from_iter(0..KEYS);
    numbers.sort_by_cached_key(|number| hasher.hash_one(number));
    numbers.into_iter().map(K::new).collect()
}

pub fn hits<M: Keyed<K>, K: Key>(threads: usize) -> impl Fn(u64) -> Duration {
    let filled = std::cell::LazyCell::new(|| {
        let map = M::empty();
        load_all(&map, &Vec::from_iter((0..KEYS).map(K::new)));
        (map, scattered::<K>())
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

/// From the first spawn to the last task's end. Each initializer yields once.
pub fn crowd<M: Keyed<u64>>(tasks: usize, keys: u64) -> impl Fn(u64) -> Duration {
    let init = async || {
        tokio::task::yield_now().await;
        1
    };
    let run = async move || {
        let map = Arc::new(M::empty());
        let spawn = |index| {
            let (map, key) = (Arc::clone(&map), index as u64 % keys);
            tokio::spawn(async move { map.load(&key, init()).await })
        };
        for task in Vec::from_iter((0..tasks).map(spawn)) {
            task.await.unwrap();
        }
    };
    move |runs| {
        let (runtime, start) = (two_workers(), Instant::now());
        (0..runs).for_each(|_| runtime.block_on(run()));
        start.elapsed()
    }
}

fn footprint<M: Keyed<u64>, WithStrings: Keyed<String>>() {
    let bytes_each = [KEYS, 3 * KEYS, 10 * KEYS].map(|count| {
        let (keys, mut map) = (Vec::from_iter(0..count as u64), None);
        let bytes = bytes_kept(|| load_all(map.insert(M::empty()), &keys));
        format!("{:.0}", bytes as f64 / count as f64)
    });
    let (map, keys) = (WithStrings::empty(), scattered());
    load_all(&map, &keys);
    let for_hits = allocations(|| load_all(&map, &keys));
    println!("| {} | {} | {for_hits} |", M::NAME, bytes_each.join(" | "));
}

pub fn print_footprint() {
    println!(
        "\n| Map | Bytes for each `u64` to `u64` entry, of 100,000 | of 300,000 | of 1,000,000 \
         | Allocations for 100,000 hits on `String` keys |"
    );
    println!("|---|--:|--:|--:|--:|");
    footprint::<Ours<_>, Ours<_>>();
    footprint::<Asyncband<_>, Asyncband<_>>();
    footprint::<Moka<_>, Moka<_>>();
    footprint::<Uv<_>, Uv<_>>();
    footprint::<ByHand<_>, ByHand<_>>();
    footprint::<BarePapaya<_>, BarePapaya<_>>();
}
