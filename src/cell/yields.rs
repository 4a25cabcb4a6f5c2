//! Proof of what an initializer returns, kept as a value instead of as a bound.
//!
//! To check that an async block is `Send`, the compiler forgets the lifetimes of what it holds. A
//! bound such as `Fut: Future<Output = T>` on a `Future` impl then fails for `T = &'static str` or
//! `Arc<dyn Trait>`, and `join!` inside `tokio::spawn` does not compile. So the methods check the bound,
//! and the impls rely on this proof.

use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop};
use core::task::Poll;

/// Invariant, as a subtype of `Fut` could have another output.
type Exactly<Fut, T> = PhantomData<fn(Fut, T) -> (Fut, T)>;

/// `Fut` returns `T`.
pub(crate) struct Yields<Fut, T>(Exactly<Fut, T>);

impl<Fut: Future, T> Yields<Fut, T> {
    #[inline]
    pub(crate) fn new() -> Self
    where
        Fut: Future<Output = T>,
    {
        Self(PhantomData)
    }

    #[inline]
    pub(super) fn cast(&self, polled: Poll<Fut::Output>) -> Poll<T> {
        // SAFETY: `new` proved that the output is `T`.
        polled.map(|value| unsafe { same_type(value) })
    }
}

/// `Fut` returns `Result<T, _>`.
pub(crate) struct YieldsOk<Fut, T>(Exactly<Fut, T>);

impl<Fut, T> YieldsOk<Fut, T> {
    #[inline]
    pub(crate) fn new<E>() -> Self
    where
        Fut: Future<Output = Result<T, E>>,
    {
        Self(PhantomData)
    }

    #[inline]
    pub(super) fn cast<U, E>(&self, polled: Poll<Result<U, E>>) -> Poll<Result<T, E>>
    where
        Fut: Future<Output = Result<U, E>>,
    {
        // SAFETY: a future has one output, so `U` is the `T` that `new` proved.
        polled.map_ok(|value| unsafe { same_type(value) })
    }
}

/// # Safety
///
/// `A` and `B` must be one type.
#[inline]
unsafe fn same_type<A, B>(value: A) -> B {
    // SAFETY: the caller's promise. The original is not dropped.
    unsafe { mem::transmute_copy(&ManuallyDrop::new(value)) }
}
