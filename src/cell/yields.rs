//! Proof of what an initializer returns, kept as a value instead of as a bound.
//!
//! To check that an async block is `Send`, the compiler forgets the lifetimes of what it holds. A
//! bound such as `Fut: Future<Output = T>` on a `Future` impl then fails for `T = &'static str` or
//! `Arc<dyn Trait>`, and `join!` inside `tokio::spawn` does not compile. So the methods check the bound,
//! and the impls rely on this proof.

use core::marker::PhantomData;
use core::mem;
use core::pin::Pin;
use core::task::{Context, Poll};

type PollFn<Fut, T> = fn(Pin<&mut Fut>, &mut Context<'_>) -> Poll<T>;

/// Invariant, as a subtype of `Fut` could have another output.
type Exactly<Fut, T> = PhantomData<fn(Fut, T) -> (Fut, T)>;

/// `Fut` returns `T`.
pub(crate) struct Yields<Fut, T>(Exactly<Fut, T>);

impl<Fut: Future, T> Yields<Fut, T> {
    pub(crate) fn new() -> Self
    where
        Fut: Future<Output = T>,
    {
        Self(PhantomData)
    }

    /// `Fut::poll`, under its other signature. Casting its result instead would copy the value.
    pub(super) fn poll_fn(&self) -> PollFn<Fut, T> {
        // SAFETY: `new` proved that the output is `T`, so these are one type.
        unsafe { mem::transmute::<PollFn<Fut, Fut::Output>, PollFn<Fut, T>>(Fut::poll) }
    }
}

/// `Fut` returns `Result<T, _>`.
pub(crate) struct YieldsOk<Fut, T>(Exactly<Fut, T>);

impl<Fut, T> YieldsOk<Fut, T> {
    pub(crate) fn new<E>() -> Self
    where
        Fut: Future<Output = Result<T, E>>,
    {
        Self(PhantomData)
    }

    /// As [`Yields::poll_fn`].
    pub(super) fn poll_fn<U, E>(&self) -> PollFn<Fut, Result<T, E>>
    where
        Fut: Future<Output = Result<U, E>>,
    {
        // SAFETY: a future has one output, so `U` is the `T` that `new` proved.
        unsafe { mem::transmute::<PollFn<Fut, Result<U, E>>, PollFn<Fut, Result<T, E>>>(Fut::poll) }
    }
}
