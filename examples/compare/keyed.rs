//! The keyed cells in trouble.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures::executor::block_on;
use futures::future::{BoxFuture, join_all};

use crate::watch;

/// The second part counts the keys that are alive.
type Key = (u64, Arc<()>);
type Init<'a> = BoxFuture<'a, Result<u64, ()>>;

trait Keyed: Send + Sync + 'static {
    const NAME: &str;
    fn empty() -> Self;
    fn try_load(&self, key: &Key, init: Init<'_>) -> impl Future<Output = Option<u64>> + Send;
}

impl Keyed for once_async::OnceMap<Key, u64> {
    const NAME: &str = "once-async";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init<'_>) -> Option<u64> {
        self.get_or_try_init(key, init).await.ok()
    }
}

impl Keyed for asyncband::once::OnceMap<Key, u64> {
    const NAME: &str = "asyncband";

    fn empty() -> Self {
        Self::new()
    }

    async fn try_load(&self, key: &Key, init: Init<'_>) -> Option<u64> {
        let init = async move || init.await;
        self.try_compute(key.clone(), init).await.ok()
    }
}

impl Keyed for moka::future::Cache<Key, u64> {
    const NAME: &str = "moka";

    fn empty() -> Self {
        Self::builder().build()
    }

    async fn try_load(&self, key: &Key, init: Init<'_>) -> Option<u64> {
        self.try_get_with_by_ref(key, init).await.ok()
    }
}

impl Keyed for Mutex<HashMap<Key, Arc<tokio::sync::OnceCell<u64>>>> {
    const NAME: &str = "a mutex and tokio's cells";

    fn empty() -> Self {
        Self::default()
    }

    async fn try_load(&self, key: &Key, init: Init<'_>) -> Option<u64> {
        let cell = Arc::clone(self.lock().unwrap().entry(key.clone()).or_default());
        cell.get_or_try_init(|| init).await.ok().copied()
    }
}

fn attempts_for_a_crowd<M: Keyed>() -> usize {
    let (map, key) = (M::empty(), Key::default());
    let attempts = AtomicUsize::new(0);
    let fail = async || {
        attempts.fetch_add(1, Relaxed);
        // Long enough for the whole crowd to have come.
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        Err(())
    };
    let crowd = (0..50).map(|_| map.try_load(&key, Box::pin(fail())));
    block_on(join_all(crowd));
    attempts.into_inner()
}

fn keys_left_by_failures<M: Keyed>() -> usize {
    let (map, alive) = (M::empty(), Arc::new(()));
    for number in 0..1_000 {
        let key = (number, Arc::clone(&alive));
        block_on(map.try_load(&key, Box::pin(async { Err(()) })));
    }
    Arc::strong_count(&alive) - 1
}

fn needs_itself<M: Keyed>() {
    let (map, key) = (M::empty(), Key::default());
    let inner = async {
        let value = map.try_load(&key, Box::pin(async { Ok(1) })).await;
        value.ok_or(())
    };
    block_on(map.try_load(&key, Box::pin(inner)));
}

fn row<M: Keyed>() {
    let recursion = watch(needs_itself::<M>);
    let (attempts, left) = (attempts_for_a_crowd::<M>(), keys_left_by_failures::<M>());
    println!("| {} | {} | {attempts} | {left} |", M::NAME, recursion());
}

pub fn print() {
    println!(
        "\n| Keyed | A key needs itself | Attempts for 50 callers of a failing key \
         | Keys still in memory after 1,000 fail |\n|---|---|--:|--:|"
    );
    row::<once_async::OnceMap<_, _>>();
    row::<asyncband::once::OnceMap<_, _>>();
    row::<moka::future::Cache<_, _>>();
    row::<Mutex<_>>();
}
