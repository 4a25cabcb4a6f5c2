//! The methods of `OnceMap` that replace a value, so that its key is never empty.

use core::borrow::Borrow;
use core::future::ready;
use core::hash::{BuildHasher, Hash};
use core::pin::pin;
use core::time::Duration;
use std::sync::Arc;

use super::OnceMap;
use super::call::MapCall;
use super::errors::Unshared;
use super::futures::{MapGetOrTryRefresh, MapGetOrTryRefreshUnshared};
use super::load::{OwnRefresh, ResumableRefresh};
use crate::engine::blocking::{FOREVER, untimed};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> OnceMap<K, V, S> {
    /// Returns the key's value unless `is_stale` says that it is, or the key has none. Otherwise this
    /// joins the key's running load, or starts one by calling `load` with the value that it will replace.
    ///
    /// The old value stays in the map until a load succeeds. Meanwhile [`get`](Self::get), every
    /// `get_or_init` method, and callers who find it fresh return it at once.
    ///
    /// - `load` is called only in this caller's turn, and only if the value that is stored then is missing
    ///   or stale. So no value is refreshed twice, unless its refresh failed, was
    ///   [dropped with its last caller](crate::guide::maps#work-that-must-finish), or was detached.
    /// - A caller that has waited for a load gets its value without being asked whether that is stale, so
    ///   the call always ends.
    /// - `is_stale` is shown a clone with no lock held, and may be called more than once.
    ///
    /// The load is [resumable](Self::get_or_init_resumable). **Give it a timeout of its own**: it is
    /// dropped only when the key has no caller left, so under steady traffic one that hangs never is.
    ///
    /// ```
    /// use once_async::OnceMap;
    /// use std::time::Duration;
    /// use tokio::time::{error::Elapsed, timeout};
    ///
    /// static VERSIONS: OnceMap<String, u32> = OnceMap::new();
    ///
    /// async fn fetch_next(old: Option<u32>) -> Result<u32, Elapsed> {
    ///     let request = async { old.unwrap_or(0) + 1 };
    ///     timeout(Duration::from_secs(5), request).await
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let at_least = |wanted| VERSIONS.get_or_try_refresh("schema", move |&has| has < wanted, fetch_next);
    /// assert_eq!(at_least(1).await, Ok(1));
    /// assert_eq!(at_least(1).await, Ok(1));
    /// assert_eq!(at_least(2).await, Ok(2));
    /// # }
    /// ```
    ///
    /// There are recipes for [tokens](crate::guide::maps#refresh-a-token-once) and for
    /// [a time to live](crate::guide::maps#a-time-to-live).
    ///
    /// # Errors
    ///
    /// The error of the load that this call started or waited for. It leaves the old value in place, and
    /// is [not kept](Self#attempts).
    ///
    /// # Cancellation and panics
    ///
    /// As for [`get_or_init_resumable`](Self::get_or_init_resumable). The old value stays.
    #[track_caller]
    pub fn get_or_try_refresh<'a, Q, P, L, F, E>(
        &'a self,
        key: &'a Q,
        is_stale: P,
        load: L,
    ) -> MapGetOrTryRefresh<'a, K, V, S, Q, P, L, E>
    where
        K: Borrow<Q>,
        V: Send + 'static,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        P: Fn(&V) -> bool,
        L: FnOnce(Option<V>) -> F,
        F: IntoFuture<Output = Result<V, E>>,
        F::IntoFuture: Send + 'static,
        E: Send + Sync + 'static,
    {
        let refresh = ResumableRefresh::new(is_stale, load);
        MapGetOrTryRefresh::new(MapCall::new(&self.shards, key, refresh))
    }

    /// As [`get_or_try_refresh`](Self::get_or_try_refresh), but `load` runs on this thread, which blocks
    /// to wait.
    ///
    /// ```
    /// let versions = once_async::OnceMap::<_, _>::from_iter([("schema", 1)]);
    /// let is_stale = |&has: &u32| has < 2;
    /// let refused = versions.get_or_try_refresh_blocking(&"schema", is_stale, |_| Err("busy"));
    /// assert_eq!((refused, versions.get("schema")), (Err("busy".into()), Some(1)));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call ran or waited for. It leaves the old value in place.
    #[track_caller]
    pub fn get_or_try_refresh_blocking<Q, E>(
        &self,
        key: &Q,
        is_stale: impl Fn(&V) -> bool,
        load: impl FnOnce(Option<V>) -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        untimed(self.get_or_try_refresh_blocking_timeout(key, FOREVER, is_stale, load))
    }

    /// As [`get_or_try_refresh_blocking`](Self::get_or_try_refresh_blocking), but returns `None` if other
    /// callers' loads are still running after `timeout`. That does not bound this caller's own `load`.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let versions = once_async::OnceMap::<_, _>::from_iter([("schema", 1)]);
    /// let (limit, is_stale) = (Duration::from_secs(5), |&has: &u32| has < 2);
    /// let next = versions.get_or_try_refresh_blocking_timeout(&"schema", limit, is_stale, |_| "2".parse());
    /// assert_eq!(next, Some(Ok(2)));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call ran or waited for. It leaves the old value in place.
    #[track_caller]
    pub fn get_or_try_refresh_blocking_timeout<Q, E>(
        &self,
        key: &Q,
        timeout: Duration,
        is_stale: impl Fn(&V) -> bool,
        load: impl FnOnce(Option<V>) -> Result<V, E>,
    ) -> Option<Result<V, Arc<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let refresh = OwnRefresh::new(is_stale, |old| ready(load(old)));
        pin!(MapCall::new(&self.shards, key, refresh)).block(timeout)
    }

    /// As [`get_or_try_refresh`](Self::get_or_try_refresh), but the load and its error are this caller's
    /// alone, as with [`get_or_try_init_unshared`](Self::get_or_try_init_unshared).
    ///
    /// Only this call polls the load, so it may borrow, and nothing has to be `Send` or `'static`. If it
    /// fails, a waiter runs its own. Nor does this call return anyone else's error, so while a backend is
    /// down its callers each try in turn.
    ///
    /// ```
    /// use once_async::OnceMap;
    /// use std::num::ParseIntError;
    ///
    /// struct Client {
    ///     version: OnceMap<(), u32>,
    ///     reply: String,
    /// }
    ///
    /// impl Client {
    ///     async fn fetch(&self, _old: Option<u32>) -> Result<u32, ParseIntError> {
    ///         self.reply.parse()
    ///     }
    ///
    ///     async fn at_least(&self, wanted: u32) -> Result<u32, ParseIntError> {
    ///         let is_stale = |&has: &u32| has < wanted;
    ///         self.version.get_or_try_refresh_unshared(&(), is_stale, |old| self.fetch(old)).await
    ///     }
    /// }
    ///
    /// let client = Client { version: OnceMap::new(), reply: "2".to_owned() };
    /// assert_eq!(futures::executor::block_on(client.at_least(1)), Ok(2));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own `load`. It leaves the old value in place.
    ///
    /// # Cancellation and panics
    ///
    /// If either stops the load, the old value stays and a waiter runs its own. The panic goes to this
    /// caller alone. A wait that would [deadlock](crate#deadlocks) panics too.
    #[track_caller]
    pub fn get_or_try_refresh_unshared<'a, Q, P, L, F, E>(
        &'a self,
        key: &'a Q,
        is_stale: P,
        load: L,
    ) -> MapGetOrTryRefreshUnshared<'a, K, V, S, Q, P, L, F::IntoFuture, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        P: Fn(&V) -> bool,
        L: FnOnce(Option<V>) -> F,
        F: IntoFuture<Output = Result<V, E>>,
    {
        let refresh = OwnRefresh::new(is_stale, load);
        MapGetOrTryRefreshUnshared::new(MapCall::new(&self.shards, key, refresh))
    }

    /// As [`get_or_try_refresh_unshared`](Self::get_or_try_refresh_unshared), but `load` runs on this
    /// thread, which blocks to wait.
    ///
    /// ```
    /// let versions = once_async::OnceMap::<_, _>::from_iter([("schema", 1)]);
    /// let is_stale = |&has: &u32| has < 2;
    /// let refused = versions.get_or_try_refresh_unshared_blocking(&"schema", is_stale, |_| Err("busy"));
    /// assert_eq!((refused, versions.get("schema")), (Err("busy"), Some(1)));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own `load`. It leaves the old value in place.
    #[track_caller]
    pub fn get_or_try_refresh_unshared_blocking<Q, E>(
        &self,
        key: &Q,
        is_stale: impl Fn(&V) -> bool,
        load: impl FnOnce(Option<V>) -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let refresh = OwnRefresh::new(is_stale, |old| ready(load(old)));
        let result = pin!(MapCall::new(&self.shards, key, refresh)).block(FOREVER);
        Unshared::into_own(untimed(result))
    }
}
