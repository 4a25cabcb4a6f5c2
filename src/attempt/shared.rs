//! What the callers of an attempt share, and the ways in which its future ends.

use core::mem;
use std::boxed::Box;
use std::sync::Arc;
use std::task::Wake;

use super::owned::OwnedFuture;
use super::signal::{Claim, Signal};
use crate::diagnosis::trace::Outcome;
use crate::gate::{Gated, Offer, Slot, Turn};
use crate::sys::{Mutex, unwind};

/// `Out` is the owned future's output. Callers are left a `V` by a success, and an `E` by an error.
pub(crate) struct SharedAttempt<Out, V, E> {
    pub(super) signal: Arc<Signal>,
    /// Stays empty if no other caller could need the value.
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    pub(crate) value: Slot<V>,
    state: Mutex<State<Out, E>>,
}

struct State<Out, E> {
    owned: Owned<Out>,
    has_started_one: bool,
    /// Made for the first caller that waits for it.
    next_error: Option<Arc<Failure<E>>>,
}

enum Owned<Out> {
    None,
    Resting(Box<OwnedFuture<Out>>),
    /// A [`Busy`] has it.
    Busy {
        is_aborted: bool,
    },
}

/// One error, and the gate at which callers wait for it.
pub(super) type Failure<E> = Gated<Mutex<Option<E>>>;

/// What the claim's holder finds.
pub(super) enum Pollable<Out> {
    Nothing,
    Future(Box<OwnedFuture<Out>>),
    /// The future cannot be polled now. The signal has been woken, or will be.
    NotYet,
}

impl<Out, V, E> SharedAttempt<Out, V, E> {
    pub(crate) fn new() -> Self {
        Self {
            signal: Signal::woken(),
            value: Slot::new(),
            state: Mutex::new(State {
                owned: Owned::None,
                has_started_one: false,
                next_error: None,
            }),
        }
    }

    #[cfg(feature = "map")]
    pub(crate) fn is_done(&self) -> bool {
        self.signal.is_done()
    }

    /// Whether an initializer has started and not ended. It orders nothing with one that starts later.
    #[cfg(feature = "map")]
    pub(crate) fn is_running(&self) -> bool {
        use crate::gate::GateRef;

        // In this order: a future that has just gone may have yet to leave its error, under the claim.
        self.has_future() || self.signal.gate().is_running()
    }

    pub(super) fn has_future(&self) -> bool {
        self.state.with(|state| !matches!(state.owned, Owned::None))
    }

    /// For the claim's holder.
    pub(super) fn take_future(&self) -> Pollable<Out> {
        self.state.with(|state| {
            let callers = Arc::strong_count(&self.signal);
            match &mut state.owned {
                Owned::None => return Pollable::Nothing,
                Owned::Resting(future) => {
                    // The signal is still woken.
                    if future.last_pass.skip(callers) {
                        return Pollable::NotYet;
                    }
                }
                Owned::Busy { .. } => {}
            }
            // Under the lock, so that this cannot undo the wake that ends an abort.
            self.signal.reset();
            state
                .take_resting(false)
                .map_or(Pollable::NotYet, Pollable::Future)
        })
    }

    /// For the claim's holder, if the attempt owns no future.
    pub(super) fn add_future(&self, claim: Claim, on_retries: Offer) -> Busy<'_, Out, V, E> {
        let is_retry = self.state.with(|state| {
            state.owned = Owned::Busy { is_aborted: false };
            mem::replace(&mut state.has_started_one, true)
        });
        // Whoever polls a future that fails can start the next, and must not always be the same.
        if is_retry {
            self.signal.set_offer(on_retries);
        }
        self.signal.reset();
        let mut future = OwnedFuture::new(&self.signal);
        future.last_pass.skip(0);
        Busy::new(self, future, Some(claim))
    }

    /// Dropping the result drops the owned future. If that is being polled, its poller will instead.
    #[must_use]
    pub(crate) fn abort(&self) -> Option<Busy<'_, Out, V, E>> {
        let future = self.state.with(|state| {
            if let Owned::Busy { is_aborted } = &mut state.owned {
                *is_aborted = true;
            }
            state.take_resting(true)
        });
        future.map(|future| Busy::new(self, future, None))
    }

    /// Wakes every caller if the gate is empty. If not, the end of its claim will wake some.
    #[cfg_attr(not(feature = "map"), allow(dead_code))]
    pub(crate) fn wake_callers(&self) {
        if let Some(Turn::Claimed(claim)) = Claim::try_take(&self.signal) {
            self.signal.release(claim);
        }
    }

    pub(super) fn next_error(&self) -> Arc<Failure<E>> {
        let new = || Failure::new(Mutex::new(None));
        (self.state).with(|state| Arc::clone(state.next_error.get_or_insert_with(new)))
    }

    /// For the claim's holder, which should give that up before it drops the result.
    pub(crate) fn share_error(&self, error: E) -> Option<ErrorWake<E>> {
        let failure = self.state.with(|state| state.next_error.take())?;
        failure.data.with(|shared| *shared = Some(error));
        Some(ErrorWake(failure))
    }
}

