//! The protocol: one word that admits one initializer at a time and holds everyone who waits.
//!
//! All of the protocol's unsafe code is in this folder. Its safe interface is [`Claim`], the right to
//! initialize; [`Waiter`], with its untyped [`Standing`], and `Gate::park`, the two ways to wait; and
//! [`Slot`], a gate with a value.

mod chain;
mod claim;
mod nesting;
mod node;
mod slot;
mod stage;
mod waiter;
mod wake;
mod word;

pub(crate) use claim::{Claim, Turn};
pub(crate) use slot::Slot;
pub(crate) use stage::Standing;
pub(crate) use waiter::{Admission, Waiter};

use crate::sys::const_fn;
use chain::Chain;
use word::{Phase, Word};

pub(crate) struct Gate {
    word: Word,
}

/// What a waiter is waiting for, which decides whether a failure wakes it. A success wakes all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The value, or a chance to initialize. Once woken, it comes back as `Returning`.
    Contender,
    /// A contender that a failure has woken before. Later ones wake only the newest few of these.
    Returning,
    /// A contender that every failure wakes.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Insistent,
    /// The value only.
    Observer,
}

impl Role {
    #[inline]
    fn after_wake(self) -> Self {
        match self {
            Self::Contender => Self::Returning,
            Self::Returning | Self::Insistent | Self::Observer => self,
        }
    }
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
    #[inline]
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

    #[inline]
    fn lock_chain(&self) -> Chain<'_> {
        Chain::lock(&self.word, self.word.peek())
    }
}

/// What a blocked thread needs.
#[cfg(feature = "std")]
impl Gate {
    /// Sleeps until the gate admits `role`. Returns `false` if the deadline comes first.
    pub(crate) fn park(&self, role: Role, deadline: crate::sys::Deadline) -> bool {
        let mut in_time = true;
        loop {
            let mut seen = self.word.peek();
            if seen.admits(role) || !in_time {
                return seen.admits(role);
            }
            if !seen.is_parked() {
                let mut chain = Chain::lock(&self.word, seen);
                if chain.state().admits(role) {
                    return true;
                }
                chain.set_parked();
                seen = chain.state();
            }
            in_time = self.word.park(seen, deadline);
        }
    }

    /// Takes the waker that a suspended initializer left, if `is_wanted` accepts the place where it
    /// did. The waker is there again after its next poll.
    pub(crate) fn take_holders_waker(
        &self,
        is_wanted: impl FnOnce(crate::sys::runtime::Place) -> bool,
    ) -> Option<chain::Taken> {
        self.lock_chain().take_holders_waker(is_wanted)
    }
}
