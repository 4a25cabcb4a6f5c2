//! `Once`: the cell without a value, and its futures.

use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll};
#[cfg(feature = "std")]
use core::time::Duration;

#[cfg(feature = "std")]
use crate::engine::blocking;
use crate::engine::{CellCall, DropIfUnfinished, Finish, future};
use crate::gate::Slot;
use crate::sys::const_fn;

/// Runs a piece of setup to completion once, from an async task or from a blocking thread.
///
/// It is one pointer in size, and behaves as an [`OnceAsync<()>`](crate::OnceAsync#attempts). Unlike
/// `std::sync::Once`, it is not poisoned by a panic: the next caller tries again.
///
/// ```
/// static MIGRATED: once_async::Once = once_async::Once::new();
///
/// # futures::executor::block_on(async {
/// MIGRATED.call_once(async { /* run the migrations */ }).await;
/// assert!(MIGRATED.is_completed());
/// # });
/// ```
pub struct Once {
    slot: Slot<()>,
}

impl Once {
    const_fn! {
        /// Creates a `Once` that has not run.
        #[inline]
        #[must_use]
        pub const fn new() -> Self {
            Self { slot: Slot::new() }
        }
    }

    /// Returns whether a call has completed. If so, all that it wrote is visible.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.slot.get().is_some()
    }

    /// Awaits `init`, unless another caller's has completed. Waits while one is running.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let once = once_async::Once::new();
    /// let mut runs = 0;
    /// once.call_once(async { runs += 1 }).await;
    /// once.call_once(async { runs += 1 }).await;
    /// assert_eq!(runs, 1);
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `init`, another caller may try. The panic goes to this caller alone. A wait
    /// that would [deadlock](crate#deadlocks) panics too.
    #[inline]
    #[track_caller]
    pub fn call_once<F>(&self, init: F) -> CallOnce<'_, F::IntoFuture>
    where
        F: IntoFuture<Output = ()>,
    {
        CallOnce::new(CellCall::new(&self.slot, init.into_future()))
    }

    /// As [`call_once`](Self::call_once), but `init` may fail.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let once = once_async::Once::new();
    /// assert_eq!(once.try_call_once(async { Err("offline") }).await, Err("offline"));
    /// assert!(!once.is_completed());
    /// # });
    /// ```
    ///
    /// # Errors, cancellation and panics
    ///
    /// If any of them stops `init`, another caller may try. An error or a panic goes to this caller
    /// alone.
    #[inline]
    #[track_caller]
    pub fn try_call_once<F, E>(&self, init: F) -> TryCallOnce<'_, F::IntoFuture>
    where
        F: IntoFuture<Output = Result<(), E>>,
    {
        TryCallOnce::new(CellCall::new(&self.slot, init.into_future()))
    }

    /// Waits until somebody else's call has completed.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let once = once_async::Once::new();
    /// futures::join!(once.wait(), once.call_once(async {}));
    /// assert!(once.is_completed());
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// Dropping the future affects nobody else, and it sleeps through other callers' failures and
    /// panics. A wait that would [deadlock](crate#deadlocks) panics.
    #[inline]
    #[track_caller]
    pub fn wait(&self) -> Completed<'_> {
        Completed::new(CellCall::new(&self.slot, ()))
    }
}

/// The methods for threads, which need the `std` feature. They block the thread, and cannot be cancelled.
#[cfg(feature = "std")]
impl Once {
    /// Calls `init`, unless another caller's has completed. Waits while one is running.
    ///
    /// ```
    /// let once = once_async::Once::new();
    /// once.call_once_blocking(|| println!("set up"));
    /// once.call_once_blocking(|| unreachable!());
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `init` goes to this caller alone, and another caller may try. A wait that would
    /// [deadlock](crate#deadlocks) panics too.
    #[inline]
    #[track_caller]
    pub fn call_once_blocking(&self, init: impl FnOnce()) {
        blocking::initialize(&self.slot, init);
    }

    /// As [`call_once_blocking`](Self::call_once_blocking), but `init` may fail.
    ///
    /// ```
    /// let once = once_async::Once::new();
    /// assert_eq!(once.try_call_once_blocking(|| Err("offline")), Err("offline"));
    /// assert!(!once.is_completed());
    /// ```
    ///
    /// # Errors and panics
    ///
    /// An error or a panic in `init` goes to this caller alone, and another caller may try.
    #[inline]
    #[track_caller]
    pub fn try_call_once_blocking<E>(&self, init: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let result = blocking::try_initialize(&self.slot, blocking::FOREVER, init);
        blocking::untimed(result).copied()
    }

    /// Waits until somebody else's call has completed, however many fail first.
    ///
    /// ```
    /// let once = once_async::Once::new();
    /// std::thread::scope(|threads| {
    ///     threads.spawn(|| once.call_once_blocking(|| {}));
    ///     once.wait_blocking();
    ///     assert!(once.is_completed());
    /// });
    /// ```
    ///
    /// # Panics
    ///
    /// If the wait would [deadlock](crate#deadlocks).
    #[inline]
    #[track_caller]
    pub fn wait_blocking(&self) {
        self.wait_blocking_timeout(blocking::FOREVER);
    }

    /// As [`wait_blocking`](Self::wait_blocking), but gives up once `timeout` has passed. Returns
    /// whether a call has completed.
    ///
    /// ```
    /// let once = once_async::Once::new();
    /// assert!(!once.wait_blocking_timeout(std::time::Duration::from_millis(1)));
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`OnceAsync::wait_blocking_timeout`](crate::OnceAsync::wait_blocking_timeout).
    #[inline]
    #[track_caller]
    pub fn wait_blocking_timeout(&self, timeout: Duration) -> bool {
        blocking::wait(&self.slot, timeout).is_some()
    }
}

impl Default for Once {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let completed = self.is_completed();
        f.debug_struct("Once")
            .field("completed", &completed)
            .finish()
    }
}

future! {
    /// The future of [`Once::call_once`](crate::Once::call_once).
    pub struct CallOnce<'a, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, (), Fut>>,
    }
    impl Send where Fut: Send
}

impl<Fut: Future<Output = ()>> Future for CallOnce<'_, Fut> {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let inner = self.project().inner.as_pin_mut();
        inner.poll(cx, Fut::poll).map(|&()| ())
    }
}

future! {
    /// The future of [`Once::try_call_once`](crate::Once::try_call_once).
    pub struct TryCallOnce<'a, Fut> {
        shortcut: [Fut; 0],
        inner: DropIfUnfinished<CellCall<'a, (), Fut>>,
    }
    impl Send where Fut: Send
}

impl<E, Fut: Future<Output = Result<(), E>>> Future for TryCallOnce<'_, Fut> {
    type Output = Result<(), E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let inner = self.project().inner.as_pin_mut();
        inner.try_poll(cx, Fut::poll).map_ok(|&()| ())
    }
}

future! {
    /// The future of [`Once::wait`](crate::Once::wait).
    pub struct Completed<'a> {
        inner: DropIfUnfinished<CellCall<'a, (), ()>>,
    }
    impl Send
}

impl Future for Completed<'_> {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let inner = self.project().inner.as_pin_mut();
        inner.poll_value(cx).map(|&()| ())
    }
}
