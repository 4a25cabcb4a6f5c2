//! The futures of `Once`.

use core::pin::Pin;
use core::task::{Context, Poll};

use crate::engine::{Contender, Observer, infallible};

future! {
    /// The future of [`Once::call_once`](crate::Once::call_once).
    pub struct CallOnce<'a, Fut> {
        inner: Contender<'a, (), Fut>,
    }
}

impl<Fut: Future<Output = ()>> Future for CallOnce<'_, Fut> {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let inner = self.project().inner;
        (inner.poll(cx, |init, cx| init.poll(cx).map(Ok))).map(|done| *infallible(done))
    }
}

future! {
    /// The future of [`Once::try_call_once`](crate::Once::try_call_once).
    pub struct TryCallOnce<'a, Fut> {
        inner: Contender<'a, (), Fut>,
    }
}

impl<E, Fut: Future<Output = Result<(), E>>> Future for TryCallOnce<'_, Fut> {
    type Output = Result<(), E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx, Fut::poll).map_ok(|&()| ())
    }
}

future! {
    /// The future of [`Once::wait`](crate::Once::wait).
    pub struct Completed<'a> {
        inner: Observer<'a, ()>,
    }
}

impl Future for Completed<'_> {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.project().inner.poll(cx).map(|&()| ())
    }
}
