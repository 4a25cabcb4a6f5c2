//! The futures of `OnceMap` and `SingleFlight`.

use core::convert::{Infallible, identity};
use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::Arc;

use super::call::MapCall;
use super::errors::Unshared;
use super::load::Resumable;
use crate::engine::{future, infallible};

/// Each row is a future's name and any parameter for its error, what its call holds and fails with, its
/// output, the method that polls the call, and what makes the output from that one's result.
macro_rules! futures {
    ($($(#[$doc:meta])* $name:ident<$($E:ident)?>($init:ty, $error:ty) -> $output:ty = $poll:ident, $convert:expr;)*) => {$(
        future! {
            $(#[$doc])*
            pub struct $name<'a, K, V, S, Q: ?Sized, Fut $(, $E)?> {
                shortcut: [Fut; 0],
                inner: MapCall<'a, K, V, S, Q, $init, $error>,
            }
        }

        impl<K, V, S, Q: ?Sized, Fut $(, $E)?> Future for $name<'_, K, V, S, Q, Fut $(, $E)?> {
            type Output = $output;

            fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<$output> {
                self.project().inner.$poll(cx).map($convert)
            }
        }
    )*};
}

futures! {
    /// The future of [`OnceMap::get_or_init`](crate::OnceMap::get_or_init). Needs `map`.
    MapGetOrInit<>(Fut, Infallible) -> V = poll_task, infallible;
    /// The future of [`OnceMap::get_or_try_init`](crate::OnceMap::get_or_try_init). Needs `map`.
    MapGetOrTryInit<E>(Fut, Arc<E>) -> Result<V, Arc<E>> = try_poll_task, identity;
    /// The future of [`OnceMap::get_or_try_init_unshared`](crate::OnceMap::get_or_try_init_unshared).
    /// Needs `map`.
    MapGetOrTryInitUnshared<E>(Fut, Unshared<E>) -> Result<V, E> = try_poll_task, Unshared::into_own;
    /// The future of [`OnceMap::get_or_init_resumable`](crate::OnceMap::get_or_init_resumable). Needs
    /// `map`.
    MapGetOrInitResumable<>(Resumable<Fut>, Infallible) -> V = poll_task, infallible;
    /// The future of [`OnceMap::get_or_try_init_resumable`](crate::OnceMap::get_or_try_init_resumable).
    /// Needs `map`.
    MapGetOrTryInitResumable<E>(Resumable<Fut>, Arc<E>) -> Result<V, Arc<E>> = try_poll_task, identity;
    /// The future of [`SingleFlight::run`](crate::SingleFlight::run). Needs `map`.
    Run<>(Fut, Infallible) -> V = poll_task, infallible;
    /// The future of [`SingleFlight::run_resumable`](crate::SingleFlight::run_resumable). Needs `map`.
    RunResumable<>(Resumable<Fut>, Infallible) -> V = poll_task, infallible;
}
