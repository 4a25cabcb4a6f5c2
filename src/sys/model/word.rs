//! The state word on loom, with the two ways of waiting for it to change.
//!
//! Loom checks a write for a race only with the last access before it. A thread that loads and then
//! writes therefore hides its race with another thread's load, and loom skips that interleaving.
//! [`first_load`] and [`AtomicPtr::load`] each work around this.

use core::sync::atomic::Ordering::{self, Relaxed};

use loom::sync::atomic;

use super::sleep::Sleepers;

pub(crate) struct AtomicPtr<T> {
    word: atomic::AtomicPtr<T>,
    /// Never written, so it orders no memory.
    turnstile: atomic::AtomicBool,
    /// The newest value, where reading it is not a step for loom to permute.
    shadow: core::sync::atomic::AtomicPtr<T>,
    spinning: Sleepers,
    #[cfg(feature = "std")]
    parked: Sleepers,
}

impl<T> AtomicPtr<T> {
    #[track_caller]
    pub(crate) fn new(value: *mut T) -> Self {
        Self {
            word: atomic::AtomicPtr::new(value),
            turnstile: atomic::AtomicBool::new(false),
            shadow: value.into(),
            spinning: Sleepers::default(),
            #[cfg(feature = "std")]
            parked: Sleepers::default(),
        }
    }

    /// By default this is tried in every interleaving, but is never stale. Doing both would take far
    /// too long, so a second run, with `--cfg once_async_stale_loads`, does the reverse.
    #[track_caller]
    pub(crate) fn load(&self, order: Ordering) -> *mut T {
        if cfg!(once_async_stale_loads) {
            self.word.load(order)
        } else {
            self.newest(order)
        }
    }

    #[track_caller]
    pub(crate) fn store(&self, value: *mut T, order: Ordering) {
        self.word.store(value, order);
        self.shadow.store(value, Relaxed);
        self.spinning.wake_all();
    }

    #[track_caller]
    pub(crate) fn compare_exchange(
        &self,
        current: *mut T,
        new: *mut T,
        success: Ordering,
        failure: Ordering,
    ) -> Result<*mut T, *mut T> {
        let result = self.word.compare_exchange(current, new, success, failure);
        if result.is_ok() {
            self.shadow.store(new, Relaxed);
        }
        result
    }

    /// A compare-and-swap that fails, as no word has every bit set. Loom counts it as a write.
    #[track_caller]
    fn newest(&self, order: Ordering) -> *mut T {
        let never = core::ptr::without_provenance_mut(usize::MAX);
        let (Ok(value) | Err(value)) = self.word.compare_exchange(never, never, order, order);
        value
    }
}

/// A load that may be stale. The turnstile makes loom try two calls in both orders.
#[track_caller]
pub(crate) fn first_load<T>(atomic: &AtomicPtr<T>, order: Ordering) -> *mut T {
    let _ = (atomic.turnstile).compare_exchange(true, true, Relaxed, Relaxed);
    atomic.word.load(order)
}

pub(crate) fn load_exclusive<T>(atomic: &mut AtomicPtr<T>) -> *mut T {
    atomic.word.with_mut(|value| *value)
}

/// Sleeps until the unlocking store. Two threads that spin can starve a third for ever under loom.
#[derive(Default)]
pub(crate) struct Backoff {}

impl Backoff {
    #[cfg(feature = "map")]
    pub(crate) fn pause(&mut self) {
        loom::thread::yield_now();
    }

    pub(crate) fn wait<T>(&mut self, word: &AtomicPtr<T>, locked: *mut T) -> *mut T {
        if word.shadow.load(Relaxed) == locked {
            word.spinning.sleep();
        }
        word.shadow.load(Relaxed)
    }
}

#[cfg(feature = "std")]
pub(crate) mod futex {
    use super::{AtomicPtr, Relaxed};
    use crate::sys::Deadline;

    pub(crate) const HAS_CLOCK: bool = false;
    pub(crate) const HAS_THREADS: bool = true;

    /// A timed wait expires at whichever step loom schedules it, so every timing is explored.
    pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
        if word.newest(Relaxed) != expected {
            return true;
        }
        if deadline != Deadline::Never {
            return false;
        }
        word.parked.sleep();
        true
    }

    pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
        word.parked.wake_all();
    }
}
