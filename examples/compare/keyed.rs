//! The keyed cells in trouble.

use std::collections::HashMap;
use std::future::pending;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures::future::{BoxFuture, join_all};
use tokio::runtime::Builder;
use tokio::time::{Instant, sleep, timeout};

use crate::{leak, ms, watch};

/// The second part counts the keys that are alive.
type Key = (u64, Arc<()>);
type Init = BoxFuture<'static, Result<u64, ()>>;

trait Keyed: Send + Sync + 'static {
    const NAME: &str;
    fn empty() -> Self;
    fn try_load(&self, key: &Key, init: Init) -> impl Future<Output = Option<u64>> + Send;
}

impl Keyed for once_async::OnceMap<Key, u64> {
    const NAME: &str = "once-async";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        self.get_or_try_init(key, init).await.ok()
    }
}

struct Resumable(once_async::OnceMap<Key, u64>);

impl Keyed for Resumable {
    const NAME: &str = "once-async, resumable";

    fn empty() -> Self {
        Self(once_async::OnceMap::new())
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        self.0.get_or_try_init_resumable(key, init).await.ok()
    }
}

struct Bounded(Resumable);

impl Keyed for Bounded {
    const NAME: &str = "once-async, resumable, 5 s timeout inside";

    fn empty() -> Self {
        Self(Resumable::empty())
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        let bounded = async { timeout(ms(5_000), init).await.unwrap_or(Err(())) };
        self.0.try_load(key, Box::pin(bounded)).await
    }
}

impl Keyed for once_async::SingleFlight<Key, Result<u64, ()>> {
    const NAME: &str = "once-async, `SingleFlight`";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        self.run(key, init).await.ok()
    }
}

impl Keyed for uniflight::Merger<Key, Result<u64, ()>> {
    const NAME: &str = "uniflight";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        let result = self.execute(key, || init).await;
        result.expect("the load panicked").ok()
    }
}

impl Keyed for asyncband::once::OnceMap<Key, u64> {
    const NAME: &str = "asyncband";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        let init = async move || init.await;
        self.try_compute(key.clone(), init).await.ok()
    }
}

impl Keyed for moka::future::Cache<Key, u64> {
    const NAME: &str = "moka";

    fn empty() -> Self {
        Self::builder().build()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        self.try_get_with_by_ref(key, init).await.ok()
    }
}

impl Keyed for Mutex<HashMap<Key, Arc<tokio::sync::OnceCell<u64>>>> {
    const NAME: &str = "a mutex and tokio's cells";

    fn empty() -> Self {
        Self::default()
    }

    async fn try_load(&self, key: &Key, init: Init) -> Option<u64> {
        let cell = Arc::clone(self.lock().unwrap().entry(key.clone()).or_default());
        cell.get_or_try_init(|| init).await.ok().copied()
    }
}

fn attempts_for_a_crowd<M: Keyed>() -> usize {
    let (map, key) = (M::empty(), Key::default());
    let attempts = leak(AtomicUsize::new(0));
    let fail = || async move {
        attempts.fetch_add(1, Relaxed);
        // Long enough for the whole crowd to have come.
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        Err(())
    };
    let crowd = (0..50).map(|_| map.try_load(&key, Box::pin(fail())));
    on_a_paused_clock(join_all(crowd));
    attempts.load(Relaxed)
}

fn keys_left_by_failures<M: Keyed>() -> usize {
    let (map, alive) = (M::empty(), Arc::new(()));
    on_a_paused_clock(async {
        for number in 0..1_000 {
            let key = (number, Arc::clone(&alive));
            map.try_load(&key, Box::pin(async { Err(()) })).await;
        }
    });
    Arc::strong_count(&alive) - 1
}

fn needs_itself<M: Keyed>() {
    let (map, key) = (leak(M::empty()), leak(Key::default()));
    let inner = async move {
        let value = map.try_load(key, Box::pin(async { Ok(1) })).await;
        value.ok_or(())
    };
    on_a_paused_clock(map.try_load(key, Box::pin(inner)));
}

fn load_that_takes(millis: u64) -> Init {
    Box::pin(async move {
        sleep(ms(millis)).await;
        Ok(1)
    })
}

/// For a minute, a request comes each second and gives up after two. Counts those that get a value.
async fn requests_served<M: Keyed>(load: impl Fn() -> Init) -> usize {
    let (map, key) = (M::empty(), Key::default());
    let request = async |second: u64| {
        sleep(ms(1_000 * second)).await;
        timeout(ms(2_000), map.try_load(&key, load())).await
    };
    let results = join_all((0..60).map(request)).await;
    results.iter().flatten().flatten().count()
}

/// Every load takes 3 s.
async fn served_by_a_slow_load<M: Keyed>() -> usize {
    requests_served::<M>(|| load_that_takes(3_000)).await
}

/// The first load to start never ends, and later ones take 100 ms.
async fn served_after_a_hung_load<M: Keyed>() -> usize {
    let is_first = leak(AtomicBool::new(true));
    let load = move || async move {
        if is_first.swap(false, Relaxed) {
            pending::<()>().await;
        }
        load_that_takes(100).await
    };
    requests_served::<M>(|| Box::pin(load())).await
}

/// The first caller gives up 900 ms into a load of 1 s. Returns when the second gets the value.
async fn wait_after_a_cancellation<M: Keyed>() -> u128 {
    let (map, key, start) = (M::empty(), Key::default(), Instant::now());
    let call = || map.try_load(&key, load_that_takes(1_000));
    _ = futures::join!(timeout(ms(900), call()), call());
    start.elapsed().as_millis()
}

fn on_a_paused_clock<F: Future>(scenario: F) -> F::Output {
    let mut builder = Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(scenario)
}

fn row<M: Keyed>() {
    let recursion = watch(needs_itself::<M>);
    let slow = on_a_paused_clock(served_by_a_slow_load::<M>());
    let hung = on_a_paused_clock(served_after_a_hung_load::<M>());
    let wait = on_a_paused_clock(wait_after_a_cancellation::<M>());
    let (attempts, left) = (attempts_for_a_crowd::<M>(), keys_left_by_failures::<M>());
    let (name, recursion) = (M::NAME, recursion());
    println!("| {name} | {recursion} | {slow} | {hung} | {wait} | {attempts} | {left} |");
}

pub fn print() {
    println!(
        "\n| Keyed | Recursion | Slow load: requests served, of 60 | Hung load: requests served, of 60 \
         | Cancelled load: ms to the value | Attempts for 50 callers of a failing key \
         | Keys still in memory after 1,000 fail |\n\
         |---|---|--:|--:|--:|--:|--:|"
    );
    row::<once_async::OnceMap<_, _>>();
    row::<Resumable>();
    row::<Bounded>();
    row::<once_async::SingleFlight<_, _>>();
    row::<uniflight::Merger<_, _>>();
    row::<asyncband::once::OnceMap<_, _>>();
    row::<moka::future::Cache<_, _>>();
    row::<Mutex<_>>();
}
