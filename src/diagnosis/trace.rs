//! Events for the `tracing` feature. Without it, all of this compiles to nothing.

use crate::site::Site;

macro_rules! event {
    ($level:ident, $site:expr, $message:literal) => {{
        #[cfg(feature = "tracing")]
        tracing::$level!(
            target: "once_async",
            value_type = $site.value_type,
            call_site = %$site.location,
            $message
        );
        let _ = $site;
    }};
}

#[inline]
pub(crate) fn started(site: Site) {
    event!(debug, site, "attempt started");
}

#[cfg(feature = "std")]
pub(crate) fn parked_long(site: Site) {
    event!(warn, site, "thread has been parked for five seconds");
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// The attempt goes on.
    Suspended,
    Succeeded,
    Failed,
    Cancelled,
}

/// Reports an attempt's outcome when dropped, so also when it panics. Drop it after the claim: a
/// subscriber may use the cell.
pub(crate) struct Report {
    site: Site,
    outcome: Outcome,
}

impl Report {
    #[inline]
    pub(crate) fn new(site: Site, outcome: Outcome) -> Self {
        Self { site, outcome }
    }

    #[inline]
    pub(crate) fn set(&mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for Report {
    #[inline]
    fn drop(&mut self) {
        match self.outcome {
            Outcome::Suspended => {}
            Outcome::Succeeded => event!(debug, self.site, "attempt succeeded"),
            Outcome::Failed => event!(debug, self.site, "attempt failed"),
            Outcome::Cancelled => event!(debug, self.site, "attempt cancelled"),
        }
    }
}
