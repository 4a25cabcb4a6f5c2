//! Events for the `tracing` feature. Without it, all of this compiles to nothing.

use super::Site;

/// The level is not checked here first: with tracing's `log` feature, an event that no subscriber
/// wants may still go to a logger.
#[cfg(feature = "std")]
macro_rules! event {
    ($level:ident, $site:expr, $message:literal) => {{
        #[cfg(feature = "tracing")]
        contain(&|| {
            tracing::event!(
                target: "once_async",
                tracing::Level::$level,
                value_type = $site.value_type,
                call_site = %$site.location,
                $message
            )
        });
        let _ = $site;
    }};
}

/// Keeps a subscriber from changing what the cell does. It may use cells, which emit no events of
/// their own meanwhile, and its panic ends here, once the panic hook has reported it.
#[cfg(feature = "tracing")]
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
            if let Err(panic) = result {
                crate::sys::unwind::discard(panic);
            }
        }
    });
}

#[cfg(feature = "std")]
pub(crate) fn parked_long(site: Site) {
    event!(WARN, site, "thread has been parked for five seconds");
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Succeeded,
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Failed,
    Cancelled,
}

/// Reports an attempt's outcome when dropped, so also when it panics. Drop it after the claim: a
/// subscriber may use the cell.
#[derive(Default)]
pub(crate) struct Report {
    /// `None` if there is no attempt to report.
    #[cfg(feature = "tracing")]
    attempt: Option<(Site, Outcome)>,
}

#[cfg_attr(not(feature = "tracing"), allow(unused_variables))]
impl Report {
    /// Reports the start of an attempt, which fails unless [`Self::set`] says otherwise.
    #[inline]
    pub(crate) fn start(&mut self, site: impl FnOnce() -> Site) {
        self.resume(site);
        #[cfg(feature = "tracing")]
        if let Some((site, _)) = self.attempt {
            event!(DEBUG, site, "attempt started");
        }
    }

    /// As `start`, for an attempt whose start has been reported.
    #[inline]
    pub(crate) fn resume(&mut self, site: impl FnOnce() -> Site) {
        #[cfg(feature = "tracing")]
        {
            self.attempt = Some((site(), Outcome::Failed));
        }
    }

    #[inline]
    pub(crate) fn set(&mut self, outcome: Outcome) {
        #[cfg(feature = "tracing")]
        if let Some((_, current)) = &mut self.attempt {
            *current = outcome;
        }
    }
}

#[cfg(feature = "tracing")]
impl Drop for Report {
    fn drop(&mut self) {
        match self.attempt {
            None => {}
            Some((site, Outcome::Succeeded)) => event!(DEBUG, site, "attempt succeeded"),
            Some((site, Outcome::Failed)) => event!(DEBUG, site, "attempt failed"),
            Some((site, Outcome::Cancelled)) => event!(DEBUG, site, "attempt cancelled"),
        }
    }
}
