//! `OnceAsync`, and its methods that never wait.

mod awaiting;
#[cfg(feature = "std")]
mod blocking;
mod error;
mod exclusive;
pub(crate) mod futures;
mod yields;

use core::fmt;

use crate::gate::{Claim, ClaimOrDone, Slot};
use crate::sys::const_fn;
pub use error::SetError;

/// A cell that is written once, by an async task or by a blocking thread.
///
/// Each caller brings an initializer. One of them runs, and all callers get its value. Tasks use the
/// async methods and threads the `_blocking` ones, on the same cell.
///
/// ```
/// use once_async::OnceAsync;
///
/// static PORT: OnceAsync<u16> = OnceAsync::new();
///
/// # futures::executor::block_on(async {
/// assert_eq!(PORT.get_or_init(async { 8080 }).await, &8080);
/// assert_eq!(PORT.get_or_init(async { 9090 }).await, &8080);
/// # });
/// ```
///
/// # Attempts
///
/// An attempt is one run of an initializer. Only one runs at a time, and the first success is final.
///
/// An attempt fails if it returns `Err`, panics, or is cancelled by the drop of its future. The error
/// or panic goes to that caller alone. Its initializer is dropped, and then the cell is empty again:
/// nothing is poisoned, and the next attempt sees all that this one wrote.
///
/// After a failure, a waiting caller runs its own initializer. The newest are favoured, since they have the
/// most time left before their own timeouts, but the executor decides which of those woken runs first. If
/// failures go on, they take turns with the caller that has waited longest, so one that is polled promptly
/// does not starve. A future that is kept but not polled loses its turn.
/// [The limits](crate::guide::limits#after-a-failed-attempt) have the exceptions.
///
/// If the initializer must go on when its caller is cancelled, use a [lazy](crate::LazyAsync).
///
/// # Deadlocks
///
/// With the `std` feature, an initializer that awaits its own cell panics with a message that says where,
/// and leaves the cell usable. [The crate's page](crate#deadlocks) says which cycles are detected.
///
/// # Threads
///
/// As with `std::sync::OnceLock`, sharing a cell needs `T: Send + Sync`. `Sync` is not enough:
///
/// ```compile_fail,E0277
/// fn shared<T: Sync>() {}
/// shared::<once_async::OnceAsync<std::sync::MutexGuard<'static, u8>>>();
/// ```
///
/// Nor is `Send`:
///
/// ```compile_fail,E0277
/// fn shared<T: Sync>() {}
/// shared::<once_async::OnceAsync<std::cell::Cell<u8>>>();
/// ```
///
/// A future is `Send` only if its initializer is too:
///
/// ```compile_fail,E0277
/// fn spawn(_: impl Send) {}
/// let cell = once_async::OnceAsync::new();
/// let local = std::rc::Rc::new(1);
/// spawn(cell.get_or_init_with(move || std::future::ready(*local)));
/// ```
pub struct OnceAsync<T> {
    slot: Slot<T>,
}

impl<T> OnceAsync<T> {
    const_fn! {
        /// Creates an empty cell.
        #[must_use]
        pub const fn new() -> Self {
            Self { slot: Slot::new() }
        }
    }

    const_fn! {
        /// Creates a cell that already has its value.
        #[must_use]
        pub const fn with_value(value: T) -> Self {
            Self { slot: Slot::with_value(value) }
        }
    }

    /// Returns the value, or `None` if the cell is empty or being initialized.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.slot.get()
    }

    /// Returns the value without checking that there is one.
    ///
    /// # Safety
    ///
    /// The cell's initialization must happen before this call: for example, this thread has seen
    /// [`is_initialized`](Self::is_initialized) return `true`.
    pub unsafe fn get_unchecked(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { self.slot.get_unchecked() }
    }

    /// Returns whether the cell has its value.
    pub fn is_initialized(&self) -> bool {
        self.get().is_some()
    }

    /// Stores `value` and wakes every waiter, if the cell is empty and no initializer is running.
    ///
    /// To wait for a running initializer instead, use [`try_insert`](Self::try_insert).
    ///
    /// # Errors
    ///
    /// Hands `value` back, with the reason.
    ///
    /// ```
    /// use once_async::{OnceAsync, SetError};
    ///
    /// let cell = OnceAsync::new();
    /// assert_eq!(cell.set(1), Ok(()));
    /// assert_eq!(cell.set(2), Err(SetError::AlreadyInitialized(2)));
    /// ```
    #[inline]
    pub fn set(&self, value: T) -> Result<(), SetError<T>> {
        if self.is_initialized() {
            return Err(SetError::AlreadyInitialized(value));
        }
        match Claim::try_take(&&self.slot) {
            Some(ClaimOrDone::Claim(claim)) => {
                claim.publish(value);
                Ok(())
            }
            Some(ClaimOrDone::Done) => Err(SetError::AlreadyInitialized(value)),
            None => Err(SetError::Initializing(value)),
        }
    }

    /// Returns the value for writing, if there is one.
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.slot.get_mut()
    }

    /// Takes the value out, so that the cell can be initialized again.
    ///
    /// This also frees a cell whose initializing future was leaked.
    ///
    /// ```
    /// let mut cell = once_async::OnceAsync::with_value(1);
    /// assert_eq!(cell.take(), Some(1));
    /// assert_eq!(cell.set(2), Ok(()));
    /// ```
    pub fn take(&mut self) -> Option<T> {
        self.slot.take()
    }

    /// Consumes the cell and returns its value, if there is one.
    pub fn into_inner(mut self) -> Option<T> {
        self.take()
    }
}

impl<T> Default for OnceAsync<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> From<T> for OnceAsync<T> {
    fn from(value: T) -> Self {
        Self::with_value(value)
    }
}

impl<T: Clone> Clone for OnceAsync<T> {
    /// The clone of a cell that is being initialized is empty.
    fn clone(&self) -> Self {
        self.get().cloned().map_or_else(Self::new, Self::with_value)
    }
}

impl<T: PartialEq> PartialEq for OnceAsync<T> {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl<T: Eq> Eq for OnceAsync<T> {}

impl<T: fmt::Debug> fmt::Debug for OnceAsync<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        debug(f, "OnceAsync", self.get())
    }
}

/// Formats a cell as the standard library does its own.
pub(crate) fn debug<T: fmt::Debug>(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    value: Option<&T>,
) -> fmt::Result {
    let mut tuple = f.debug_tuple(name);
    match value {
        Some(value) => tuple.field(value).finish(),
        None => tuple.field(&format_args!("<uninit>")).finish(),
    }
}

/// The cell is invariant in `T`:
///
/// ```compile_fail
/// use once_async::OnceAsync;
/// fn shorten<'a>(cell: &'a OnceAsync<&'static str>) -> &'a OnceAsync<&'a str> {
///     cell
/// }
/// ```
///
/// That fails for no other reason, as this compiles:
///
/// ```
/// use once_async::OnceAsync;
/// fn keep<'a>(cell: &'a OnceAsync<&'static str>) -> &'a OnceAsync<&'static str> {
///     cell
/// }
/// ```
///
/// A value cannot be dropped after what it borrows:
///
/// ```compile_fail,E0597
/// struct Loud<'a>(&'a String);
/// impl Drop for Loud<'_> {
///     fn drop(&mut self) {}
/// }
/// let cell = once_async::OnceAsync::new();
/// let text = String::new();
/// let _ = cell.set(Loud(&text));
/// ```
#[cfg(doctest)]
struct Lifetimes;
