//! A futex made of a fixed table of condition variables, indexed by address.

use core::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex};

use crate::sys::{AtomicPtr, Deadline};

pub(crate) const HAS_CLOCK: bool = true;

/// Prime, so that cells at a regular stride spread over all of them.
const BUCKETS: usize = 61;

fn bucket<T>(word: &AtomicPtr<T>) -> &'static (Mutex<()>, Condvar) {
    static TABLE: [(Mutex<()>, Condvar); BUCKETS] =
        [const { (Mutex::new(()), Condvar::new()) }; BUCKETS];
    &TABLE[word.as_ptr().addr() % BUCKETS]
}

pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
    let (mutex, sleepers) = bucket(word);
    let guard = mutex.lock().unwrap_or_else(|poison| poison.into_inner());
    // Relaxed: a waker changes the word and then takes the mutex. Either this load sees the change,
    // or this thread is asleep by the time the waker has the mutex.
    if word.load(Relaxed) == expected {
        match deadline.remaining() {
            Some(left) => drop(sleepers.wait_timeout(guard, left)),
            None => drop(sleepers.wait(guard)),
        }
    }
    !deadline.has_passed()
}

pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
    let (mutex, sleepers) = bucket(word);
    drop(mutex.lock());
    sleepers.notify_all();
}
