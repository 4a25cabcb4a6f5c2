//! Stand-ins for `tokio::sync::OnceCell` and its error, so that moving to this crate is one import.
//!
//! ```
//! // use tokio::sync::OnceCell;
//! use once_async::compat::OnceCell;
//!
//! static PORT: OnceCell<u16> = OnceCell::const_new();
//!
//! # futures::executor::block_on(async {
//! assert_eq!(PORT.get_or_init(|| async { 80 }).await, &80);
//!
//! // All that an `OnceAsync` has comes with it.
//! assert_eq!(PORT.wait().await, &80);
//! # });
//! ```
//!
//! Before you move, read the [differences from tokio](OnceCell#differences-from-tokio).

use core::fmt;
use core::ops::{Deref, DerefMut};

use crate::OnceAsync;
use crate::cell::futures::{GetOrInitWith, GetOrTryInitWith};
use crate::sys::const_fn;

/// An [`OnceAsync`] with the methods of `tokio::sync::OnceCell`. It derefs to that cell, which has the
/// `_blocking` methods and `wait`.
///
/// # Differences from tokio
///
/// - **Callers do not take turns in order of arrival.** After a failed attempt, tokio lets the caller
///   that has waited longest run its initializer. Here the newest callers and the oldest take turns, and
///   the executor decides which of those woken runs first. A caller that is
///   [polled promptly](crate::guide::limits#after-a-failed-attempt) does not starve.
/// - **A future that is kept but not polled loses its turn.** On tokio it holds up everyone behind it.
///   Here the others make way for it briefly, and go on.
/// - **The task's cooperative budget is used only with the `tokio` feature.** A call that returns an error
///   then takes a unit. Once that has spent the budget, the next call that may fail and finds no value is
///   pending once. Without the feature, a loop that retries an initializer which fails without waiting
///   never yields, and a timeout around it never fires. With it, there are
///   [a few exceptions](crate::guide::limits#failures-and-tokios-budget).
/// - **`set` succeeds between two attempts.** While callers are waiting after a failure, tokio refuses
///   the value with `InitializingError`. Here it is stored, and those callers get it.
/// - **A cycle that is detected panics, even under a timeout.** If an initializer awaits its own cell,
///   or several await each other's, tokio hangs until a timeout fires. Here one of the calls
///   [panics](crate#deadlocks). To leave it to the timeout, wrap the wait in
///   [`undiagnosed`](crate::future::undiagnosed).
#[derive(Clone, PartialEq, Eq)]
pub struct OnceCell<T>(OnceAsync<T>);

impl<T> OnceCell<T> {
    /// Creates an empty cell.
    #[must_use]
    pub fn new() -> Self {
        Self::const_new()
    }

    /// Creates a cell that has `value`, or an empty one.
    #[must_use]
    pub fn new_with(value: Option<T>) -> Self {
        value.map_or_else(Self::new, Self::const_new_with)
    }

    const_fn! {
        /// Creates an empty cell, as a static needs.
        #[must_use]
        pub const fn const_new() -> Self {
            Self(OnceAsync::new())
        }
    }

    const_fn! {
        /// Creates a cell that has `value`, as a static needs.
        #[must_use]
        pub const fn const_new_with(value: T) -> Self {
            Self(OnceAsync::with_value(value))
        }
    }

    /// See [`OnceAsync::is_initialized`].
    pub fn initialized(&self) -> bool {
        self.0.is_initialized()
    }

    /// See [`OnceAsync::get`].
    pub fn get(&self) -> Option<&T> {
        self.0.get()
    }

    /// See [`OnceAsync::get_mut`].
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.0.get_mut()
    }

    /// See [`OnceAsync::set`].
    ///
    /// # Errors
    ///
    /// Hands `value` back, with the reason.
    pub fn set(&self, value: T) -> Result<(), SetError<T>> {
        self.0.set(value).map_err(|error| match error {
            crate::SetError::AlreadyInitialized(value) => SetError::AlreadyInitializedError(value),
            crate::SetError::Initializing(value) => SetError::InitializingError(value),
        })
    }

    /// See [`OnceAsync::get_or_init_with`].
    #[inline]
    #[track_caller]
    pub fn get_or_init<F, Fut>(&self, init: F) -> GetOrInitWith<'_, T, F, Fut>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = T>,
    {
        self.0.get_or_init_with(init)
    }

    /// See [`OnceAsync::get_or_try_init_with`].
    ///
    /// # Errors
    ///
    /// The error of `init` goes to this caller alone, and leaves the cell empty for the next.
    #[inline]
    #[track_caller]
    pub fn get_or_try_init<E, F, Fut>(&self, init: F) -> GetOrTryInitWith<'_, T, F, Fut>
    where
        F: FnOnce() -> Fut,
        Fut: Future<Output = Result<T, E>>,
    {
        self.0.get_or_try_init_with(init)
    }

    /// See [`OnceAsync::into_inner`].
    pub fn into_inner(self) -> Option<T> {
        self.0.into_inner()
    }

    /// See [`OnceAsync::take`].
    pub fn take(&mut self) -> Option<T> {
        self.0.take()
    }
}

impl<T> Deref for OnceCell<T> {
    type Target = OnceAsync<T>;

    fn deref(&self) -> &OnceAsync<T> {
        &self.0
    }
}

impl<T> DerefMut for OnceCell<T> {
    fn deref_mut(&mut self) -> &mut OnceAsync<T> {
        &mut self.0
    }
}

impl<T> Default for OnceCell<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for OnceCell<T> {
    fn from(value: T) -> Self {
        Self::const_new_with(value)
    }
}

impl<T: fmt::Debug> fmt::Debug for OnceCell<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.get();
        f.debug_struct("OnceCell").field("value", &value).finish()
    }
}

/// Why [`OnceCell::set`] refused a value. Either way, it hands the value back.
#[derive(Debug, PartialEq, Eq)]
pub enum SetError<T> {
    /// The cell already has a value.
    AlreadyInitializedError(T),
    /// An initializer is running. It may yet fail, and leave the cell empty.
    InitializingError(T),
}

impl<T> SetError<T> {
    /// Returns whether the cell already had a value.
    pub fn is_already_init_err(&self) -> bool {
        matches!(self, Self::AlreadyInitializedError(_))
    }

    /// Returns whether an initializer was running.
    pub fn is_initializing_err(&self) -> bool {
        matches!(self, Self::InitializingError(_))
    }
}

impl<T> fmt::Display for SetError<T> {
    /// The variant's name, which is also what tokio prints.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AlreadyInitializedError(_) => "AlreadyInitializedError",
            Self::InitializingError(_) => "InitializingError",
        })
    }
}

impl<T: fmt::Debug> core::error::Error for SetError<T> {}
