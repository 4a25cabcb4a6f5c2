//! A futex made of a fixed table of condition variables, indexed by address.

use core::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, PoisonError};

use super::HAS_THREADS;
use crate::sys::native::lock;
use crate::sys::{AtomicPtr, Deadline};

/// Prime, so that cells at a regular stride spread over all of them.
const BUCKETS: usize = 61;

fn bucket<T>(word: &AtomicPtr<T>) -> &'static (Mutex<()>, Condvar) {
    static TABLE: [(Mutex<()>, Condvar); BUCKETS] =
        [const { (Mutex::new(()), Condvar::new()) }; BUCKETS];
    &TABLE[word.as_ptr().addr() % BUCKETS]
}

pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
    if !HAS_THREADS {
        panic!(
            "once-async: a blocking call would have to wait, but this target has no other thread \
             that could wake it.\nAwait the method's async twin instead."
        );
    }
    let (mutex, sleepers) = bucket(word);
    let guard = lock::take(mutex, Mutex::lock, Mutex::try_lock);
    // Relaxed: a waker changes the word and then takes the mutex. Either this load sees the change,
    // or this thread is asleep by the time the waker has the mutex.
    if word.load(Relaxed) != expected {
        return !deadline.has_passed();
    }
    let Some(left) = deadline.remaining() else {
        drop(sleepers.wait(guard));
        return true;
    };
    let woken = sleepers.wait_timeout(guard, left);
    let (guard, sleep) = woken.unwrap_or_else(PoisonError::into_inner);
    drop(guard);
    match deadline {
        Deadline::AfterSleep(_) => !sleep.timed_out(),
        _ => !deadline.has_passed(),
    }
}

pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
    let (mutex, sleepers) = bucket(word);
    drop(lock::take(mutex, Mutex::lock, Mutex::try_lock));
    sleepers.notify_all();
}
