//! Runs initializers on a gate: the safe code that the public methods and futures share.

#[cfg(feature = "std")]
pub(crate) mod blocking;
#[cfg(feature = "std")]
pub(crate) mod lazy;
#[cfg(feature = "std")]
mod parker;
mod polled;

pub(crate) use polled::{Contender, Observer};

#[inline]
pub(crate) fn infallible<T>(result: Result<T, core::convert::Infallible>) -> T {
    let Ok(value) = result;
    value
}

#[cold]
fn polled_after_completion() -> ! {
    panic!("once-async: a future was polled after it had completed or panicked")
}
