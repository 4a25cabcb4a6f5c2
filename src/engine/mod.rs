//! Running one caller's initializer on a gate, polled or blocking. The public types share this.

use core::convert::Infallible;

#[cfg(feature = "std")]
pub(crate) mod blocking;
mod caller;
mod declare;
mod initializer;
#[cfg(feature = "std")]
pub(crate) mod parker;
mod polled;
pub(crate) mod shared_poll;
mod step;
mod unfinished;
mod untyped;

pub(crate) use declare::future;
pub(crate) use initializer::Initializer;
pub(crate) use polled::CellCall;
#[cfg(feature = "map")]
pub(crate) use step::Step;
pub(crate) use unfinished::{DropIfUnfinished, Finish};
#[cfg(feature = "std")]
pub(crate) use {caller::Caller, initializer::ClearOnDrop};

pub(crate) fn infallible<T>(result: Result<T, Infallible>) -> T {
    let Ok(value) = result;
    value
}

#[cfg(feature = "std")]
pub(crate) fn infallible_shared<T>(result: Result<T, std::sync::Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

#[cold]
pub(crate) fn polled_after_completion() -> ! {
    panic!("once-async: a future was polled after it had completed or panicked")
}
