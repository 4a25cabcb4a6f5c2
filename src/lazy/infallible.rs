//! `LazyAsync`.

use core::convert::Infallible;
use core::panic::Location;
use core::time::Duration;

use super::common_impls;
use super::futures::Force;
use super::init::{self, BoxedInit, Init};
use super::inner::Lazy;
use crate::engine::blocking::{FOREVER, untimed};
use crate::engine::infallible_shared;
use crate::gate::Slot;
use crate::sys::{Mutex, const_fn};

/// A value that is made on first use, by an initializer that survives cancelled callers. Needs `std`.
///
/// ```
/// use once_async::LazyAsync;
///
/// static GREETING: LazyAsync<String> = LazyAsync::new(|| Box::pin(load()));
///
/// async fn load() -> String {
///     "hello".to_owned()
/// }
///
/// # futures::executor::block_on(async {
/// assert_eq!(GREETING.force().await, "hello");
/// assert_eq!((&GREETING).await, "hello");
/// # });
/// assert_eq!(GREETING.force_blocking(), "hello");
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
/// let lazy = Arc::new(once_async::LazyAsync::new(|| async { 1 }));
/// assert_eq!(lazy.get(), None);
///
/// let clone = Arc::clone(&lazy);
/// tokio::spawn(async move { clone.force().await; }).await.unwrap();
/// assert_eq!(lazy.get(), Some(&1));
/// # }
/// ```
///
/// `F` is any `Fn` that returns a `Send + 'static` future. It defaults to a function pointer that
/// returns a boxed one, so that a static can name its type. For a struct field of that same plain type,
/// use [`boxed`](Self::boxed), [`from_future`](Self::from_future) or [`with_value`](Self::with_value).
///
/// The future needs those bounds because any caller may poll it, on any thread and after the first has
/// gone. Move clones into it, or [run it as a local task](crate::guide::recipes#an-initializer-that-is-not-send).
/// An [`OnceAsync`](crate::OnceAsync) takes any future.
///
/// # Attempts
///
/// An attempt is one run of the initializer. It belongs to the lazy and not to a caller, and nothing is
/// spawned: the callers poll it, tasks and threads alike. It makes progress for as long as any one of
/// them is polled or blocked, however many others are not. Its wakes go to all of them, and it
/// [can move](crate::guide::limits#an-attempt-moves-between-callers) to another at any wake. So one that needs
/// task-locals or a tracing span must carry its own. It is polled with a waker of its own, which
/// [embassy's timers refuse](crate::guide::platforms#executors) by default.
///
/// A timeout around a call ends only that call, so give an initializer that can hang
/// [a timeout of its own](crate::guide::recipes#put-the-timeout-inside-the-initializer). When every caller
/// has given up, the attempt [pauses, with any locks that it holds](crate::guide::limits#callers-give-up),
/// and the next caller resumes it.
///
/// A panic goes to the caller that was polling. The others start a new attempt, unless the lazy is from
/// [`from_future`](Self::from_future).
///
/// [The limits](crate::guide::limits#lazies-and-resumable-loads) cover large crowds of callers, and
/// thousands of lazies that await each other.
pub struct LazyAsync<T, F = BoxedInit<T>> {
    lazy: Lazy<T, Infallible, T, F>,
}

