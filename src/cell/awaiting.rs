//! The async methods of `OnceAsync`.

use super::OnceAsync;
use super::futures::{
    Deferred, GetOrInit, GetOrInitWith, GetOrTryInit, GetOrTryInitWith, TryInsert, Wait,
};
use super::yields::{Yields, YieldsOk};
use crate::engine::CellCall;

impl<T> OnceAsync<T> {
    /// Returns the value, first awaiting `init` for it if the cell is empty.
    ///
    /// While another caller's initializer runs, this waits. If that one succeeds, `init` is dropped
    /// without being polled.
    ///
    /// Some futures start their work as soon as they are made, such as those of `tokio::spawn` and
    /// `spawn_blocking`. Passed here, that work would start on every call. Wrap such a call in
    /// `async { .. }`, or use [`get_or_init_with`](Self::get_or_init_with).
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::new();
    /// assert_eq!(cell.get_or_init(async { 1 }).await, &1);
    /// assert_eq!(cell.get_or_init(async { unreachable!() }).await, &1);
    /// # });
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the future while it waits affects nobody else. Dropping it while `init` runs drops
    /// `init` and [lets another caller try](Self#attempts).
    ///
    /// # Panics
    ///
    /// A panic in `init` goes to this caller alone, and leaves the cell empty. A wait that would
    /// [deadlock](crate#deadlocks) panics too.
    #[inline]
    #[track_caller]
    pub fn get_or_init<F>(&self, init: F) -> GetOrInit<'_, T, F::IntoFuture>
    where
        F: IntoFuture<Output = T>,
    {
        GetOrInit::new(CellCall::new(&self.slot, init.into_future()), Yields::new())
    }

    /// Returns the value, first awaiting `init` for it if the cell is empty. `init` may fail.
    ///
    /// As with [`get_or_init`](Self::get_or_init), do not pass a future that starts its work when it
    /// is made.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::<u16>::new();
    /// assert!(cell.get_or_try_init(async { "http".parse() }).await.is_err());
    /// assert_eq!(cell.get_or_try_init(async { "80".parse() }).await, Ok(&80));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init` goes to this caller alone, and leaves the cell empty for the next.
    ///
    /// # Cancellation and panics
    ///
    /// As for [`get_or_init`](Self::get_or_init): if either stops `init`, another caller may try.
    #[inline]
    #[track_caller]
    pub fn get_or_try_init<F, E>(&self, init: F) -> GetOrTryInit<'_, T, F::IntoFuture>
    where
        F: IntoFuture<Output = Result<T, E>>,
    {
        GetOrTryInit::new(
            CellCall::new(&self.slot, init.into_future()),
            YieldsOk::new(),
        )
    }

    /// As [`get_or_init`](Self::get_or_init), but calls `init` only if this caller initializes.
    ///
    /// Use it for work that starts as soon as its future is made, such as a spawn. If a cancellation
    /// must not start that work a second time, use a [lazy](crate::LazyAsync) that owns the handle.
    /// [Deadlock detection](crate#deadlocks) ends at the spawn.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::new();
    /// let mut starts = 0;
    /// for _ in 0..3 {
    ///     let start = || {
    ///         starts += 1;
    ///         async { "ready" }
    ///     };
    ///     cell.get_or_init_with(start).await;
    /// }
    /// assert_eq!(starts, 1);
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `init` or its future, another caller may try. Work that `init` spawned goes on.
    #[inline]
    #[track_caller]
    pub fn get_or_init_with<F, Fut>(&self, init: F) -> GetOrInitWith<'_, T, F, Fut>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = T>,
    {
        let inner = CellCall::new(&self.slot, Deferred::new(init));
        GetOrInitWith::new(inner, Yields::new())
    }

    /// As [`get_or_try_init`](Self::get_or_try_init), but calls `init` only if this caller
    /// initializes.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::<u16>::new();
    /// assert_eq!(cell.get_or_try_init_with(|| async { "80".parse() }).await, Ok(&80));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init` goes to this caller alone, and leaves the cell empty for the next.
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `init` or its future, another caller may try. Work that `init` spawned goes on.
    #[inline]
    #[track_caller]
    pub fn get_or_try_init_with<F, Fut, E>(&self, init: F) -> GetOrTryInitWith<'_, T, F, Fut>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        let inner = CellCall::new(&self.slot, Deferred::new(init));
        GetOrTryInitWith::new(inner, YieldsOk::new())
    }

    /// Stores `value` if the cell is empty, first waiting for any running initializer to end.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::new();
    /// assert_eq!(cell.try_insert(1).await, Ok(&1));
    /// assert_eq!(cell.try_insert(2).await, Err((&1, 2)));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// Returns the cell's value, and hands `value` back.
    ///
    /// # Cancellation and panics
    ///
    /// Dropping the future drops `value`, and affects nobody else. A wait that would
    /// [deadlock](crate#deadlocks) panics.
    #[inline]
    #[track_caller]
    pub fn try_insert(&self, value: T) -> TryInsert<'_, T> {
        TryInsert::new(CellCall::new(&self.slot, ()), Some(value))
    }

    /// Waits until somebody else has initialized the cell.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cell = once_async::OnceAsync::new();
    /// let (value, _) = futures::join!(cell.wait(), async { cell.set(1) });
    /// assert_eq!(value, &1);
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// Dropping the future affects nobody else, and it sleeps through other callers' failures and
    /// panics. A wait that would [deadlock](crate#deadlocks) panics.
    #[inline]
    #[track_caller]
    pub fn wait(&self) -> Wait<'_, T> {
        Wait::new(CellCall::new(&self.slot, ()))
    }
}
