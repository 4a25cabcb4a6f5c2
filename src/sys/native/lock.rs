//! The standard library's locks, without poisoning, or a sleep where none is allowed.

use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};

use super::Backoff;

/// Takes any of std's locks, given its blocking method and the `try_` twin of that.
///
/// A browser's main thread traps if it sleeps, and nothing tells it from a worker. So on WebAssembly
/// every thread spins, as it does for the allocator's lock there.
#[inline]
pub(super) fn take<'a, Lock, Guard>(
    lock: &'a Lock,
    blocking: impl FnOnce(&'a Lock) -> LockResult<Guard>,
    trying: impl Fn(&'a Lock) -> TryLockResult<Guard>,
) -> Guard {
    if !cfg!(target_family = "wasm") {
        return blocking(lock).unwrap_or_else(PoisonError::into_inner);
    }
    let mut backoff = Backoff::default();
    loop {
        match trying(lock) {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(poison)) => return poison.into_inner(),
            Err(TryLockError::WouldBlock) => backoff.pause(),
        }
    }
}

#[cfg(not(target_vendor = "apple"))]
type Inner<T> = std::sync::Mutex<T>;

/// Here std's `Mutex` allocates on first use. A global allocator that waits on a cell takes this lock,
/// and would call itself. The `RwLock` can allocate too, but only when a thread has to sleep on it.
#[cfg(target_vendor = "apple")]
type Inner<T> = std::sync::RwLock<T>;

pub(crate) struct Mutex<T>(Inner<T>);

// SAFETY: the `RwLock` is only ever locked for writing, so no two threads share the value.
#[cfg(target_vendor = "apple")]
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(Inner::new(value))
    }

    #[inline]
    pub(crate) fn with<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        #[cfg(not(target_vendor = "apple"))]
        let mut guard = take(&self.0, Inner::lock, Inner::try_lock);
        #[cfg(target_vendor = "apple")]
        let mut guard = take(&self.0, Inner::write, Inner::try_write);
        access(&mut guard)
    }
}

#[cfg(feature = "map")]
pub(crate) struct RwLock<T>(std::sync::RwLock<T>);

#[cfg(feature = "map")]
impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::sync::RwLock::new(value))
    }

    #[inline]
    pub(crate) fn read<R>(&self, access: impl FnOnce(&T) -> R) -> R {
        access(&take(&self.0, |lock| lock.read(), |lock| lock.try_read()))
    }

    #[inline]
    pub(crate) fn write<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        access(&mut take(
            &self.0,
            |lock| lock.write(),
            |lock| lock.try_write(),
        ))
    }
}
