//! Events for the `tracing` feature. Without it, all of this compiles to nothing.

use crate::site::Site;

macro_rules! event {
    ($level:ident, $site:expr, $message:literal) => {{
        #[cfg(feature = "tracing")]
        if tracing::Level::$level <= tracing::level_filters::LevelFilter::current() {
            contain(&|| {
                tracing::event!(
                    target: "once_async",
                    tracing::Level::$level,
                    value_type = $site.value_type,
                    call_site = %$site.location,
                    $message
                )
            });
        }
        let _ = $site;
    }};
}

/// Keeps a subscriber from changing what the cell does. It may use cells, which emit no events of
/// their own meanwhile, and its panic ends here, once the panic hook has reported it.
#[cfg(feature = "tracing")]
#[cold]
fn contain(emit: &dyn Fn()) {
    use core::cell::Cell;
    use std::panic::{AssertUnwindSafe, catch_unwind};

    crate::sys::per_thread! {
        static EMITTING: Cell<bool> = Cell::new(false);
    }
    let _ = EMITTING.try_with(|emitting| {
        if !emitting.replace(true) {
            let result = catch_unwind(AssertUnwindSafe(emit));
            emitting.set(false);
            result.unwrap_or_else(crate::sys::unwind::discard);
        }
    });
}

#[inline]
pub(crate) fn started(site: Site) {
    event!(DEBUG, site, "attempt started");
}

#[cfg(feature = "std")]
pub(crate) fn parked_long(site: Site) {
    event!(WARN, site, "thread has been parked for five seconds");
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
            Outcome::Succeeded => event!(DEBUG, self.site, "attempt succeeded"),
            Outcome::Failed => event!(DEBUG, self.site, "attempt failed"),
            Outcome::Cancelled => event!(DEBUG, self.site, "attempt cancelled"),
        }
    }
}
