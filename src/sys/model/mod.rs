//! The same primitives on loom.

use core::task::Waker;

pub(crate) use loom::sync::atomic::AtomicU16;

mod sleep;
mod word;

#[cfg(feature = "map")]
pub(crate) use sleep::RwLock;
#[cfg(feature = "std")]
pub(crate) use word::futex;
pub(crate) use word::{AtomicPtr, Backoff, first_load, load_exclusive};
#[cfg(feature = "std")]
pub(crate) use {loom::sync::Arc, loom::thread::LocalKey, sleep::Mutex};

macro_rules! const_fn {
    ($(#[$attr:meta])* $vis:vis const fn $($rest:tt)*) => {
        $(#[$attr])* $vis fn $($rest)*
    };
}
pub(crate) use const_fn;

#[cfg(feature = "std")]
macro_rules! per_thread {
    (static $name:ident: $type:ty = $init:expr;) => {
        loom::thread_local!(static $name: $type = $init);
    };
}
#[cfg(feature = "std")]
pub(crate) use per_thread;

#[cfg(feature = "std")]
macro_rules! global {
    (static $name:ident: $type:ty = $init:expr;) => {
        loom::lazy_static!(static ref $name: $type = $init;);
    };
}
#[cfg(feature = "std")]
pub(crate) use global;

/// Not a step for loom to permute: the accesses to the word on either side of it already are.
pub(crate) fn next_ticket() -> u32 {
    std::thread_local!(static NEXT: core::cell::Cell<u32> = const { core::cell::Cell::new(1) });
    NEXT.replace(NEXT.get().wrapping_add(1))
}

pub(crate) struct UnsafeCell<T>(loom::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[track_caller]
    pub(crate) fn new(value: T) -> Self {
        Self(loom::cell::UnsafeCell::new(value))
    }

    #[track_caller]
    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        self.0.with(read)
    }

    #[track_caller]
    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        self.0.with_mut(write)
    }
}

impl<T> Drop for UnsafeCell<T> {
    /// Freeing memory is a write. Telling loom so lets it catch a node that is freed too early.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.with_mut(|_| ());
        }
    }
}

/// A model has no interrupts.
pub(crate) struct Uninterrupted;

impl Uninterrupted {
    /// # Safety
    ///
    /// This asks for nothing, but has the signature of the real one.
    pub(crate) unsafe fn begin() -> Self {
        Self
    }
}

pub(crate) struct AtomicWaker(loom::future::AtomicWaker);

impl AtomicWaker {
    pub(crate) fn new() -> Self {
        Self(loom::future::AtomicWaker::new())
    }

    pub(crate) fn register(&self, waker: &Waker) {
        self.0.register_by_ref(waker);
    }

    pub(crate) fn take(&self) -> Option<Waker> {
        self.0.take_waker()
    }
}
