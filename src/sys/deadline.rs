//! The moment at which a timed wait gives up.

use core::time::Duration;
use std::time::Instant;

/// A point on the monotonic clock. It is fixed once per call, so that signals and early wakes
/// neither shorten nor stretch a timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Deadline {
    Passed,
    At(Instant),
    /// After one unbroken sleep of this length, on a platform that has no clock to add sleeps up.
    AfterSleep(Duration),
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
            Self::AfterSleep(timeout)
        }
    }

    /// As `after`, for a check that can be left out where there is no clock.
    pub(crate) fn after_or_never(delay: Duration) -> Self {
        match Self::after(delay) {
            Self::AfterSleep(_) => Self::Never,
            known => known,
        }
    }

    /// How long to sleep, unless that is for ever.
    pub(crate) fn remaining(self) -> Option<Duration> {
        match self {
            Self::Passed => Some(Duration::ZERO),
            Self::At(at) => Some(at.saturating_duration_since(Instant::now())),
            Self::AfterSleep(timeout) => Some(timeout),
            Self::Never => None,
        }
    }

    pub(crate) fn has_passed(self) -> bool {
        self.remaining() == Some(Duration::ZERO)
    }
}
