//! The futures of `OnceMap` and `SingleFlight`.

use core::convert::{Infallible, identity};
use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::Arc;

use super::call::MapCall;
use super::draining::DrainCall;
use super::errors::Unshared;
use super::load::{OwnRefresh, Resumable, ResumableRefresh};
use crate::engine::{future, infallible};

/// Each row is a future's name and any parameter for its error, what its call holds and fails with, its
/// output, and what makes that from the call's result.
macro_rules! futures {
    ($($(#[$doc:meta])* $name:ident<$($E:ident)?>($init:ty, $error:ty) -> $output:ty = $convert:expr;)*) => {$(
        future! {
            $(#[$doc])*
            pub struct $name<'a, K, V, S, Q: ?Sized, Fut $(, $E)?> {
                shortcut: [Fut; 0],
                inner: MapCall<'a, K, V, S, Q, $init, $error>,
            }
            impl Send where K: Send + Sync, V: Send + Sync, S: Send + Sync, Q: Sync, Fut: Send
        }

        impl<K, V, S, Q: ?Sized, Fut $(, $E)?> Future for $name<'_, K, V, S, Q, Fut $(, $E)?> {
            type Output = $output;

            fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<$output> {
                self.project().inner.poll(cx).map($convert)
            }
        }
    )*};
}

futures! {
    /// The future of [`OnceMap::get_or_init`](crate::OnceMap::get_or_init). Needs `map`.
    MapGetOrInit<>(Fut, Infallible) -> V = infallible;
    /// The future of [`OnceMap::get_or_try_init`](crate::OnceMap::get_or_try_init). Needs `map`.
    MapGetOrTryInit<E>(Fut, Arc<E>) -> Result<V, Arc<E>> = identity;
    /// The future of [`OnceMap::get_or_try_init_unshared`](crate::OnceMap::get_or_try_init_unshared).
    /// Needs `map`.
    MapGetOrTryInitUnshared<E>(Fut, Unshared<E>) -> Result<V, E> = Unshared::into_own;
    /// The future of [`OnceMap::get_or_init_resumable`](crate::OnceMap::get_or_init_resumable). Needs
    /// `map`.
    MapGetOrInitResumable<>(Resumable<Fut>, Infallible) -> V = infallible;
    /// The future of [`OnceMap::get_or_try_init_resumable`](crate::OnceMap::get_or_try_init_resumable).
    /// Needs `map`.
    MapGetOrTryInitResumable<E>(Resumable<Fut>, Arc<E>) -> Result<V, Arc<E>> = identity;
    /// The future of [`SingleFlight::run`](crate::SingleFlight::run). Needs `map`.
    Run<>(Fut, Infallible) -> V = infallible;
    /// The future of [`SingleFlight::run_resumable`](crate::SingleFlight::run_resumable). Needs `map`.
    RunResumable<>(Resumable<Fut>, Infallible) -> V = infallible;
}

future! {
    /// The future of [`OnceMap::get_or_try_refresh`](crate::OnceMap::get_or_try_refresh). Needs `map`.
    pub struct MapGetOrTryRefresh<'a, K, V, S, Q: ?Sized, P, L, E> {
        shortcut: [L; 0],
        inner: MapCall<'a, K, V, S, Q, ResumableRefresh<P, L>, Arc<E>>,
    }
    impl Send where K: Send + Sync, V: Send + Sync, S: Send + Sync, Q: Sync, P: Send, L: Send
}

impl<K, V, S, Q: ?Sized, P, L, E> Future for MapGetOrTryRefresh<'_, K, V, S, Q, P, L, E> {
    type Output = Result<V, Arc<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

type UnsharedRefreshCall<'a, K, V, S, Q, P, L, Fut, E> =
    MapCall<'a, K, V, S, Q, OwnRefresh<V, P, L, Fut>, Unshared<E>>;

future! {
    /// The future of [`OnceMap::get_or_try_refresh_unshared`](crate::OnceMap::get_or_try_refresh_unshared).
    /// Needs `map`.
    pub struct MapGetOrTryRefreshUnshared<'a, K, V, S, Q: ?Sized, P, L, Fut, E> {
        shortcut: [Fut; 0],
        inner: UnsharedRefreshCall<'a, K, V, S, Q, P, L, Fut, E>,
    }
    impl Send where K: Send + Sync, V: Send + Sync, S: Send + Sync, Q: Sync, P: Send, L: Send, Fut: Send
}

impl<K, V, S, Q: ?Sized, P, L, Fut, E> Future
    for MapGetOrTryRefreshUnshared<'_, K, V, S, Q, P, L, Fut, E>
{
    type Output = Result<V, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx).map(Unshared::into_own)
    }
}

future! {
    /// The future of [`OnceMap::drain`](crate::OnceMap::drain). Needs `map`.
    pub struct MapDrain<'a, K, V, S> {
        inner: DrainCall<'a, K, V, S>,
    }
    impl Send where K: Send + Sync, V: Send + Sync, S: Send + Sync
}

impl<K, V, S> Future for MapDrain<'_, K, V, S> {
    type Output = Vec<(K, V)>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let inner = self.project().inner.get_mut();
        (inner.poll)(inner, cx.waker())
    }
}
