//! An attempt's gate, as the waker of the future that the attempt owns.
//!
//! While that future is asleep, the signal keeps the claim. A wake releases it to every caller, since
//! any of them may be idle, and the first to claim it polls the future.

use core::cell::RefCell;
use core::iter;
use core::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::task::Wake;

use crate::gate::{self, Gated, Offer};
use crate::sys::{Mutex, per_thread, unwind};

/// It is apart from the attempt because a waker must be `'static`, and must not own its future.
pub(super) type Signal = Gated<Mutex<State>>;
pub(super) type Claim = gate::Claim<Arc<Signal>>;

#[derive(Default)]
pub(crate) struct State {
    /// From before a future is made until after it is dropped, so that two never overlap.
    has_future: bool,
    /// Whether a wake has come since the future's latest poll began. One has if the gate is empty, so a
    /// caller that claims the gate and polls nothing does not put the future to sleep.
    is_woken: bool,
    claim: Option<Claim>,
    offer: Offer,
    next_futures_offer: Offer,
}

impl Signal {
    pub(super) fn has_future(&self) -> bool {
        self.data.with(|state| state.has_future)
    }

    /// For the claim's holder. Whoever polls a future that fails can start the next, so callers who
    /// would not all start the same one need offers, `on_retries`, to take turns.
    pub(super) fn begin_future(&self, on_retries: Offer) {
        self.data.with(|state| {
            (state.has_future, state.is_woken) = (true, false);
            state.offer = mem::replace(&mut state.next_futures_offer, on_retries);
        });
    }

    pub(super) fn end_future(&self) {
        self.update(|state| state.has_future = false);
    }

    /// For the claim's holder. Returns whether there is a future to poll.
    pub(super) fn begin_poll(&self) -> bool {
        self.data.with(|state| {
            state.is_woken = false;
            state.has_future
        })
    }

    /// Keeps the claim if a future is asleep, and otherwise releases it to every caller.
    pub(super) fn give_back(&self, claim: Claim) {
        self.update(|state| state.claim = Some(claim));
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let due = self.data.with(|state| {
            change(state);
            let is_asleep = state.has_future && !state.is_woken;
            Some((state.claim.take_if(|_| !is_asleep)?, state.offer))
        });
        due.into_iter().for_each(release);
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.update(|state| state.is_woken = true);
    }
}

/// How deep releases may nest. Below this a waker can rely on the wakes that it causes being prompt.
const MAX_DEPTH: usize = 8;

struct Releases {
    depth: usize,
    /// Freed when the outermost ends. The thread-local then needs no destructor, and works in others'.
    put_off: ManuallyDrop<Vec<(Claim, Offer)>>,
}

per_thread! {
    static RELEASES: RefCell<Releases> = RefCell::new(Releases { depth: 0, put_off: ManuallyDrop::new(Vec::new()) });
}

/// A caller may be another attempt, whose wake is another release. A long pipeline of those would
/// overflow the stack, so the deep ones are left to the level above.
fn release(first: (Claim, Offer)) {
    let mut first = Some(first);
    _ = RELEASES.try_with(|releases| match &mut *releases.borrow_mut() {
        releases if releases.depth == MAX_DEPTH => releases.put_off.extend(first.take()),
        releases => releases.depth += 1,
    });
    let Some(first) = first else { return };
    let next_or_leave = |releases: &RefCell<Releases>| {
        let mut releases = releases.borrow_mut();
        let next = releases.put_off.pop();
        releases.depth -= usize::from(next.is_none());
        if releases.depth == 0 {
            *releases.put_off = Vec::new();
        }
        next
    };
    let all = iter::once(first).chain(iter::from_fn(|| RELEASES.try_with(next_or_leave).ok()?));
    unwind::for_each(all, |(claim, offer)| claim.release_to_all(offer));
}
