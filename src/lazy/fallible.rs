//! `TryLazyAsync`.

use core::panic::Location;
use core::time::Duration;
use std::sync::Arc;

use super::common_impls;
use super::futures::TryForce;
use super::init::{self, BoxedInit, Init};
use super::inner::Lazy;
use crate::engine::blocking::{FOREVER, untimed};
use crate::gate::Slot;
use crate::sys::{Mutex, const_fn};

/// A [`LazyAsync`](crate::LazyAsync) whose initializer may fail. Needs `std`.
///
/// An error reaches everyone who was waiting for that attempt, as the same `Arc<E>`. It is not kept:
/// the next call starts a new attempt. Otherwise [attempts](crate::LazyAsync#attempts) are the same.
///
/// When every caller has given up, the attempt pauses, but **its clock runs on**. A timeout inside it may
/// then have passed when the next caller comes, who gets that error at once. Likewise, the error of a
/// task that the attempt spawned is kept for the next caller, however late. To avoid both,
/// [spawn `force`](crate::guide::recipes#put-the-timeout-inside-the-initializer), so that one caller stays.
///
/// ```
/// use once_async::TryLazyAsync;
/// use std::io;
///
/// static KEYS: TryLazyAsync<Vec<u8>, io::Error> = TryLazyAsync::new(|| Box::pin(fetch_keys()));
///
/// async fn fetch_keys() -> io::Result<Vec<u8>> {
///     Err(io::ErrorKind::ConnectionRefused.into())
/// }
///
/// let error = KEYS.force_blocking().unwrap_err();
/// assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
/// ```
///
/// [`force`](Self::force) waits for the value. [`get`](Self::get) never does, and starts no attempt.
/// The future of `force` borrows the lazy, so to spawn it for one in an `Arc`, move a clone into the task:
///
/// ```
/// use std::sync::Arc;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let port = Arc::new(once_async::TryLazyAsync::new(|| async { "80".parse::<u16>() }));
/// let clone = Arc::clone(&port);
/// let task = tokio::spawn(async move { clone.force().await.map(drop) });
/// assert_eq!(task.await.unwrap(), Ok(()));
/// assert_eq!(port.get(), Some(&80));
/// # }
/// ```
pub struct TryLazyAsync<T, E, F = BoxedInit<Result<T, E>>> {
    lazy: Lazy<T, E, Result<T, E>, F>,
}

impl<T, E> TryLazyAsync<T, E> {
    /// As [`new`](Self::new), but `init` may capture values without changing the lazy's type, so that
    /// a struct field can name it. It keeps them for as long as it lives.
    ///
    /// ```
    /// use once_async::TryLazyAsync;
    /// use std::{future::ready, num::ParseIntError};
    ///
    /// let text = "80".to_owned();
    /// let port: TryLazyAsync<u16, ParseIntError> = TryLazyAsync::boxed(move || ready(text.parse()));
    /// assert_eq!(port.force_blocking(), Ok(&80));
    /// ```
    #[must_use]
    pub fn boxed<F, Fut>(init: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
    {
        let lazy = Lazy::new(Slot::new(), Init::Boxed(init::boxed(init)));
        Self { lazy }
    }

    const_fn! {
        /// Creates a lazy that already has its value, as a test or a cache may need.
        ///
        /// It has no initializer, so after [`take`](Self::take) every caller panics with a message
        /// that says so.
        ///
        /// ```
        /// let lazy = once_async::TryLazyAsync::<u16, std::io::Error>::with_value(80);
        /// assert_eq!(lazy.force_blocking().unwrap(), &80);
        /// ```
        #[must_use]
        pub const fn with_value(value: T) -> Self {
            Self { lazy: Lazy::new(Slot::with_value(value), Init::Single(Mutex::new(None))) }
        }
    }
}

impl<T, E, F, Fut> TryLazyAsync<T, E, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Result<T, E>> + Send + 'static,
{
    const_fn! {
        /// Creates a lazy that calls `init` to start each attempt. It keeps `init`, and all that
        /// `init` captures, for as long as it lives.
        #[must_use]
        pub const fn new(init: F) -> Self {
            Self { lazy: Lazy::new(Slot::new(), Init::Given(init)) }
        }
    }

    /// Returns the value, first starting or joining an attempt if there is none. [`get`](Self::get) does
    /// neither, and never waits.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let lazy = once_async::TryLazyAsync::new(|| async { "80".parse::<u16>() });
    /// assert_eq!(lazy.force().await, Ok(&80));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call started or joined.
    ///
    /// # Cancellation
    ///
    /// Dropping the future loses no progress: other callers, or the next, carry the attempt on. While it
    /// has no caller, [its clock runs on](Self).
    ///
    /// # Panics
    ///
    /// If the attempt panics while this caller is polling it, or if the wait would
    /// [deadlock](crate#deadlocks). The lazy stays usable.
    #[track_caller]
    pub fn force(&self) -> TryForce<'_, T, E, F> {
        TryForce::new(self.lazy.force(Location::caller()))
    }

    /// As [`force`](Self::force), but blocks the thread between polls, and cannot be cancelled. See
    /// [`LazyAsync::force_blocking`](crate::LazyAsync::force_blocking) for attempts that use tokio.
    ///
    /// ```
    /// let lazy = once_async::TryLazyAsync::new(|| async { "http".parse::<u16>() });
    /// assert!(lazy.force_blocking().is_err());
    /// ```
    ///
    /// # Errors and panics
    ///
    /// As for [`force`](Self::force).
    #[track_caller]
    pub fn force_blocking(&self) -> Result<&T, Arc<E>> {
        untimed(self.force_blocking_timeout(FOREVER))
    }

    /// As [`force_blocking`](Self::force_blocking), but returns `None` once `timeout` has passed,
    /// leaving the attempt for other callers. A poll in progress is not cut short.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let lazy = once_async::TryLazyAsync::new(|| async { "80".parse::<u16>() });
    /// assert_eq!(lazy.force_blocking_timeout(Duration::ZERO), Some(Ok(&80)));
    /// ```
    ///
    /// # Errors and panics
    ///
    /// The attempt's error, or its panic if this caller was polling it.
    #[track_caller]
    pub fn force_blocking_timeout(&self, timeout: Duration) -> Option<Result<&T, Arc<E>>> {
        self.lazy.force_blocking(timeout)
    }

    /// As [`force`](Self::force), but returns the value for writing.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let mut lazy = once_async::TryLazyAsync::new(|| async { "80".parse::<u16>() });
    /// assert_eq!(lazy.force_mut().await, Ok(&mut 80));
    /// # });
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call started or resumed.
    #[track_caller]
    pub fn force_mut(&mut self) -> impl Future<Output = Result<&mut T, Arc<E>>> {
        let location = Location::caller();
        async move {
            TryForce::new(self.lazy.force(location)).await?;
            Ok(self.lazy.forced_mut())
        }
    }

    /// As [`force_blocking`](Self::force_blocking), but returns the value for writing.
    ///
    /// ```
    /// let mut lazy = once_async::TryLazyAsync::new(|| async { "80".parse::<u16>() });
    /// assert_eq!(lazy.force_mut_blocking(), Ok(&mut 80));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the attempt that this call started or resumed.
    #[track_caller]
    pub fn force_mut_blocking(&mut self) -> Result<&mut T, Arc<E>> {
        self.force_blocking()?;
        Ok(self.lazy.forced_mut())
    }
}

common_impls!(TryLazyAsync<T, E>, TryForce, Result<T, E> => Result<&'a T, Arc<E>>);
