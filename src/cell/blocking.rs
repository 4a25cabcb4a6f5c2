//! The blocking methods of `OnceAsync`.

use core::time::Duration;

use super::OnceAsync;
use crate::engine::blocking::{self, FOREVER, untimed};
use crate::engine::infallible;

/// The methods for threads, which need the `std` feature.
///
/// They block the thread, and cannot be cancelled: the `_timeout` forms bound the wait instead. Inside
/// a runtime, prefer the async forms, or read about
/// [blocking calls on tokio](crate::guide::deadlocks#blocking-calls-on-tokio).
impl<T> OnceAsync<T> {
    /// Returns the value, first calling `init` for it if the cell is empty.
    ///
    /// ```
    /// let cell = once_async::OnceAsync::new();
    /// assert_eq!(cell.get_or_init_blocking(|| 1), &1);
    /// assert_eq!(cell.get_or_init_blocking(|| unreachable!()), &1);
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `init` goes to this caller alone, and leaves the cell empty. A wait that would
    /// [deadlock](crate#deadlocks) panics too.
    #[inline]
    #[track_caller]
    pub fn get_or_init_blocking(&self, init: impl FnOnce() -> T) -> &T {
        blocking::initialize(&self.slot, init)
    }

    /// Returns the value, first calling `init` for it if the cell is empty. `init` may fail.
    ///
    /// ```
    /// let cell = once_async::OnceAsync::<u16>::new();
    /// assert!(cell.get_or_try_init_blocking(|| "http".parse()).is_err());
    /// assert_eq!(cell.get_or_try_init_blocking(|| "80".parse()), Ok(&80));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init` goes to this caller alone, and leaves the cell empty for the next.
    ///
    /// # Panics
    ///
    /// As for [`get_or_init_blocking`](Self::get_or_init_blocking).
    #[inline]
    #[track_caller]
    pub fn get_or_try_init_blocking<E>(
        &self,
        init: impl FnOnce() -> Result<T, E>,
    ) -> Result<&T, E> {
        untimed(self.get_or_try_init_blocking_timeout(FOREVER, init))
    }

    /// Stores `value` if the cell is empty, first waiting for any running initializer to end.
    ///
    /// ```
    /// let cell = once_async::OnceAsync::new();
    /// assert_eq!(cell.try_insert_blocking(1), Ok(&1));
    /// assert_eq!(cell.try_insert_blocking(2), Err((&1, 2)));
    /// ```
    ///
    /// # Errors
    ///
    /// Returns the cell's value, and hands `value` back.
    ///
    /// # Panics
    ///
    /// If the wait would [deadlock](crate#deadlocks).
    #[track_caller]
    pub fn try_insert_blocking(&self, value: T) -> Result<&T, (&T, T)> {
        let mut value = Some(value);
        let stored = self.get_or_init_blocking(|| value.take().expect("called once"));
        value.map_or(Ok(stored), |refused| Err((stored, refused)))
    }

    /// Waits until somebody else has initialized the cell, however many attempts fail first.
    ///
    /// ```
    /// let cell = once_async::OnceAsync::new();
    /// std::thread::scope(|threads| {
    ///     threads.spawn(|| cell.set(1));
    ///     assert_eq!(cell.wait_blocking(), &1);
    /// });
    /// ```
    ///
    /// # Panics
    ///
    /// If the wait would [deadlock](crate#deadlocks).
    #[inline]
    #[track_caller]
    pub fn wait_blocking(&self) -> &T {
        untimed(self.wait_blocking_timeout(FOREVER))
    }

    /// As [`wait_blocking`](Self::wait_blocking), but returns `None` once `timeout` has passed.
    ///
    /// With a timeout of zero it does not wait. Signals neither shorten nor stretch a timeout.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cell = once_async::OnceAsync::<u8>::new();
    /// assert_eq!(cell.wait_blocking_timeout(Duration::from_millis(1)), None);
    /// ```
    ///
    /// # Panics
    ///
    /// A timed wait that would [deadlock](crate#deadlocks) just times out. One too long for the clock,
    /// such as `Duration::MAX`, counts as untimed, and panics.
    #[inline]
    #[track_caller]
    pub fn wait_blocking_timeout(&self, timeout: Duration) -> Option<&T> {
        blocking::wait(&self.slot, timeout)
    }

    /// As [`get_or_init_blocking`](Self::get_or_init_blocking), but returns `None` if other callers'
    /// initializers are still running after `timeout`.
    ///
    /// The timeout bounds the wait, not this caller's own `init`.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cell = once_async::OnceAsync::new();
    /// assert_eq!(cell.get_or_init_blocking_timeout(Duration::ZERO, || 1), Some(&1));
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `init` goes to this caller alone, and leaves the cell empty. The wait is as in
    /// [`wait_blocking_timeout`](Self::wait_blocking_timeout).
    #[track_caller]
    pub fn get_or_init_blocking_timeout(
        &self,
        timeout: Duration,
        init: impl FnOnce() -> T,
    ) -> Option<&T> {
        self.get_or_try_init_blocking_timeout(timeout, || Ok(init()))
            .map(infallible)
    }

    /// As [`get_or_init_blocking_timeout`](Self::get_or_init_blocking_timeout), but `init` may fail.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cell = once_async::OnceAsync::<u16>::new();
    /// let port = cell.get_or_try_init_blocking_timeout(Duration::from_secs(1), || "80".parse());
    /// assert_eq!(port, Some(Ok(&80)));
    /// ```
    ///
    /// # Errors and panics
    ///
    /// An error or a panic in `init` goes to this caller alone, and leaves the cell empty.
    #[inline]
    #[track_caller]
    pub fn get_or_try_init_blocking_timeout<E>(
        &self,
        timeout: Duration,
        init: impl FnOnce() -> Result<T, E>,
    ) -> Option<Result<&T, E>> {
        blocking::try_initialize(&self.slot, timeout, init)
    }
}
