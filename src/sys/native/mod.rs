//! The real primitives.

use core::sync::atomic::Ordering;

pub(crate) use atomic_waker::AtomicWaker;
#[cfg(not(feature = "portable-atomic"))]
pub(crate) use core::sync::atomic::{AtomicPtr, AtomicU16, AtomicU32};
#[cfg(feature = "portable-atomic")]
pub(crate) use portable_atomic::{AtomicPtr, AtomicU16, AtomicU32};

#[cfg(feature = "std")]
pub(crate) mod futex;

mod interrupts;
pub(crate) use interrupts::Uninterrupted;

#[cfg(feature = "std")]
mod lock;
#[cfg(feature = "map")]
pub(crate) use lock::RwLock;
#[cfg(feature = "std")]
pub(crate) use {lock::Mutex, std::sync::Arc};

/// Declares a function that is `const` everywhere but under loom.
macro_rules! const_fn {
    ($(#[$attr:meta])* $vis:vis const fn $($rest:tt)*) => {
        $(#[$attr])* $vis const fn $($rest)*
    };
}
pub(crate) use const_fn;

/// Declares a thread-local with a constant initializer.
#[cfg(feature = "std")]
macro_rules! per_thread {
    (static $name:ident: $type:ty = $init:expr;) => {
        std::thread_local!(static $name: $type = const { $init });
    };
}
#[cfg(feature = "std")]
pub(crate) use per_thread;

/// Declares a static that loom builds anew for each execution.
#[cfg(feature = "std")]
macro_rules! global {
    (static $name:ident: $type:ty = $init:expr;) => {
        static $name: $type = $init;
    };
}
#[cfg(feature = "std")]
pub(crate) use global;

pub(crate) fn next_ticket() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    // Relaxed: a ticket gives access to no memory.
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Reads an atomic that nobody else can reach.
#[inline]
pub(crate) fn load_exclusive<T>(atomic: &mut AtomicPtr<T>) -> *mut T {
    *atomic.get_mut()
}

/// The first look that a call takes at the word. Only loom tells it from any other load.
#[inline]
pub(crate) fn first_load<T>(atomic: &AtomicPtr<T>, order: Ordering) -> *mut T {
    atomic.load(order)
}

pub(crate) struct UnsafeCell<T>(core::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }

    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

/// Waits for a lock that is held for a few instructions, unless its holder has been descheduled.
#[derive(Default)]
pub(crate) struct Backoff {
    round: u32,
}

impl Backoff {
    const SPIN_ROUNDS: u32 = 6;

    /// Gives the thread that wrote `_locked` time to overwrite it, and returns a newer guess.
    #[cold]
    pub(crate) fn wait<T>(&mut self, word: &AtomicPtr<T>, _locked: *mut T) -> *mut T {
        self.pause();
        word.load(Ordering::Relaxed)
    }

    pub(crate) fn pause(&mut self) {
        self.round = self.round.saturating_add(1);

        // A browser's main thread may not sleep, so wasm spins as if it had no OS.
        #[cfg(all(feature = "std", not(target_family = "wasm")))]
        if self.round > Self::SPIN_ROUNDS {
            // Yielding never lets a holder of lower priority run. Sleeping does.
            return if self.round <= 2 * Self::SPIN_ROUNDS {
                std::thread::yield_now()
            } else {
                std::thread::sleep(core::time::Duration::from_micros(50))
            };
        }

        for _ in 0..1 << self.round.min(Self::SPIN_ROUNDS) {
            core::hint::spin_loop();
        }
    }
}
