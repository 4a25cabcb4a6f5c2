//! The futures of the lazy types.

use core::convert::Infallible;
use core::pin::Pin;
use core::task::{Context, Poll};
use std::sync::Arc;

use super::call::LazyCall;
use super::init::BoxedInit;
use crate::engine::{future, infallible_shared};
use crate::sys::runtime;

future! {
    /// The future of [`LazyAsync::force`](crate::LazyAsync::force). Needs `std`.
    pub struct Force<'a, T, F = BoxedInit<T>> {
        inner: LazyCall<'a, T, Infallible, T, F>,
    }
    impl Send where T: Send + Sync, F: Sync
}

impl<'a, T, F> Future for Force<'a, T, F> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut inner = self.project().inner;
        match inner.as_mut().finish_if_settled() {
            Some(value) => Poll::Ready(value),
            None => inner.poll(cx.waker()).map(infallible_shared),
        }
    }
}

future! {
    /// The future of [`TryLazyAsync::force`](crate::TryLazyAsync::force). Needs `std`.
    pub struct TryForce<'a, T, E, F = BoxedInit<Result<T, E>>> {
        inner: LazyCall<'a, T, E, Result<T, E>, F>,
    }
    impl Send where T: Send + Sync, E: Send + Sync, F: Sync
}

impl<'a, T, E, F> Future for TryForce<'a, T, E, F> {
    type Output = Result<&'a T, Arc<E>>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut inner = self.project().inner;
        if let Some(value) = inner.as_mut().finish_if_settled() {
            return Poll::Ready(Ok(value));
        }
        let polled = inner.poll(cx.waker());
        if let Poll::Ready(Err(_)) = polled {
            runtime::charge_for_failure();
        }
        polled
    }
}
