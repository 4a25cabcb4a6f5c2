//! What a call brings to load its key with, and what each kind does in its caller's turn.

use core::hash::{BuildHasher, Hash};
use core::ops::ControlFlow;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use super::caller::{KeyCaller, Next};
use super::errors::CallError;

pub(super) trait Load<V, E: CallError<V>>: Sized {
    /// Whether the call may load a key that has a value, if [`Self::is_stale`] says so.
    const IS_REFRESH: bool = false;

    fn is_stale(self: Pin<&mut Self>, _value: &V) -> bool {
        false
    }

    /// Returns `false` once a resumable load has moved to a group.
    fn has_load(self: Pin<&mut Self>) -> bool {
        true
    }

    /// For a caller that has just been given the claim.
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        self: Pin<&mut Self>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        waker: &Waker,
    ) -> Next<V, E>;

    /// For a load that has answered [`Next::PollOwn`].
    fn poll_own(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<E::Input> {
        unreachable!("a resumable load is polled in its group")
    }
}

/// A plain future stays in its call.
impl<V, E: CallError<V>, Fut: Future<Output = E::Input>> Load<V, E> for Fut {
    #[inline]
    fn take_turn<K, S>(
        self: Pin<&mut Self>,
        _: Pin<&mut KeyCaller<'_, K, V, S>>,
        _: &Waker,
    ) -> Next<V, E> {
        Next::PollOwn
    }

    #[inline]
    fn poll_own(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<E::Input> {
        self.poll(cx)
    }
}

pin_project! {
    /// A future that moves to the group. It is not pinned, as it is polled only there.
    pub(super) struct Resumable<Fut> {
        // `None` once it has moved.
        load: Option<Fut>,
    }
}

impl<Fut> Resumable<Fut> {
    pub(super) fn new(load: Fut) -> Self {
        Self { load: Some(load) }
    }
}

impl<V: Clone + 'static, E: CallError<V>, Fut> Load<V, E> for Resumable<Fut>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    fn has_load(self: Pin<&mut Self>) -> bool {
        self.project().load.is_some()
    }

    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        self: Pin<&mut Self>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        waker: &Waker,
    ) -> Next<V, E> {
        match self.project().load.take() {
            Some(load) => caller.start_resumable(waker, || load),
            None => caller.pass_turn_or_panic(waker),
        }
    }
}

pin_project! {
    /// A refresh whose future moves to the group.
    pub(super) struct ResumableRefresh<P, L> {
        is_stale: P,
        // `None` once it has been called.
        load: Option<L>,
    }
}

impl<P, L> ResumableRefresh<P, L> {
    pub(super) fn new(is_stale: P, load: L) -> Self {
        let load = Some(load);
        Self { is_stale, load }
    }
}

impl<V: Clone + 'static, E: CallError<V>, P, L, F> Load<V, E> for ResumableRefresh<P, L>
where
    P: Fn(&V) -> bool,
    L: FnOnce(Option<V>) -> F,
    F: IntoFuture<Output = E::Input>,
    F::IntoFuture: Send + 'static,
{
    const IS_REFRESH: bool = true;

    fn is_stale(self: Pin<&mut Self>, value: &V) -> bool {
        (self.project().is_stale)(value)
    }

    fn has_load(self: Pin<&mut Self>) -> bool {
        self.project().load.is_some()
    }

    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        self: Pin<&mut Self>,
        mut caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        waker: &Waker,
    ) -> Next<V, E> {
        let this = self.project();
        let old = match caller.as_mut().value_to_replace(&*this.is_stale) {
            ControlFlow::Continue(old) => old,
            ControlFlow::Break(next) => return next,
        };
        match this.load.take() {
            Some(load) => caller.start_resumable(waker, || load(old).into_future()),
            None => caller.pass_turn_or_panic(waker),
        }
    }
}

pin_project! {
    /// A refresh whose future stays in its call.
    pub(super) struct OwnRefresh<V, P, L, Fut> {
        is_stale: P,
        // The first poll gives it `old`, and so makes `future`. It is thus part of the attempt.
        load: Option<L>,
        old: Option<V>,
        #[pin]
        future: Option<Fut>,
    }
}

impl<V, P, L, Fut> OwnRefresh<V, P, L, Fut> {
    pub(super) fn new(is_stale: P, load: L) -> Self {
        Self {
            is_stale,
            load: Some(load),
            old: None,
            future: None,
        }
    }
}

impl<V: Clone, E: CallError<V>, P, L, F> Load<V, E> for OwnRefresh<V, P, L, F::IntoFuture>
where
    P: Fn(&V) -> bool,
    L: FnOnce(Option<V>) -> F,
    F: IntoFuture<Output = E::Input>,
{
    const IS_REFRESH: bool = true;

    fn is_stale(self: Pin<&mut Self>, value: &V) -> bool {
        (self.project().is_stale)(value)
    }

    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        self: Pin<&mut Self>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        _: &Waker,
    ) -> Next<V, E> {
        let this = self.project();
        match caller.value_to_replace(&*this.is_stale) {
            ControlFlow::Continue(old) => {
                *this.old = old;
                Next::PollOwn
            }
            ControlFlow::Break(next) => next,
        }
    }

    fn poll_own(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<E::Input> {
        let mut this = self.project();
        if let Some(load) = this.load.take() {
            this.future.set(Some(load(this.old.take()).into_future()));
        }
        let future = this.future.as_pin_mut();
        future.expect("a panic in `load` ends the call").poll(cx)
    }
}
