//! The protocol: one word that admits one initializer at a time and holds everyone who waits.
//!
//! All of the protocol's unsafe code is in this folder. Its safe interface is [`Claim`], the right to
//! initialize; [`Waiter`] and `Gate::park`, the two ways to wait; and [`Slot`], a gate with a value.

mod chain;
mod claim;
mod nesting;
mod node;
mod slot;
mod stage;
#[cfg(feature = "std")]
mod tracking;
mod waiter;
mod wake;
mod word;

pub(crate) use claim::{Claim, Turn};
pub(crate) use slot::Slot;
pub(crate) use waiter::Waiter;

use crate::sys::const_fn;
use word::{Phase, Word};

/// How many contenders a failure wakes. One would stall the rest if it were no longer being polled,
/// and all would make a run of failures quadratic.
const FAILURE_WAKES: usize = 8;

pub(crate) struct Gate {
    word: Word,
}

/// What a waiter is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The value, or a chance to initialize.
    Contender,
    /// The value only.
    Observer,
}

/// A shared pointer to something that contains a gate.
///
/// # Safety
///
/// `gate` must return the same gate on every call, and for every clone.
pub(crate) unsafe trait GateRef: Clone {
    fn gate(&self) -> &Gate;
}

// SAFETY: an `Arc` and its clones point to one allocation.
#[cfg(feature = "std")]
unsafe impl GateRef for std::sync::Arc<Gate> {
    fn gate(&self) -> &Gate {
        self
    }
}

impl Gate {
    const_fn! {
        #[inline]
        pub(crate) const fn new() -> Self {
            Self { word: Word::new(Phase::Empty) }
        }
    }

    /// Sleeps until the gate admits `role`. Returns `false` if the deadline comes first.
    #[cfg(feature = "std")]
    pub(crate) fn park(&self, role: Role, deadline: crate::sys::Deadline) -> bool {
        let mut in_time = true;
        loop {
            let mut seen = self.word.peek();
            if seen.admits(role) || !in_time {
                return seen.admits(role);
            }
            if !seen.is_parked() {
                let mut chain = chain::Chain::lock(&self.word, seen);
                if chain.state().admits(role) {
                    return true;
                }
                chain.set_parked();
                seen = chain.state();
            }
            in_time = self.word.park(seen, deadline);
        }
    }

    /// There is no wait-for graph without `std`.
    #[cfg(not(feature = "std"))]
    #[inline]
    fn forget_waits(&self, _seen: word::State) {}
}
