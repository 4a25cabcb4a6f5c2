//! What the callers of an attempt share: its gate, its future between two polls, and its result.

use std::sync::Arc;
use std::task::Wake;

use super::owned::OwnedFuture;
use super::signal::{Claim, Signal};
use crate::gate::{GateRef, Gated, Offer, Slot, Turn};
use crate::sys::{Mutex, unwind};

/// `Out` is the owned future's output. Callers are left a `V` by a success, and an `E` by an error.
pub(crate) struct SharedAttempt<Out, V, E> {
    pub(crate) signal: Arc<Signal>,
    /// Stays empty if no caller could need the value.
    pub(crate) value: Slot<V>,
    state: Mutex<State<Out, E>>,
}

struct State<Out, E> {
    /// The owned future, unless it is being polled or dropped.
    resting: Option<Box<OwnedFuture<Out>>>,
    is_aborted: bool,
    /// Made for the first caller that waits for it.
    next_error: Option<Arc<Failure<E>>>,
}

/// One error, and the gate at which callers wait for it.
pub(super) type Failure<E> = Gated<Mutex<Option<E>>>;

impl<Out, V, E> SharedAttempt<Out, V, E> {
    pub(crate) fn new() -> Self {
        Self {
            signal: Signal::new(Mutex::new(Default::default())),
            value: Slot::new(),
            state: Mutex::new(State {
                resting: None,
                is_aborted: false,
                next_error: None,
            }),
        }
    }

    /// Whether an initializer has started and not ended. It orders nothing with one that starts later.
    pub(crate) fn is_running(&self) -> bool {
        self.signal.has_future() || self.signal.gate().is_running()
    }

    /// For an attempt that owns no future.
    pub(super) fn add_future(&self, claim: Claim, on_retries: Offer) -> Box<OwnedFuture<Out>> {
        self.state.with(|state| state.is_aborted = false);
        self.signal.begin_future(on_retries);
        OwnedFuture::new(&self.signal, claim)
    }

    /// For the claim's holder. Returns `None` if the future is being dropped, or has to wait for the
    /// next pass.
    pub(super) fn take_future(&self) -> Option<Box<OwnedFuture<Out>>> {
        let callers = Arc::strong_count(&self.signal);
        self.state.with(|state| {
            if state.resting.as_mut()?.last_pass.skip(callers) {
                // The signal does not have the claim, so this runs no waker.
                self.signal.wake_by_ref();
                return None;
            }
            state.resting.take()
        })
    }

    /// Puts the future back after a pending poll, or drops it if it has been aborted meanwhile.
    pub(super) fn rest(&self, future: Box<OwnedFuture<Out>>) {
        let mut future = Some(future);
        let claim = self.state.with(|state| {
            state.resting = future.take_if(|_| !state.is_aborted);
            state.resting.as_mut()?.claim.take()
        });
        claim.into_iter().for_each(|it| self.signal.give_back(it));
    }

    /// Returns the owned future, to be dropped. If that is being polled, its poller will instead.
    #[must_use]
    pub(crate) fn abort(&self) -> Option<Box<OwnedFuture<Out>>> {
        self.state.with(|state| {
            state.is_aborted = true;
            state.resting.take()
        })
    }

    /// Wakes every caller if the gate is empty. If not, the end of its claim will wake some.
    pub(crate) fn wake_callers(&self) {
        if let Some(Turn::Claimed(claim)) = Claim::try_take(&self.signal) {
            self.signal.give_back(claim);
        }
    }

    pub(super) fn next_error(&self) -> Arc<Failure<E>> {
        let new = || Failure::new(Mutex::new(None));
        (self.state).with(|state| Arc::clone(state.next_error.get_or_insert_with(new)))
    }

    /// Drops `holder`, which has the claim. Any `error` is first left for those who are waiting for one,
    /// and they are woken afterwards.
    pub(crate) fn release<H>(&self, holder: H, error: Option<E>) {
        let next_error = |_| self.state.with(|state| state.next_error.take());
        let Some(failure) = error.as_ref().and_then(next_error) else {
            return drop(holder);
        };
        failure.data.with(|shared| *shared = error);
        unwind::both(|| drop(holder), || failure.complete_if_empty());
    }
}
