//! The protocol: one word that admits one initializer at a time and holds everyone who waits.
//!
//! All of the protocol's unsafe code is in this folder. Its safe interface is [`Claim`], the right to
//! initialize; [`Waiter`] and `Gate::park`, the two ways to wait; and
//! [`Slot`], a gate with a value.

mod batch;
mod chain;
mod claim;
mod failure;
#[cfg(feature = "std")]
mod gated;
mod nesting;
mod node;
mod order;
mod slot;
mod stage;
mod success;
mod waiter;
mod word;

pub(crate) use claim::{Claim, ClaimOrDone};
#[cfg(feature = "std")]
pub(crate) use gated::Gated;
#[cfg(feature = "std")]
pub(crate) use order::OnOffer;
pub(crate) use order::{Patience, Role};
pub(crate) use slot::Slot;
pub(crate) use stage::StageRef;
#[cfg(feature = "std")]
pub(crate) use stage::Verdict;
pub(crate) use waiter::{Admission, Waiter};

use crate::sys::const_fn;
use chain::Chain;
use word::{Phase, Word};

pub(crate) struct Gate {
    word: Word,
}

/// A shared pointer to something that contains a gate.
///
/// # Safety
///
/// `gate` must return the same gate on every call, and for every clone.
pub(crate) unsafe trait GateRef: Clone {
    fn gate(&self) -> &Gate;
}

impl Gate {
    const_fn! {
        #[inline]
        pub(crate) const fn new() -> Self {
            Self { word: Word::new(Phase::Empty) }
        }
    }

    /// If this returns, all that the claim's last holder wrote is visible.
    #[inline(never)]
    fn assert_done(&self) {
        assert!(self.word.load().phase() == Phase::Done);
    }

    #[inline]
    fn lock_chain(&self) -> Chain<'_> {
        Chain::lock(&self.word, self.word.peek())
    }
}

#[cfg(feature = "std")]
impl Gate {
    /// Whether somebody has the claim. It is only a hint, and orders nothing.
    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        self.word.peek().phase() == Phase::Running
    }

    /// Whether it is neither claimed nor done. That too is only a hint.
    #[cfg(feature = "map")]
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.word.peek().phase() == Phase::Empty
    }

    /// If so, all that the claim's last holder wrote is visible.
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.word.load().phase() == Phase::Done
    }
}

/// What a blocked thread needs.
#[cfg(feature = "std")]
impl Gate {
    /// Sleeps until the next attempt ends, unless the gate already admits `role`. It may return
    /// sooner, and returns `false` only at the deadline.
    pub(crate) fn park(&self, role: Role, deadline: crate::sys::Deadline) -> bool {
        let mut seen = self.word.peek();
        if !seen.admits(role) && !seen.is_parked() {
            let mut chain = Chain::lock(&self.word, seen);
            if !chain.state().admits(role) {
                chain.set_parked();
            }
            seen = chain.state();
        }
        seen.admits(role) || self.word.park(seen, deadline)
    }

    /// Takes the waker of a suspended initializer, if `is_wanted` accepts the place where it was
    /// suspended. The waker is there again after its next poll.
    pub(crate) fn take_holders_waker(
        &self,
        is_wanted: impl FnOnce(crate::sys::runtime::Place) -> bool,
    ) -> Option<chain::Taken> {
        self.lock_chain().take_holders_waker(is_wanted)
    }
}
