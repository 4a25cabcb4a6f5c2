//! What the callers of one lazy attempt share, and how its wakes reach them.
//!
//! Each attempt has a gate of its own, on the heap because a waker can outlive the lazy:
//!
//! | The gate is | when the attempt |
//! |---|---|
//! | empty | needs a poll, which may find that it has been aborted |
//! | claimed | is being polled, or is asleep and its [`Alarm`] has the claim |
//! | done | is over, for whatever reason |
//!
//! Waking the attempt drops the sleeping claim, which the gate treats as any failure: it wakes the
//! callers until one of them claims it, and stays empty until someone comes.

use core::mem;
use core::sync::atomic::Ordering::Relaxed;
use core::task::Waker;
use std::sync::Arc;
use std::task::Wake;

use crate::gate::{self, Gate, GateRef, Turn};
use crate::sys::{AtomicU8, Mutex};

pub(super) type Claim = gate::Claim<Arc<Gate>>;

pub(super) struct Attempt<E> {
    pub(super) gate: Arc<Gate>,
    /// Spares the callers of an attempt that has no error the lock. The gate orders it.
    has_error: AtomicU8,
    error: Mutex<Option<Arc<E>>>,
    pub(super) alarm: Arc<Alarm>,
    pub(super) waker: Waker,
}

// SAFETY: an `Arc` and its clones point to one attempt, whose `gate` never changes.
unsafe impl<E> GateRef for Arc<Attempt<E>> {
    #[inline]
    fn gate(&self) -> &Gate {
        &self.gate
    }
}

impl<E> Attempt<E> {
    pub(super) fn new() -> Self {
        let alarm = Arc::new(Alarm(Mutex::new(Sleep::Woken)));
        Self {
            gate: Arc::new(Gate::new()),
            has_error: AtomicU8::new(0),
            error: Mutex::new(None),
            waker: Waker::from(Arc::clone(&alarm)),
            alarm,
        }
    }

    /// For the claim's holder.
    pub(super) fn set_error(&self, error: E) {
        let error = Arc::new(error);
        self.error.with(|shared| *shared = Some(error));
        self.has_error.store(1, Relaxed);
    }

    /// For a caller that has seen the attempt end.
    #[inline]
    pub(super) fn error(&self) -> Option<Arc<E>> {
        if self.has_error.load(Relaxed) == 0 {
            return None;
        }
        self.error.with(|error| error.clone())
    }

    /// Gets the claim if nobody is using it. Whoever is will release it instead of sleeping.
    pub(super) fn interrupt(&self) -> Option<Claim> {
        self.alarm
            .ring()
            .or_else(|| match Claim::try_take(&self.gate)? {
                Turn::Claimed(claim) => Some(claim),
                Turn::Done => None,
            })
    }
}

/// An executor may hold a wake back until its task's poll has returned, as tokio does for `yield_now`,
/// and lose it if it then stops. So a caller that has polled the attempt wakes it when it leaves.
#[derive(Default)]
pub(super) struct PartingWake(Option<Arc<Alarm>>);

impl PartingWake {
    pub(super) fn arm<E>(&mut self, attempt: &Attempt<E>) {
        self.0.get_or_insert_with(|| Arc::clone(&attempt.alarm));
    }
}

impl Drop for PartingWake {
    #[inline]
    fn drop(&mut self) {
        if let Some(alarm) = self.0.take() {
            alarm.wake();
        }
    }
}

/// The attempt's waker. It does not own the attempt's future, so the two form no cycle.
pub(super) struct Alarm(Mutex<Sleep>);

enum Sleep {
    /// No wake has come since the current poll began.
    Polling,
    Woken,
    Asleep(Claim),
}

impl Alarm {
    /// For the claim's holder, before it polls.
    pub(super) fn reset(&self) {
        self.0.with(|sleep| *sleep = Sleep::Polling);
    }

    fn ring(&self) -> Option<Claim> {
        match self.0.with(|sleep| mem::replace(sleep, Sleep::Woken)) {
            Sleep::Asleep(claim) => Some(claim),
            Sleep::Polling | Sleep::Woken => None,
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(claim) = self.ring() {
            claim.release_to_all();
        }
    }
}

/// The claim after a pending poll. Dropping this puts the attempt to sleep, or has it polled again
/// if it was woken in the meantime.
pub(super) struct Pending<'a> {
    alarm: &'a Alarm,
    claim: Option<Claim>,
}

impl<'a> Pending<'a> {
    pub(super) fn new(alarm: &'a Alarm, claim: Claim) -> Self {
        Self {
            alarm,
            claim: Some(claim),
        }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.alarm.0.with(|sleep| {
            if let Some(claim) = self.claim.take_if(|_| matches!(sleep, Sleep::Polling)) {
                *sleep = Sleep::Asleep(claim);
            }
        });
        if let Some(claim) = self.claim.take() {
            claim.release_to_all();
        }
    }
}
