//! The futures of `OnceAsync`.

use core::pin::Pin;
use core::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::yields::{Yields, YieldsOk};
use crate::engine::{CellCall, DropIfUnfinished, Finish, future};

future! {
    /// The future of [`OnceAsync::get_or_init`](crate::OnceAsync::get_or_init).
    pub struct GetOrInit<'a, T, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, T, Fut>>,
        yields: Yields<Fut, T>,
    }
    impl Send where T: Send + Sync, Fut: Send
}

impl<'a, T, Fut: Future> Future for GetOrInit<'a, T, Fut> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.inner.as_pin_mut().poll(cx, this.yields.poll_fn())
    }
}

future! {
    /// The future of [`OnceAsync::get_or_try_init`](crate::OnceAsync::get_or_try_init).
    pub struct GetOrTryInit<'a, T, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, T, Fut>>,
        yields: YieldsOk<Fut, T>,
    }
    impl Send where T: Send + Sync, Fut: Send
}

impl<'a, T, U, E, Fut: Future<Output = Result<U, E>>> Future for GetOrTryInit<'a, T, Fut> {
    type Output = Result<&'a T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.inner.as_pin_mut().try_poll(cx, this.yields.poll_fn())
    }
}

future! {
    /// The future of [`OnceAsync::get_or_init_with`](crate::OnceAsync::get_or_init_with).
    pub struct GetOrInitWith<'a, T, F, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, T, Deferred<F, Fut>>>,
        yields: Yields<Deferred<F, Fut>, T>,
    }
    impl Send where T: Send + Sync, F: Send, Fut: Send
}

impl<'a, T, F, Fut: Future> Future for GetOrInitWith<'a, T, F, Fut> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.inner.as_pin_mut().poll(cx, this.yields.poll_fn())
    }
}

future! {
    /// The future of [`OnceAsync::get_or_try_init_with`](crate::OnceAsync::get_or_try_init_with).
    pub struct GetOrTryInitWith<'a, T, F, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, T, Deferred<F, Fut>>>,
        yields: YieldsOk<Deferred<F, Fut>, T>,
    }
    impl Send where T: Send + Sync, F: Send, Fut: Send
}

impl<'a, T, U, E, F, Fut: Future<Output = Result<U, E>>> Future
    for GetOrTryInitWith<'a, T, F, Fut>
{
    type Output = Result<&'a T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.inner.as_pin_mut().try_poll(cx, this.yields.poll_fn())
    }
}

future! {
    /// The future of [`OnceAsync::try_insert`](crate::OnceAsync::try_insert).
    pub struct TryInsert<'a, T> {
        inner: DropIfUnfinished<CellCall<'a, T, ()>>,
        value: Option<T>,
    }
    impl Send where T: Send + Sync
}

impl<'a, T> Future for TryInsert<'a, T> {
    type Output = Result<&'a T, (&'a T, T)>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let stored = this.inner.as_pin_mut().poll(cx, |_, _| {
            Poll::Ready(this.value.take().expect("a caller initializes once"))
        });
        stored.map(|stored| match this.value.take() {
            None => Ok(stored),
            Some(refused) => Err((stored, refused)),
        })
    }
}

future! {
    /// The future of [`OnceAsync::wait`](crate::OnceAsync::wait).
    pub struct Wait<'a, T> {
        inner: DropIfUnfinished<CellCall<'a, T, ()>>,
    }
    impl Send where T: Send + Sync
}

impl<'a, T> Future for Wait<'a, T> {
    type Output = &'a T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.as_pin_mut().poll_value(cx)
    }
}

pin_project! {
    /// A closure that becomes its future on the first poll, in the same storage.
    #[project = DeferredProjection]
    pub(crate) enum Deferred<F, Fut> {
        // `call` stands in for a bound on the `Future` impl, for the reason given in `yields`.
        Closure { make: Option<F>, call: fn(F) -> Fut },
        Started { #[pin] future: Fut },
    }
}

impl<F: FnOnce() -> Fut, Fut> Deferred<F, Fut> {
    #[inline]
    pub(crate) fn new(make: F) -> Self {
        Self::Closure {
            make: Some(make),
            call: |make| make(),
        }
    }
}

impl<F, Fut: Future> Future for Deferred<F, Fut> {
    type Output = Fut::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Fut::Output> {
        loop {
            match self.as_mut().project() {
                DeferredProjection::Started { future } => return future.poll(cx),
                DeferredProjection::Closure { make, call } => {
                    let future = call(make.take().expect("a panic finishes the outer future"));
                    self.set(Self::Started { future });
                }
            }
        }
    }
}
