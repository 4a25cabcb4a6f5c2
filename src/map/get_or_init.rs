//! The methods of `OnceMap` that may run an initializer, or wait for one.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::pin::pin;
use core::time::Duration;
use std::sync::Arc;

use super::OnceMap;
use super::call::MapCall;
use super::errors::Unshared;
use super::futures::{
    MapGetOrInit, MapGetOrInitResumable, MapGetOrTryInit, MapGetOrTryInitResumable,
    MapGetOrTryInitUnshared,
};
use super::load::Resumable;
use crate::engine::blocking::{FOREVER, untimed};
use crate::engine::infallible;

/// Each of these takes a borrowed key, and makes an owned one only if it has to load it.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Returns the key's value, first awaiting `init` for it if it has none.
    ///
    /// While another caller's initializer for the key runs, this waits. As with
    /// [the cell](crate::OnceAsync::get_or_init), do not pass a future that starts its work when it
    /// is made.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let lengths = once_async::OnceMap::<String, usize>::new();
    /// assert_eq!(lengths.get_or_init("four", async { 4 }).await, 4);
    /// assert_eq!(lengths.get_or_init("four", async { unreachable!() }).await, 4);
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `init`, a waiter runs its own. The panic goes to this caller alone. A wait
    /// that would [deadlock](crate#deadlocks) panics too.
    #[track_caller]
    pub fn get_or_init<'a, Q, F>(
        &'a self,
        key: &'a Q,
        init: F,
    ) -> MapGetOrInit<'a, K, V, S, Q, F::IntoFuture>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = V>,
    {
        MapGetOrInit::new(MapCall::new(&self.shards, key, init.into_future()))
    }

    /// As [`get_or_init`](Self::get_or_init), but `init` may fail.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let ports = once_async::OnceMap::<String, u16>::new();
    /// assert!(ports.get_or_try_init("web", async { "http".parse() }).await.is_err());
    /// assert_eq!(ports.get_or_try_init("web", async { "80".parse() }).await, Ok(80));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call ran or waited for. It is [not kept](Self#attempts).
    ///
    /// # Cancellation and panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[track_caller]
    pub fn get_or_try_init<'a, Q, F, E>(
        &'a self,
        key: &'a Q,
        init: F,
    ) -> MapGetOrTryInit<'a, K, V, S, Q, F::IntoFuture, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        MapGetOrTryInit::new(MapCall::new(&self.shards, key, init.into_future()))
    }

    /// As [`get_or_try_init`](Self::get_or_try_init), but an error is this caller's alone, and a
    /// waiter then runs its own initializer. Nor does this call return anyone else's error.
    ///
    /// Use it when you need the `E` itself, or when an error is about the request and not the key.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let ports = once_async::OnceMap::<String, u16>::new();
    /// let port = ports.get_or_try_init_unshared("web", async { Err("cancelled") });
    /// assert_eq!(port.await, Err("cancelled"));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own `init`.
    ///
    /// # Cancellation and panics
    ///
    /// As for [`get_or_init`](Self::get_or_init).
    #[track_caller]
    pub fn get_or_try_init_unshared<'a, Q, F, E>(
        &'a self,
        key: &'a Q,
        init: F,
    ) -> MapGetOrTryInitUnshared<'a, K, V, S, Q, F::IntoFuture, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = Result<V, E>>,
    {
        MapGetOrTryInitUnshared::new(MapCall::new(&self.shards, key, init.into_future()))
    }

    /// As [`get_or_init`](Self::get_or_init), but once `init` has started it belongs to the key and
    /// not to this call, so a slow load still finishes when callers with short timeouts overlap.
    ///
    /// Nothing is spawned. Whichever caller of the key is awake polls the load, whatever method it
    /// used, just as with a [lazy](crate::LazyAsync#attempts). That includes
    /// [blocked threads](crate::LazyAsync::force_blocking). If another load of the key is running,
    /// this call waits for that, and `init` may never start.
    ///
    /// The load may outlive this call, and move to another caller at any wake. So it must be `Send + 'static`, and
    /// [carry its own task-locals](crate::guide::maps#give-a-load-its-own-span-and-task-locals). Move clones
    /// into it, or use [`get_or_init`](Self::get_or_init), which takes any future. For keys that may need each other,
    /// [use that method too](crate::guide::deadlocks#a-cycle-of-resumable-loads).
    ///
    /// **Give a load that does I/O a timeout of its own.** A timeout around the call ends only that call.
    /// Under steady traffic the key always has another caller, so a load that hangs is never dropped.
    ///
    /// ```
    /// use futures::{channel::oneshot, poll};
    ///
    /// # futures::executor::block_on(async {
    /// let map = once_async::OnceMap::<String, u32>::new();
    /// let (reply, response) = oneshot::channel();
    /// let mut first = Box::pin(map.get_or_init_resumable("key", async { response.await.unwrap() }));
    /// let mut second = Box::pin(map.get_or_init("key", async { unreachable!() }));
    /// assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    ///
    /// drop(first);
    /// reply.send(7).unwrap();
    /// assert_eq!(second.await, 7);
    /// # });
    /// ```
    ///
    /// # Cancellation
    ///
    /// The load is dropped when the key's last caller leaves. Work that must finish even then
    /// [has to be spawned](crate::guide::maps#work-that-must-finish), where deadlock detection ends.
    ///
    /// # Panics
    ///
    /// A panic in the load goes to the one caller that was polling it, and a waiter then starts its own.
    /// The call that started the load has none left to run, so it panics too, unless a waiter promptly
    /// starts another. So return an error instead of panicking, or be
    /// ready for a panic in any caller of the key.
    ///
    /// A wait that would [deadlock](crate#deadlocks) also panics.
    #[track_caller]
    pub fn get_or_init_resumable<'a, Q, F>(
        &'a self,
        key: &'a Q,
        init: F,
    ) -> MapGetOrInitResumable<'a, K, V, S, Q, F::IntoFuture>
    where
        K: Borrow<Q>,
        V: Send + 'static,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = V>,
        F::IntoFuture: Send + 'static,
    {
        let load = Resumable::new(init.into_future());
        MapGetOrInitResumable::new(MapCall::new(&self.shards, key, load))
    }

    /// As [`get_or_init_resumable`](Self::get_or_init_resumable), but `init` may fail.
    ///
    /// **Give a load that does I/O a timeout of its own**, as here. Under steady traffic the key always
    /// has a caller, so a load that hangs is never dropped.
    ///
    /// ```
    /// use std::{io, time::Duration};
    /// use tokio::time::timeout;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() {
    /// let replies = once_async::OnceMap::<String, u32>::new();
    /// let unanswered = std::future::pending::<io::Result<u32>>();
    /// let load = async { timeout(Duration::from_secs(5), unanswered).await? };
    /// let error = replies.get_or_try_init_resumable("key", load).await.unwrap_err();
    /// assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call started or waited for. It is [not kept](Self#attempts).
    ///
    /// # Cancellation and panics
    ///
    /// As for [`get_or_init_resumable`](Self::get_or_init_resumable).
    #[track_caller]
    pub fn get_or_try_init_resumable<'a, Q, F, E>(
        &'a self,
        key: &'a Q,
        init: F,
    ) -> MapGetOrTryInitResumable<'a, K, V, S, Q, F::IntoFuture, E>
    where
        K: Borrow<Q>,
        V: Send + 'static,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        F: IntoFuture<Output = Result<V, E>>,
        F::IntoFuture: Send + 'static,
        E: Send + Sync + 'static,
    {
        let load = Resumable::new(init.into_future());
        MapGetOrTryInitResumable::new(MapCall::new(&self.shards, key, load))
    }

    /// As [`get_or_init`](Self::get_or_init), but calls a closure, and blocks the thread to wait.
    ///
    /// ```
    /// static FIBONACCI: once_async::OnceMap<u64, u64> = once_async::OnceMap::new();
    ///
    /// fn fibonacci(n: u64) -> u64 {
    ///     FIBONACCI.get_or_init_blocking(&n, || match n {
    ///         0 | 1 => n,
    ///         _ => fibonacci(n - 1) + fibonacci(n - 2),
    ///     })
    /// }
    /// assert_eq!(fibonacci(50), 12_586_269_025);
    /// ```
    #[track_caller]
    pub fn get_or_init_blocking<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let result = pin!(MapCall::new(&self.shards, key, async { init() })).block(FOREVER);
        infallible(untimed(result))
    }

    /// As [`get_or_try_init`](Self::get_or_try_init), but calls a closure, and blocks the thread to
    /// wait.
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call ran or waited for.
    #[track_caller]
    pub fn get_or_try_init_blocking<Q, E>(
        &self,
        key: &Q,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        untimed(pin!(MapCall::new(&self.shards, key, async { init() })).block(FOREVER))
    }

    /// As [`get_or_try_init_unshared`](Self::get_or_try_init_unshared), but calls a closure, and blocks
    /// the thread to wait.
    ///
    /// # Errors
    ///
    /// The error of this call's own `init`.
    #[track_caller]
    pub fn get_or_try_init_unshared_blocking<Q, E>(
        &self,
        key: &Q,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let result = pin!(MapCall::new(&self.shards, key, async { init() })).block(FOREVER);
        Unshared::into_own(untimed(result))
    }

    /// As [`get_or_init_blocking`](Self::get_or_init_blocking), but returns `None` if other callers'
    /// initializers are still running after `timeout`. That does not bound this caller's own `init`.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let map = once_async::OnceMap::new();
    /// assert_eq!(map.get_or_init_blocking_timeout(&1, Duration::ZERO, || "one"), Some("one"));
    /// ```
    #[track_caller]
    pub fn get_or_init_blocking_timeout<Q>(
        &self,
        key: &Q,
        timeout: Duration,
        init: impl FnOnce() -> V,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let result = pin!(MapCall::new(&self.shards, key, async { init() })).block(timeout);
        result.map(infallible)
    }

    /// As [`get_or_init_blocking_timeout`](Self::get_or_init_blocking_timeout), but `init` may fail.
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call ran or waited for.
    #[track_caller]
    pub fn get_or_try_init_blocking_timeout<Q, E>(
        &self,
        key: &Q,
        timeout: Duration,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Option<Result<V, Arc<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        pin!(MapCall::new(&self.shards, key, async { init() })).block(timeout)
    }
}
