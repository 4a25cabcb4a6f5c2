//! The real primitives.

use core::sync::atomic::Ordering;

pub(crate) use atomic_waker::AtomicWaker;
#[cfg(not(feature = "portable-atomic"))]
pub(crate) use core::sync::atomic::{AtomicPtr, AtomicU16, AtomicUsize};
#[cfg(feature = "portable-atomic")]
pub(crate) use portable_atomic::{AtomicPtr, AtomicU16, AtomicUsize};

#[cfg(feature = "std")]
pub(crate) mod futex;

mod interrupts;
pub(crate) use interrupts::Uninterrupted;

#[cfg(feature = "std")]
mod lock;
#[cfg(feature = "map")]
pub(crate) use lock::RwLock;
#[cfg(feature = "std")]
pub(crate) use {lock::Mutex, std::sync::Arc, std::thread::LocalKey};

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

#[inline]
pub(crate) fn next_ticket() -> u32 {
    // A 16-bit target may have no wider atomic.
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    // Relaxed: a ticket gives access to no memory.
    let count = NEXT.fetch_add(1, Ordering::Relaxed) as u32;
    // A narrower count goes in the top bits, so that it wraps around when a ticket does.
    count << u32::BITS.saturating_sub(usize::BITS)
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
            match self.sleep_time() {
                None => std::thread::yield_now(),
                Some(time) => std::thread::sleep(time),
            }
            return;
        }

        for _ in 0..1 << self.round.min(Self::SPIN_ROUNDS) {
            core::hint::spin_loop();
        }
    }

    /// Yielding never lets a holder of lower priority run, so after a few yields this sleeps. ESP-IDF
    /// busy-waits for less than a tick, which is 10 ms by default, so the sleeps double until they are longer.
    #[cfg(all(feature = "std", not(target_family = "wasm")))]
    fn sleep_time(&self) -> Option<core::time::Duration> {
        const FIRST_SLEEP_ROUND: u32 = 2 * Backoff::SPIN_ROUNDS + 1;
        const FIRST_SLEEP_MICROS: u64 = 50;
        const MOST_DOUBLINGS: u32 = 9;

        let doublings = self.round.checked_sub(FIRST_SLEEP_ROUND)?;
        let micros = FIRST_SLEEP_MICROS << doublings.min(MOST_DOUBLINGS);
        Some(core::time::Duration::from_micros(micros))
    }
}

#[cfg(all(test, feature = "std", not(target_family = "wasm")))]
mod tests {
    use core::time::Duration;

    use super::Backoff;

    #[test]
    fn sleeps_start_short_and_come_to_outlast_a_tick() {
        let sleeps = (0..100).filter_map(|round| Backoff { round }.sleep_time());
        let sleeps = Vec::from_iter(sleeps);
        assert!(sleeps.is_sorted());
        assert_eq!(sleeps[0], Duration::from_micros(50));
        assert_eq!(sleeps.last(), Some(&Duration::from_micros(25_600)));
    }
}