impl<T> LazyAsync<T> {
    /// As [`new`](Self::new), but `init` may capture values without changing the lazy's type. It
    /// keeps them for as long as it lives.
    ///
    /// ```
    /// use once_async::LazyAsync;
    ///
    /// struct Client {
    ///     token: LazyAsync<String>,
    /// }
    ///
    /// let user = "ada".to_owned();
    /// let log_in = move || {
    ///     let user = user.clone();
    ///     async move { format!("token of {user}") }
    /// };
    /// let client = Client { token: LazyAsync::boxed(log_in) };
    /// assert_eq!(client.token.force_blocking(), "token of ada");
    /// ```
    #[must_use]
    pub fn boxed<F, Fut>(init: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = T> + Send + 'static,
    {
        let lazy = Lazy::new(Slot::new(), Init::Boxed(init::boxed(init)));
        Self { lazy }
    }

    /// Creates a lazy whose one attempt is `future`, which may consume what it captures. It is first
    /// polled when the lazy is forced, and freed when it ends.
    ///
    /// Such a lazy cannot start again. Once a panic, [`abort_attempt`](Self::abort_attempt) or
    /// [`take`](Self::take) has cost it its future or its value, every caller panics with a message
    /// that says so. To be able to start again, use [`new`](Self::new) or [`boxed`](Self::boxed).
    ///
    /// ```
    /// let words = vec!["b", "a"];
    /// let sorted = once_async::LazyAsync::from_future(async move {
    ///     std::collections::BTreeSet::from_iter(words)
    /// });
    /// assert_eq!(sorted.force_blocking().first(), Some(&"a"));
    /// ```
    #[must_use]
    pub fn from_future<F>(future: F) -> Self
    where
        F: IntoFuture<Output = T>,
        F::IntoFuture: Send + 'static,
    {
        let init = Init::Single(Mutex::new(Some(Box::pin(future.into_future()) as _)));
        let lazy = Lazy::new(Slot::new(), init);
        Self { lazy }
    }

    const_fn! {
        /// Creates a lazy that already has its value, as a test or a cache may need.
        ///
        /// It has no initializer, so after [`take`](Self::take) every caller panics with a message
        /// that says so.
        ///
        /// ```
        /// let lazy = once_async::LazyAsync::with_value(1);
        /// assert_eq!(lazy.get(), Some(&1));
        /// ```
        #[must_use]
        pub const fn with_value(value: T) -> Self {
            Self { lazy: Lazy::new(Slot::with_value(value), Init::Single(Mutex::new(None))) }
        }
    }
}

impl<T, F, Fut> LazyAsync<T, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = T> + Send + 'static,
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
    /// let lazy = once_async::LazyAsync::new(|| async { 1 });
    /// assert_eq!(lazy.force().await, &1);
    /// # });
    /// ```
    ///
    /// # Cancellation
    ///
    /// Dropping the future loses no progress: other callers, or the next, carry the attempt on.
    ///
    /// # Panics
    ///
    /// If the attempt panics while this caller is polling it, or if the wait would
    /// [deadlock](crate#deadlocks). The lazy stays usable, unless it is from
    /// [`from_future`](Self::from_future) and has lost that future to the panic.
    #[track_caller]
    pub fn force(&self) -> Force<'_, T, F> {
        Force::new(self.lazy.force(Location::caller()))
    }

    /// As [`force`](Self::force), but blocks the thread between polls, and cannot be cancelled.
    ///
    /// With the `tokio` feature, a thread that has no runtime, or is blocking its current-thread one,
    /// polls the attempt in a runtime that polled it before, so that it may use timers and sockets.
    /// Some other thread must be driving that runtime. A thread that may be the first caller has none to
    /// borrow, and must [enter one](crate::guide::recipes#run-an-async-initializer-from-sync-code).
    ///
    /// Inside a runtime this method
    /// [can hang without the feature](crate::guide::deadlocks#blocking-calls-on-tokio).
    ///
    /// ```
    /// let lazy = once_async::LazyAsync::new(|| async { 1 });
    /// assert_eq!(lazy.force_blocking(), &1);
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`force`](Self::force).
    #[track_caller]
    pub fn force_blocking(&self) -> &T {
        untimed(self.force_blocking_timeout(FOREVER))
    }

    /// As [`force_blocking`](Self::force_blocking), but returns `None` once `timeout` has passed,
    /// leaving the attempt for other callers. A poll in progress is not cut short.
    ///
    /// ```
    /// use std::{future::pending, time::Duration};
    ///
    /// let lazy = once_async::LazyAsync::new(pending::<u8>);
    /// assert_eq!(lazy.force_blocking_timeout(Duration::from_millis(1)), None);
    /// ```
    ///
    /// # Panics
    ///
    /// If the attempt panics while this caller is polling it.
    #[track_caller]
    pub fn force_blocking_timeout(&self, timeout: Duration) -> Option<&T> {
        self.lazy.force_blocking(timeout).map(infallible_shared)
    }

    /// As [`force`](Self::force), but returns the value for writing.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let mut lazy = once_async::LazyAsync::new(|| async { vec![1] });
    /// lazy.force_mut().await.push(2);
    /// assert_eq!(lazy.get(), Some(&vec![1, 2]));
    /// # });
    /// ```
    #[track_caller]
    pub fn force_mut(&mut self) -> impl Future<Output = &mut T> {
        let location = Location::caller();
        async move {
            Force::new(self.lazy.force(location)).await;
            self.lazy.forced_mut()
        }
    }

    /// As [`force_blocking`](Self::force_blocking), but returns the value for writing.
    ///
    /// ```
    /// let mut lazy = once_async::LazyAsync::new(|| async { 1 });
    /// *lazy.force_mut_blocking() += 1;
    /// assert_eq!(lazy.get(), Some(&2));
    /// ```
    #[track_caller]
    pub fn force_mut_blocking(&mut self) -> &mut T {
        self.force_blocking();
        self.lazy.forced_mut()
    }
}

common_impls!(LazyAsync<T>, Force, T => &'a T);
