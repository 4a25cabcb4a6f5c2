//! Blocking a loom thread.

use core::mem;
use std::vec::Vec;

use loom::sync::mpsc::{Sender, channel};

/// Threads that are asleep. Loom cannot see the list, so it orders nothing between threads that
/// never sleep, and joining it is one step with the check that comes just before.
///
/// Each sleeps on a channel, as `park` would use up a token that the user's model may count on.
#[derive(Default)]
pub(super) struct Sleepers(std::sync::Mutex<Vec<Sender<()>>>);

impl Sleepers {
    pub(super) fn sleep(&self) {
        let (wake, woken) = channel();
        self.0.lock().unwrap().push(wake);
        woken.recv().expect("a sleeper keeps its list alive");
    }

    pub(super) fn wake_all(&self) {
        let sleepers = mem::take(&mut *self.0.lock().unwrap());
        for sleeper in sleepers {
            sleeper.send(()).expect("a sleeper waits for its wake");
        }
    }
}

/// Loom's threads share one OS thread, so any of them unwinding can poison loom's own mutex. A read
/// lock cannot be poisoned, and loom orders memory through it as through a mutex. The exclusion
/// comes from `value`.
#[cfg(feature = "std")]
pub(crate) struct Mutex<T> {
    order: loom::sync::RwLock<()>,
    sleepers: Sleepers,
    value: std::sync::Mutex<T>,
}

#[cfg(feature = "std")]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            order: loom::sync::RwLock::new(()),
            sleepers: Sleepers::default(),
            value: std::sync::Mutex::new(value),
        }
    }

    pub(crate) fn with<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        use std::sync::TryLockError::{Poisoned, WouldBlock};

        let result = loop {
            let order = self.order.read();
            match self.value.try_lock() {
                Ok(mut value) => break access(&mut value),
                Err(Poisoned(value)) => break access(&mut value.into_inner()),
                Err(WouldBlock) => drop(order),
            }
            self.sleepers.sleep();
        };
        self.sleepers.wake_all();
        result
    }
}

/// Readers change nothing, so making them take turns hides no behaviour of theirs.
#[cfg(feature = "map")]
pub(crate) struct RwLock<T>(Mutex<T>);

#[cfg(feature = "map")]
impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn read<R>(&self, access: impl FnOnce(&T) -> R) -> R {
        self.0.with(|value| access(value))
    }

    pub(crate) fn write<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        self.0.with(access)
    }
}
