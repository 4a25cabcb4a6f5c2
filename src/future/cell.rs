//! The futures of `OnceAsync`.

use core::pin::Pin;
use core::task::{Context, Poll};

use pin_project_lite::pin_project;

use crate::engine::{Contender, Observer, infallible};

future! {
    /// The future of [`OnceAsync::get_or_init`](crate::OnceAsync::get_or_init).
    pub struct GetOrInit<'a, T, Fut> {
        inner: Contender<'a, T, Fut>,
    }
}

impl<'a, T, Fut: Future<Output = T>> Future for GetOrInit<'a, T, Fut> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let inner = self.project().inner;
        (inner.poll(cx, |init, cx| init.poll(cx).map(Ok))).map(infallible)
    }
}

future! {
    /// The future of [`OnceAsync::get_or_try_init`](crate::OnceAsync::get_or_try_init).
    pub struct GetOrTryInit<'a, T, Fut> {
        inner: Contender<'a, T, Fut>,
    }
}

impl<'a, T, E, Fut: Future<Output = Result<T, E>>> Future for GetOrTryInit<'a, T, Fut> {
    type Output = Result<&'a T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx, Fut::poll)
    }
}

future! {
    /// The future of [`OnceAsync::get_or_init_with`](crate::OnceAsync::get_or_init_with).
    pub struct GetOrInitWith<'a, T, F, Fut> {
        inner: Contender<'a, T, Deferred<F, Fut>>,
    }
}

impl<'a, T, F, Fut> Future for GetOrInitWith<'a, T, F, Fut>
where
    F: FnOnce() -> Fut,
    Fut: Future<Output = T>,
{
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let inner = self.project().inner;
        (inner.poll(cx, |init, cx| init.poll(cx).map(Ok))).map(infallible)
    }
}

future! {
    /// The future of [`OnceAsync::get_or_try_init_with`](crate::OnceAsync::get_or_try_init_with).
    pub struct GetOrTryInitWith<'a, T, F, Fut> {
        inner: Contender<'a, T, Deferred<F, Fut>>,
    }
}

impl<'a, T, E, F, Fut> Future for GetOrTryInitWith<'a, T, F, Fut>
where
    F: FnOnce() -> Fut,
    Fut: Future<Output = Result<T, E>>,
{
    type Output = Result<&'a T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx, Deferred::poll)
    }
}

future! {
    /// The future of [`OnceAsync::try_insert`](crate::OnceAsync::try_insert).
    pub struct TryInsert<'a, T> {
        inner: Contender<'a, T, ()>,
        value: Option<T>,
    }
}

impl<'a, T> Future for TryInsert<'a, T> {
    type Output = Result<&'a T, (&'a T, T)>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let stored = this.inner.poll(cx, |_, _| {
            Poll::Ready(Ok(this.value.take().expect("a caller initializes once")))
        });
        stored
            .map(infallible)
            .map(|stored| match this.value.take() {
                None => Ok(stored),
                Some(refused) => Err((stored, refused)),
            })
    }
}

future! {
    /// The future of [`OnceAsync::wait`](crate::OnceAsync::wait).
    pub struct Wait<'a, T> {
        inner: Observer<'a, T>,
    }
}

impl<'a, T> Future for Wait<'a, T> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

pin_project! {
    /// A closure that becomes its future on the first poll, in the same storage.
    #[project = DeferredProjection]
    pub(crate) enum Deferred<F, Fut> {
        Closure { make: Option<F> },
        Started { #[pin] future: Fut },
    }
}

impl<F: FnOnce() -> Fut, Fut: Future> Deferred<F, Fut> {
    #[inline]
    pub(crate) fn new(make: F) -> Self {
        Self::Closure { make: Some(make) }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Fut::Output> {
        loop {
            match self.as_mut().project() {
                DeferredProjection::Started { future } => return future.poll(cx),
                DeferredProjection::Closure { make } => {
                    let future = make.take().expect("a panic finishes the outer future")();
                    self.set(Self::Started { future });
                }
            }
        }
    }
}
