//! An attempt's gate, as the waker of the future that the attempt owns.
//!
//! After a pending poll the signal keeps the claim. A wake releases it to every caller, since any of
//! them may be idle, and the first to claim it polls the future.

use core::cell::RefCell;
use core::{iter, mem};
use std::sync::Arc;
use std::task::Wake;
use std::vec::Vec;

use crate::gate::{self, Gated, Offer};
use crate::sys::{Mutex, per_thread, unwind};

/// It is apart from the attempt because a waker must be `'static`, and must not own its future.
pub(super) type Signal = Gated<Mutex<State>>;
pub(crate) type Claim = gate::Claim<Arc<Signal>>;

pub(crate) struct State {
    sleep: Sleep,
    offer: Offer,
}

enum Sleep {
    /// No wake has come since the current poll began.
    Polling,
    Woken,
    Asleep(Claim),
}

impl Signal {
    pub(super) fn woken() -> Arc<Self> {
        Self::new(Mutex::new(State {
            sleep: Sleep::Woken,
            offer: Offer::None,
        }))
    }

    /// For the claim's holder, before it polls.
    pub(super) fn reset(&self) {
        self.data.with(|state| state.sleep = Sleep::Polling);
    }

    pub(super) fn set_offer(&self, offer: Offer) {
        self.data.with(|state| state.offer = offer);
    }

    /// Keeps the claim until the next wake, unless one has come since [`Self::reset`].
    pub(super) fn sleep(&self, claim: Claim) {
        let woken = self.data.with(|state| match state.sleep {
            Sleep::Polling => {
                state.sleep = Sleep::Asleep(claim);
                None
            }
            _ => Some((claim, state.offer)),
        });
        woken.into_iter().for_each(release);
    }

    pub(super) fn release(&self, claim: Claim) {
        release((claim, self.data.with(|state| state.offer)));
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let take_claim = |state: &mut State| match mem::replace(&mut state.sleep, Sleep::Woken) {
            Sleep::Asleep(claim) => Some((claim, state.offer)),
            Sleep::Polling | Sleep::Woken => None,
        };
        self.data.with(take_claim).into_iter().for_each(release);
    }
}

/// How deep releases may nest. Below this a waker can rely on the wakes that it causes being prompt.
const MAX_DEPTH: usize = 8;

#[derive(Default)]
struct Releases {
    depth: usize,
    put_off: Vec<(Claim, Offer)>,
}

per_thread! {
    static RELEASES: RefCell<Releases> = RefCell::new(Releases { depth: 0, put_off: Vec::new() });
}

/// A caller may be another attempt, whose wake is another release. A long pipeline of those would
/// overflow the stack, so the deep ones are left to the level above.
fn release(first: (Claim, Offer)) {
    fn with<R>(access: impl FnOnce(&mut Releases) -> R) -> Option<R> {
        RELEASES.try_with(|it| access(&mut it.borrow_mut())).ok()
    }

    let mut first = Some(first);
    let is_put_off = with(|releases| {
        if releases.depth == MAX_DEPTH {
            releases.put_off.extend(first.take());
        } else {
            releases.depth += 1;
        }
        first.is_none()
    });
    if is_put_off == Some(true) {
        return;
    }
    let next_or_leave = |releases: &mut Releases| {
        let next = releases.put_off.pop();
        releases.depth -= usize::from(next.is_none());
        next
    };
    let rest = iter::from_fn(|| with(next_or_leave)?);
    unwind::for_each(first.into_iter().chain(rest), |(claim, offer)| {
        claim.release_to_all(offer);
    });
}
