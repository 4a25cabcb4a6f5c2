//! The lazy types: cells that own their initializer and its attempt.

mod call;
mod fallible;
pub(crate) mod futures;
mod infallible;
mod init;
mod inner;

pub use fallible::TryLazyAsync;
pub use infallible::LazyAsync;
pub use init::BoxedInit;

/// What does not depend on whether the initializer can fail, given a type and its future, what its
/// initializer returns, and what its callers get.
macro_rules! common_impls {
    ($lazy:ident<$($param:ident),*>, $force:ident, $out:ty => $forced:ty) => {
        impl<$($param,)* F> $lazy<$($param,)* F> {
            /// Returns the value, if an attempt has succeeded. It never waits, and never starts or polls
            /// one: [`force`](Self::force) does.
            pub fn get(&self) -> Option<&T> {
                self.lazy.slot.get()
            }

            /// Returns whether an attempt has succeeded.
            pub fn is_initialized(&self) -> bool {
                self.get().is_some()
            }

            /// Returns the value for writing, if an attempt has succeeded.
            pub fn get_mut(&mut self) -> Option<&mut T> {
                self.lazy.slot.get_mut()
            }

            /// Returns the value, if an attempt has succeeded. An unfinished attempt is dropped.
            pub fn into_inner(mut self) -> Option<T> {
                self.lazy.slot.take()
            }

            /// Takes the value out, or drops the unfinished attempt. The next caller starts anew.
            ///
            /// ```
            /// let mut lazy = once_async::LazyAsync::new(|| async { 1 });
            /// lazy.force_blocking();
            /// assert_eq!(lazy.take(), Some(1));
            /// assert!(!lazy.is_initialized());
            /// ```
            pub fn take(&mut self) -> Option<T> {
                // First, so that a panic in the future's destructor loses no value.
                self.abort_attempt();
                self.lazy.slot.take()
            }

            /// Drops the unfinished attempt, if there is one. Its waiters start a new one, or else the
            /// next caller does.
            ///
            /// Use it to start again, as after a change of configuration. Do not call it from every caller
            /// that times out: that restarts the attempt under the patient ones too, and it may never finish.
            ///
            /// It does not shut a lazy down, as a caller that is waiting runs the initializer again. Keep a
            /// value that must be closed in [a cell that you can seal](crate::guide::recipes#shut-a-cell-down).
            ///
            /// This never waits. If the attempt is being polled, it is dropped when that poll returns,
            /// unless that poll finishes it.
            ///
            /// # Panics
            ///
            /// If dropping the attempt does. The lazy can still start again, unless it is from `from_future`.
            pub fn abort_attempt(&self) {
                self.lazy.current.abort();
            }
        }

        impl<'a, $($param,)* F, Fut> IntoFuture for &'a $lazy<$($param,)* F>
        where
            F: Fn() -> Fut,
            Fut: Future<Output = $out> + Send + 'static,
        {
            type Output = $forced;
            type IntoFuture = $force<'a, $($param,)* F>;

            #[track_caller]
            fn into_future(self) -> Self::IntoFuture {
                self.force()
            }
        }

        impl<$($param,)* F> core::fmt::Debug for $lazy<$($param,)* F>
        where
            T: core::fmt::Debug,
        {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                crate::cell::debug(f, stringify!($lazy), self.get())
            }
        }
    };
}
use common_impls;
