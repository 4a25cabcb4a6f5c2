//! Which of a drain's keys need a poll. Polling them all at each wake would be quadratic.

use core::task::Waker;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Wake;

use crate::sys::Mutex;

/// tokio lets a task do only so much in one poll. Any load that is polled after that is just woken again,
/// so polling all that are due each time would be quadratic too.
const KEYS_PER_POLL: usize = 64;

pub(super) struct WokenKeys(Arc<Mutex<Queue>>);

struct Queue {
    indexes: VecDeque<usize>,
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

    pub(super) fn is_empty(&self) -> bool {
        self.0.with(|queue| queue.indexes.is_empty())
    }

    /// Returns the next few that have been woken. If more have, or once one is, `drains_waker` is woken.
    pub(super) fn take(&self, drains_waker: &Waker) -> Vec<usize> {
        let clone = drains_waker.clone();
        let (indexes, has_more, old_waker) = self.0.with(|queue| {
            let count = queue.indexes.len().min(KEYS_PER_POLL);
            let indexes = queue.indexes.drain(..count).collect();
            let old_waker = queue.drains_waker.replace(clone);
            (indexes, !queue.indexes.is_empty(), old_waker)
        });
        drop(old_waker);
        if has_more {
            drains_waker.wake_by_ref();
        }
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
            queue.indexes.push_back(self.index);
            queue.drains_waker.take()
        });
        if let Some(waker) = drains_waker {
            waker.wake();
        }
    }
}
