//! The lazy types: cells that own their initializer and its attempt.

mod call;
mod fallible;
pub(crate) mod futures;
mod infallible;
mod init;
mod state;

pub use fallible::TryLazyAsync;
pub use infallible::LazyAsync;
pub use init::BoxedInit;

/// The methods that do not depend on whether the initializer can fail.
macro_rules! common_methods {
    () => {
        /// Returns the value, if an attempt has succeeded. Never starts or polls one.
        #[inline]
        pub fn get(&self) -> Option<&T> {
            self.lazy.slot.get()
        }

        /// Returns whether an attempt has succeeded.
        #[inline]
        pub fn is_initialized(&self) -> bool {
            self.get().is_some()
        }

        /// Returns the value for writing, if an attempt has succeeded.
        #[inline]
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
            self.lazy.take()
        }

        /// Drops the unfinished attempt, if there is one. Its waiters start a new one, or else the
        /// next caller does.
        ///
        /// Use it when the attempt is known to be useless, as at shutdown or after a change of
        /// configuration. Do not call it from every caller that times out: that restarts the attempt
        /// under the patient ones too, and it may never finish.
        ///
        /// This never waits. If the attempt is being polled, it is dropped when that poll returns,
        /// unless that poll finishes it.
        ///
        /// # Panics
        ///
        /// If dropping the attempt does. The lazy stays usable.
        pub fn abort_attempt(&self) {
            self.lazy.abort_attempt();
        }
    };
}
use common_methods;
