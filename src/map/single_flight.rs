//! `SingleFlight`.

use core::borrow::Borrow;
use core::fmt;
use core::time::Duration;
use std::hash::{BuildHasher, Hash, RandomState};

use super::OnceMap;
use super::futures::{Run, RunResumable};
use super::shards::{Keep, Seed, Shards};
use crate::sys::const_fn;

/// Lets the callers of one key share a piece of work for as long as it runs, and keeps nothing.
/// Needs `map`.
///
/// It is an [`OnceMap`](crate::OnceMap#attempts) that forgets each value once its callers have it.
/// For work that may fail, make `V` a `Result`. Each caller gets a clone, so an error that is not
/// `Clone` goes in an `Arc`.
///
/// ```
/// use once_async::SingleFlight;
///
/// static LOOKUPS: SingleFlight<String, u32> = SingleFlight::new();
///
/// async fn look_up(answer: u32) -> u32 {
///     tokio::task::yield_now().await;
///     answer
/// }
///
/// # futures::executor::block_on(async {
/// let together = futures::join!(LOOKUPS.run("host", look_up(1)), LOOKUPS.run("host", look_up(2)));
/// assert_eq!(together, (1, 1));
/// assert_eq!(LOOKUPS.run("host", look_up(3)).await, 3);
/// # });
/// ```
pub struct SingleFlight<K, V, S = RandomState> {
    map: OnceMap<K, V, S>,
}

impl<K, V> SingleFlight<K, V> {
    const_fn! {
        /// Creates one whose hasher resists crafted keys. It allocates on first use.
        #[must_use]
        pub const fn new() -> Self {
            let shards = Shards::new(Seed::Make(RandomState::new), Keep::Nothing);
            Self { map: OnceMap { shards } }
        }
    }
}

impl<K, V, S> SingleFlight<K, V, S> {
    const_fn! {
        /// Creates one that hashes keys with `hasher`. It allocates on first use.
        #[must_use]
        pub const fn with_hasher(hasher: S) -> Self {
            let shards = Shards::new(Seed::Hasher(hasher), Keep::Nothing);
            Self { map: OnceMap { shards } }
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> SingleFlight<K, V, S> {
    /// Returns the result of the key's running work, or else awaits `work` and shares its result.
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `work`, a waiter runs its own. The panic goes to this caller alone. A wait
    /// that would [deadlock](crate#deadlocks) panics too.
    #[track_caller]
    pub fn run<'a, Q, F>(&'a self, key: &'a Q, work: F) -> Run<'a, K, V, S, Q, F::IntoFuture>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = V>,
    {
        Run::new(self.map.get_or_init(key, work).inner)
    }

    /// As [`run`](Self::run), but once `work` has started it belongs to the key, and goes on for as
    /// long as the key has any caller. [`OnceMap::get_or_init_resumable`](crate::OnceMap::get_or_init_resumable)
    /// has the details, including those of cancellation and panics.
    ///
    /// **Give work that does I/O a timeout of its own.** Under steady traffic the key always has a caller,
    /// so work that hangs is never dropped.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let flights = once_async::SingleFlight::<String, u32>::new();
    /// assert_eq!(flights.run_resumable("host", async { 1 }).await, 1);
    /// # });
    /// ```
    #[track_caller]
    pub fn run_resumable<'a, Q, F>(
        &'a self,
        key: &'a Q,
        work: F,
    ) -> RunResumable<'a, K, V, S, Q, F::IntoFuture>
    where
        K: Borrow<Q>,
        V: Send + 'static,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = V>,
        F::IntoFuture: Send + 'static,
    {
        RunResumable::new(self.map.get_or_init_resumable(key, work).inner)
    }

    /// As [`run`](Self::run), but calls a closure, and blocks the thread to wait.
    ///
    /// ```
    /// let flights = once_async::SingleFlight::<String, u32>::new();
    /// assert_eq!(flights.run_blocking("host", || 1), 1);
    /// assert_eq!(flights.run_blocking("host", || 2), 2);
    /// ```
    #[track_caller]
    pub fn run_blocking<Q>(&self, key: &Q, work: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.map.get_or_init_blocking(key, work)
    }

    /// As [`run_blocking`](Self::run_blocking), but returns `None` if other callers' work is still
    /// running after `timeout`. That does not bound this caller's own `work`.
    #[track_caller]
    pub fn run_blocking_timeout<Q>(
        &self,
        key: &Q,
        timeout: Duration,
        work: impl FnOnce() -> V,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.map.get_or_init_blocking_timeout(key, timeout, work)
    }

    /// Makes the key's next caller start new work. Those who are already waiting still get the result
    /// of the work that is running, which is [detached](crate::OnceMap#removing-a-key).
    pub fn forget<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.map.remove(key);
    }
}

impl<K, V, S: Default> Default for SingleFlight<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

impl<K, V, S> fmt::Debug for SingleFlight<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingleFlight").finish_non_exhaustive()
    }
}
