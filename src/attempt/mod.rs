//! An attempt on the heap, which any number of callers join. Lazies and maps are built on it.
//!
//! A [`SharedAttempt`] has a gate, and may own a future. Each caller, task or thread, waits at that gate
//! through a [`Joined`], which tells it of the next [`Event`].
//!
//! | The gate is | with an owned future | without one |
//! |---|---|---|
//! | empty | the future needs a poll | the next caller may start something |
//! | claimed | it is being polled, or is asleep and its signal has the claim | a caller is running its own initializer |
//!
//! The gate outlasts failures, so that callers keep their places in line. It is done once the attempt
//! has succeeded.

#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "map"), allow(dead_code))]

mod blocking;
mod joined;
pub(crate) mod owned;
mod pass;
mod shared;
mod signal;

pub(crate) use joined::{Event, Joined};
pub(crate) use shared::SharedAttempt;
