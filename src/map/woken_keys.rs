//! Which of a drain's keys need a poll. Polling them all at each wake would be quadratic.

use core::mem;
use core::task::Waker;
use std::sync::Arc;
use std::task::Wake;

use crate::sys::Mutex;

pub(super) struct WokenKeys(Arc<Mutex<Queue>>);

struct Queue {
    indexes: Vec<usize>,
    /// The first wake takes it.
    drains_waker: Option<Waker>,
}

impl WokenKeys {
    /// Each of the keys needs its first poll.
    pub(super) fn new(keys: usize) -> Self {
        Self(Arc::new(Mutex::new(Queue {
            indexes: (0..keys).collect(),
            drains_waker: None,
        })))
    }

    /// Returns those that have been woken since the last call. The next wake goes to `drains_waker`.
    pub(super) fn take(&self, drains_waker: &Waker) -> Vec<usize> {
        let clone = drains_waker.clone();
        let (indexes, old_waker) = self.0.with(|queue| {
            let old_waker = queue.drains_waker.replace(clone);
            (mem::take(&mut queue.indexes), old_waker)
        });
        drop(old_waker);
        indexes
    }

    pub(super) fn waker_for(&self, index: usize) -> Waker {
        let queue = Arc::clone(&self.0);
        Arc::new(KeyWaker { queue, index }).into()
    }
}

struct KeyWaker {
    queue: Arc<Mutex<Queue>>,
    index: usize,
}

impl Wake for KeyWaker {
    fn wake(self: Arc<Self>) {
        let drains_waker = self.queue.with(|queue| {
            queue.indexes.push(self.index);
            queue.drains_waker.take()
        });
        if let Some(waker) = drains_waker {
            waker.wake();
        }
    }
}
