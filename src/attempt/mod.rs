//! An attempt on the heap, which any number of callers join. Lazies and maps are built on it.
//!
//! A [`SharedAttempt`] has a gate, and may own a future. Each caller waits at that gate through a
//! [`Joined`], which tells it of the next [`Event`].
//!
//! | The gate is | with an owned future | without one |
//! |---|---|---|
//! | empty | the future needs a poll | the next caller may start something |
//! | claimed | it is being polled, or is asleep and its signal has the claim | a caller is running its own initializer |
//!
//! The gate outlasts failures, so that callers keep their places in line. It is done once the attempt
//! has succeeded.

#![forbid(unsafe_code)]

mod blocking;
mod joined;
mod owned;
mod pass;
mod shared;
mod signal;

pub(crate) use blocking::block_on;
pub(crate) use joined::{Event, Joined};
pub(crate) use owned::BoxFuture;
pub(crate) use shared::{Busy, SharedAttempt};
#[cfg(feature = "map")]
pub(crate) use signal::Claim;
