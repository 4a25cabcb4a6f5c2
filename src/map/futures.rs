//! The futures of `OnceMap` and `SingleFlight`.

use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::Arc;

use super::callers::Loader;
use crate::engine::future;

future! {
    /// The future of [`OnceMap::get_or_init`](crate::OnceMap::get_or_init). Needs `map`.
    pub struct MapGetOrInit<'a, K, V, S, Q: ?Sized, Fut> {
        shortcut: [Fut; 0],
        inner: Loader<'a, K, V, S, Q, Fut, V>,
    }
}

impl<K, V, S, Q: ?Sized, Fut> Future for MapGetOrInit<'_, K, V, S, Q, Fut> {
    type Output = V;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<V> {
        self.project().inner.poll(cx)
    }
}

future! {
    /// The future of [`OnceMap::get_or_try_init`](crate::OnceMap::get_or_try_init). Needs `map`.
    pub struct MapGetOrTryInit<'a, K, V, S, Q: ?Sized, Fut, E> {
        shortcut: [Fut; 0],
        inner: Loader<'a, K, V, S, Q, Fut, Result<V, Arc<E>>>,
    }
}

impl<K, V, S, Q: ?Sized, Fut, E> Future for MapGetOrTryInit<'_, K, V, S, Q, Fut, E> {
    type Output = Result<V, Arc<E>>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

future! {
    /// The future of [`SingleFlight::run`](crate::SingleFlight::run). Needs `map`.
    pub struct Run<'a, K, V, S, Q: ?Sized, Fut> {
        shortcut: [Fut; 0],
        inner: Loader<'a, K, V, S, Q, Fut, V>,
    }
}

impl<K, V, S, Q: ?Sized, Fut> Future for Run<'_, K, V, S, Q, Fut> {
    type Output = V;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<V> {
        self.project().inner.poll(cx)
    }
}
