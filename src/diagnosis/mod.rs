//! Turning waits that can never end into panics, and telling `tracing` about attempts.
//!
//! A [`Frame`] says which initializer a thread is running. Futures that are polled with its waker
//! record their waits there through a [`Watch`], and one of those enters a global graph when the poll
//! ends. The wait of a [`Blocked`] thread enters at once. A cycle in that graph is a suspicion. It
//! becomes an alarm once every future on it has been woken and has renewed its wait.
//!
//! Nothing here follows an address or calls the global allocator, except to raise an alarm. Before Rust
//! 1.93, std calls it for a thread-local on targets that lack native ones.

#![forbid(unsafe_code)]

mod site;
pub(crate) mod trace;

pub(crate) use site::Site;

#[cfg(feature = "std")]
mod blocked;
#[cfg(feature = "std")]
mod forest;
#[cfg(feature = "std")]
mod frame;
#[cfg(feature = "std")]
mod graph;
#[cfg(feature = "std")]
mod message;
#[cfg(feature = "std")]
mod stack;
#[cfg(feature = "std")]
mod table;
#[cfg(feature = "std")]
mod waits;
#[cfg(feature = "std")]
mod watch;

#[cfg(feature = "std")]
pub(crate) use {
    blocked::{Blocked, WaitsFor},
    frame::Frame,
    watch::Watch,
};

#[cfg(not(feature = "std"))]
mod without_std;
#[cfg(not(feature = "std"))]
pub(crate) use without_std::{Frame, Watch};

/// Why a call depends on its cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// It waits for somebody else's initializer.
    Waits,
    /// It has just polled a lazy's attempt, which others may poll too.
    #[cfg(feature = "std")]
    Drives,
    /// It runs its own initializer. Messages leave such calls out.
    Runs,
}

/// Whether the graph knows of an attempt or a call, and so must hear of its polls and of its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Watched {
    No,
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Yes,
}
