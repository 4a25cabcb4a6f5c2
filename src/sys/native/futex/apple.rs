//! The futex of `emulated.rs` on the system's own condition variables, since std's allocate here.
//!
//! The public futex, `os_sync_wait_on_address`, needs macOS 14.4.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::Relaxed;

use crate::sys::{AtomicPtr, Deadline};

/// Prime, so that cells at a regular stride spread over all of them.
const BUCKETS: usize = 61;

/// Invariant: a bucket is in the static table, so both parts are initialized and never move, and
/// `sleepers` is used with no mutex but this one.
struct Bucket {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    sleepers: UnsafeCell<libc::pthread_cond_t>,
}

// SAFETY: only the pthread functions touch the two parts, and those are made for sharing them.
unsafe impl Sync for Bucket {}

impl Bucket {
    fn of<T>(word: &AtomicPtr<T>) -> &'static Self {
        static TABLE: [Bucket; BUCKETS] = [const {
            Bucket {
                mutex: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER),
                sleepers: UnsafeCell::new(libc::PTHREAD_COND_INITIALIZER),
            }
        }; BUCKETS];
        &TABLE[word.as_ptr().addr() % BUCKETS]
    }

    /// `run` must not use a bucket again, or panic.
    fn locked(&self, run: impl FnOnce()) {
        // SAFETY: the bucket's invariant. This thread does not have the mutex: no `run` comes back here.
        let status = unsafe { libc::pthread_mutex_lock(self.mutex.get()) };
        assert_eq!(status, 0, "once-async: `pthread_mutex_lock` failed");
        run();
        // SAFETY: the bucket's invariant, and this thread has the mutex.
        unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
    }
}

pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
    // The system overflows on a timeout of centuries. A shortened sleep is only an early return.
    let timeout = deadline.remaining().map(|left| libc::timespec {
        tv_sec: left.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: left.subsec_nanos() as _,
    });
    let bucket = Bucket::of(word);
    let (mutex, sleepers) = (bucket.mutex.get(), bucket.sleepers.get());
    bucket.locked(|| {
        // Relaxed: a waker changes the word and then takes the mutex. Either this load sees the
        // change, or this thread is asleep by the time the waker has the mutex.
        if word.load(Relaxed) != expected {
            return;
        }
        // SAFETY: the bucket's invariant, and this thread has the mutex. Every result means "look again".
        unsafe {
            match &timeout {
                Some(timeout) => libc::pthread_cond_timedwait_relative_np(sleepers, mutex, timeout),
                None => libc::pthread_cond_wait(sleepers, mutex),
            };
        }
    });
    !deadline.has_passed()
}

pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
    let bucket = Bucket::of(word);
    bucket.locked(|| {
        // SAFETY: the bucket's invariant.
        unsafe { libc::pthread_cond_broadcast(bucket.sleepers.get()) };
    });
}
