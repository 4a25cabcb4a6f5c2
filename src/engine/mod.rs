//! Running one caller's initializer on a gate, polled or blocking. The public types share this.

#[cfg(feature = "std")]
pub(crate) mod blocking;
mod caller;
mod declare;
mod initializer;
#[cfg(feature = "std")]
pub(crate) mod parker;
mod polled;

pub(crate) use declare::future;
pub(crate) use initializer::Initializer;
pub(crate) use polled::{Contender, Observer};
#[cfg(feature = "std")]
pub(crate) use {caller::Caller, initializer::ClearOnDrop};

#[inline]
pub(crate) fn infallible<T>(result: Result<T, core::convert::Infallible>) -> T {
    let Ok(value) = result;
    value
}

#[cold]
pub(crate) fn polled_after_completion() -> ! {
    panic!("once-async: a future was polled after it had completed or panicked")
}
