//! What decides whose turn it is after a failure: when each caller came, and what it has been through.

use core::num::NonZeroU32;

use crate::sys;

/// What a waiter is waiting for, which decides whether a failure wakes it. A success wakes all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The value, or a turn to initialize. Every contender asks in this role, and keeps it until a
    /// failure or a passed turn wakes it. So does one that goes on waiting after its turn.
    Contender,
    /// A contender that has come back from a wake, and so is likely to answer an offer.
    Returning(Patience),
    /// The value only.
    Observer,
}

/// How long an offer is held open for a contender.
///
/// An idle future misses one short offer and never returns. One that does return after a miss is
/// probably only slow to be scheduled, so it gets longer the next time. But it may be polled only now and
/// then, for reasons of its own, so in the end it loses its place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Patience {
    Short,
    Medium,
    Long,
    /// As long as `Long`, for the last time.
    Last,
}

impl Patience {
    /// How many polls of other callers the offer outlasts. A tokio runtime polls the future in
    /// `block_on` once for every 61 tasks, which even the shortest must allow for.
    pub(super) fn polls(self) -> u16 {
        match self {
            _ if sys::IS_MODEL => 1,
            Self::Short => 128,
            Self::Medium => 2_048,
            Self::Long | Self::Last => 32_768,
        }
    }

    /// `None` if the contender goes to the back of the line, as it does once it has missed `last_offer`.
    pub(super) fn after_miss(self, last_offer: Self) -> Option<Self> {
        match self {
            _ if self >= last_offer => None,
            Self::Short => Some(Self::Medium),
            Self::Medium => Some(Self::Long),
            Self::Long | Self::Last => Some(Self::Last),
        }
    }
}

impl Role {
    pub(super) fn after_wake(self) -> Self {
        match self {
            Self::Contender => Self::Returning(Patience::Short),
            Self::Returning(_) | Self::Observer => self,
        }
    }
}

/// What a contender does about an empty gate that is being kept for an older one.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "std"), allow(dead_code))]
pub(crate) enum OnOffer {
    /// A future makes way, and uses up one of the offer's polls.
    SpendPoll,
    /// A thread makes way, and watches the clock instead.
    Wait,
    /// A thread has made way for long enough.
    Ignore,
}

/// When a contender first had to wait. It keeps this unless it misses too many offers.
#[derive(Clone, Copy)]
pub(super) struct Ticket(Option<NonZeroU32>);

impl Ticket {
    /// For a caller that has not waited, and so counts as the newest.
    pub(super) const NONE: Self = Self(None);

    #[inline]
    pub(super) fn or_next(self) -> Self {
        match self.0 {
            Some(_) => self,
            None => Self(NonZeroU32::new(sys::next_ticket())),
        }
    }

    /// Numbers wrap around, so this is wrong for two tickets that are over two billion waits apart, or
    /// 32,768 on a 16-bit target. That only changes the order of their turns.
    #[inline]
    pub(super) fn is_older_than(self, other: Self) -> bool {
        match (self.0, other.0) {
            (Some(own), Some(other)) => (own.get().wrapping_sub(other.get()) as i32) < 0,
            (own, _) => own.is_some(),
        }
    }
}
