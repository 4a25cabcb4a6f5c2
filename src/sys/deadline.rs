//! The moment at which a timed wait gives up.

use core::time::Duration;
use std::time::Instant;

/// A point on the monotonic clock. It is fixed once per call, so that signals and early wakes
/// neither shorten nor stretch a timeout.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Deadline {
    Passed,
    At(Instant),
    /// Later than now, on a platform that has no clock to say when.
    Unknown,
    Never,
}

impl Deadline {
    pub(crate) fn after(timeout: Duration) -> Self {
        if timeout.is_zero() {
            Self::Passed
        } else if timeout == Duration::MAX {
            Self::Never
        } else if super::futex::HAS_CLOCK {
            let at = Instant::now().checked_add(timeout);
            at.map_or(Self::Never, Self::At)
        } else {
            Self::Unknown
        }
    }

    /// As `after`, for a check that can be left out where there is no clock.
    pub(crate) fn after_or_never(delay: Duration) -> Self {
        match Self::after(delay) {
            Self::Unknown => Self::Never,
            known => known,
        }
    }

    /// The time left, if it is known and finite.
    pub(crate) fn remaining(self) -> Option<Duration> {
        match self {
            Self::Passed => Some(Duration::ZERO),
            Self::At(at) => Some(at.saturating_duration_since(Instant::now())),
            Self::Unknown | Self::Never => None,
        }
    }

    pub(crate) fn has_passed(self) -> bool {
        self.remaining() == Some(Duration::ZERO)
    }
}
