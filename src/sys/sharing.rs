//! What the maps need from the shim.

#[cfg(all(loom, feature = "loom"))]
pub(crate) use model::*;
#[cfg(not(all(loom, feature = "loom")))]
pub(crate) use native::*;

#[cfg(not(all(loom, feature = "loom")))]
mod native {
    pub(crate) use std::sync::Arc;

    /// A lock that is never poisoned.
    pub(crate) struct RwLock<T>(std::sync::RwLock<T>);

    impl<T> RwLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(std::sync::RwLock::new(value))
        }

        #[inline]
        pub(crate) fn read<R>(&self, access: impl FnOnce(&T) -> R) -> R {
            access(&self.0.read().unwrap_or_else(|poison| poison.into_inner()))
        }

        #[inline]
        pub(crate) fn write<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
            access(&mut self.0.write().unwrap_or_else(|poison| poison.into_inner()))
        }
    }
}

#[cfg(all(loom, feature = "loom"))]
mod model {
    pub(crate) use loom::sync::Arc;

    use crate::sys::Mutex;

    /// Readers change nothing, so taking turns hides no behaviour of theirs.
    pub(crate) struct RwLock<T>(Mutex<T>);

    impl<T> RwLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(Mutex::new(value))
        }

        pub(crate) fn read<R>(&self, access: impl FnOnce(&T) -> R) -> R {
            self.0.with(|value| access(value))
        }

        pub(crate) fn write<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
            self.0.with(access)
        }
    }
}
