//! The futures of `OnceMap` and `SingleFlight`.

use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::Arc;

use super::call::MapCall;
use super::resumable::Resumable;
use crate::engine::future;

/// Each row is a future's name and any parameter for its error, what it holds, and its output.
macro_rules! futures {
    ($($(#[$doc:meta])* $name:ident<$($error:ident)?>($init:ty) -> $output:ty;)*) => {$(
        future! {
            $(#[$doc])*
            pub struct $name<'a, K, V, S, Q: ?Sized, Fut $(, $error)?> {
                shortcut: [Fut; 0],
                inner: MapCall<'a, K, V, S, Q, $init, $output>,
            }
        }

        impl<'a, K, V, S, Q: ?Sized, Fut $(, $error)?> $name<'a, K, V, S, Q, Fut $(, $error)?> {
            #[inline]
            pub(super) fn new(inner: MapCall<'a, K, V, S, Q, $init, $output>) -> Self {
                Self { shortcut: [], inner }
            }
        }

        impl<K, V, S, Q: ?Sized, Fut $(, $error)?> Future for $name<'_, K, V, S, Q, Fut $(, $error)?> {
            type Output = $output;

            #[inline]
            fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<$output> {
                self.project().inner.poll(cx)
            }
        }
    )*};
}

futures! {
    /// The future of [`OnceMap::get_or_init`](crate::OnceMap::get_or_init). Needs `map`.
    MapGetOrInit<>(Fut) -> V;
    /// The future of [`OnceMap::get_or_try_init`](crate::OnceMap::get_or_try_init). Needs `map`.
    MapGetOrTryInit<E>(Fut) -> Result<V, Arc<E>>;
    /// The future of [`OnceMap::get_or_try_init_unshared`](crate::OnceMap::get_or_try_init_unshared).
    /// Needs `map`.
    MapGetOrTryInitUnshared<E>(Fut) -> Result<V, E>;
    /// The future of [`OnceMap::get_or_init_resumable`](crate::OnceMap::get_or_init_resumable). Needs
    /// `map`.
    MapGetOrInitResumable<>(Resumable<Fut>) -> V;
    /// The future of [`OnceMap::get_or_try_init_resumable`](crate::OnceMap::get_or_try_init_resumable).
    /// Needs `map`.
    MapGetOrTryInitResumable<E>(Resumable<Fut>) -> Result<V, Arc<E>>;
    /// The future of [`SingleFlight::run`](crate::SingleFlight::run). Needs `map`.
    Run<>(Fut) -> V;
    /// The future of [`SingleFlight::run_resumable`](crate::SingleFlight::run_resumable). Needs `map`.
    RunResumable<>(Resumable<Fut>) -> V;
}