impl<Out, E> State<Out, E> {
    fn take_resting(&mut self, is_aborted: bool) -> Option<Box<OwnedFuture<Out>>> {
        match mem::replace(&mut self.owned, Owned::Busy { is_aborted }) {
            Owned::Resting(future) => return Some(future),
            other => self.owned = other,
        }
        None
    }
}

/// Dropping this wakes the callers who were waiting for an error.
pub(crate) struct ErrorWake<E>(Arc<Failure<E>>);

impl<E> Drop for ErrorWake<E> {
    fn drop(&mut self) {
        self.0.complete_if_empty();
    }
}

/// An owned future that is out of its attempt. Dropping this ends it, with no value and no error.
pub(crate) struct Busy<'a, Out, V, E> {
    pub(super) attempt: &'a SharedAttempt<Out, V, E>,
    /// `None` once it has ended, or has been put back.
    future: Option<Box<OwnedFuture<Out>>>,
}

impl<'a, Out, V, E> Busy<'a, Out, V, E> {
    pub(super) fn new(
        attempt: &'a SharedAttempt<Out, V, E>,
        mut future: Box<OwnedFuture<Out>>,
        claim: Option<Claim>,
    ) -> Self {
        future.claim = claim;
        let future = Some(future);
        Self { attempt, future }
    }

    pub(super) fn future(&mut self) -> &mut OwnedFuture<Out> {
        self.future.as_mut().expect("the future is still out")
    }

    /// Puts the future back after a pending poll, unless it has been aborted meanwhile.
    pub(super) fn rest(&mut self) {
        let claim = self.attempt.state.with(|state| {
            let is_wanted = matches!(state.owned, Owned::Busy { is_aborted: false });
            let mut future = self.future.take_if(|_| is_wanted)?;
            let claim = future.claim.take();
            state.owned = Owned::Resting(future);
            claim
        });
        if let Some(claim) = claim {
            self.attempt.signal.sleep(claim);
        }
    }

    /// The value must be where the other callers will look for it.
    pub(crate) fn succeed(&mut self) {
        self.future().report.set(Outcome::Succeeded);
        self.end(|_, claim| claim.complete());
    }

    pub(crate) fn fail(&mut self, error: &E)
    where
        E: Clone,
    {
        self.end(|attempt, claim| {
            let _wake = attempt.share_error(error.clone());
            attempt.signal.release(claim);
        });
    }

    /// Drops the future first, so that two never overlap.
    #[inline(never)]
    fn end(&mut self, give_up: impl Fn(&SharedAttempt<Out, V, E>, Claim)) {
        let Some(mut future) = self.future.take() else {
            return;
        };
        let mut claim = future.claim.take();
        let wake_callers = || {
            self.attempt.state.with(|state| state.owned = Owned::None);
            match claim.take() {
                Some(claim) => give_up(self.attempt, claim),
                None => self.attempt.signal.wake_by_ref(),
            }
        };
        unwind::both(|| future.drop_future(), wake_callers);
    }
}

impl<Out, V, E> Drop for Busy<'_, Out, V, E> {
    fn drop(&mut self) {
        self.end(|attempt, claim| attempt.signal.release(claim));
    }
}
