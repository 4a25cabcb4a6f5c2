//! The methods of `OnceMap` that may run an initializer, or wait for one.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::time::Duration;
use std::borrow::ToOwned;
use std::sync::Arc;

use super::OnceMap;
use super::futures::{MapGetOrInit, MapGetOrTryInit};
use crate::engine::blocking::{FOREVER, untimed};
use crate::engine::infallible_shared;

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
    #[inline]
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
        let inner = self.table.load(key, init.into_future());
        MapGetOrInit {
            shortcut: [],
            inner,
        }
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
    #[inline]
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
        let inner = self.table.try_load(key, init.into_future());
        MapGetOrTryInit {
            shortcut: [],
            inner,
        }
    }

    /// As [`get_or_init`](Self::get_or_init), but calls a closure, and parks the thread to wait.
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
    #[inline]
    #[track_caller]
    pub fn get_or_init_blocking<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        untimed(self.get_or_init_blocking_timeout(key, FOREVER, init))
    }

    /// As [`get_or_try_init`](Self::get_or_try_init), but calls a closure, and parks the thread to
    /// wait.
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call ran or waited for.
    #[inline]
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
        untimed(self.table.load_blocking(key, FOREVER, init))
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
    #[inline]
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
        let loaded = self.table.load_blocking(key, timeout, || Ok(init()));
        loaded.map(infallible_shared)
    }

    /// As [`get_or_init_blocking_timeout`](Self::get_or_init_blocking_timeout), but `init` may fail.
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call ran or waited for.
    #[inline]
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
        self.table.load_blocking(key, timeout, init)
    }
}
