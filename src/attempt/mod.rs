//! What the callers of a lazy or of a key share.
//!
//! Those callers are the [`Member`]s of one [`Group`], which lasts through any number of attempts. It has
//! two parts, with one job each:
//!
//! - Its **gate** decides who *starts* an attempt. That caller either runs its own initializer, as on a
//!   cell, or gives the claim to an [`OwnedFuture`], which keeps it until it is dropped.
//! - Its **lock** decides who *polls* an owned future. It guards that future's state, and a waker for
//!   each member that waits.
//!
//! A member leaves its waker under the lock before it tries to claim the gate, and a claim ends before those
//! wakers are taken. So a member that finds the gate claimed is in time for the wakes that follow.

#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "map"), allow(dead_code))]

mod blocking;
mod budget;
mod group;
mod line;
mod member;
mod onlooker;
mod owned;
mod pass;
mod sleepers;
mod state;
mod wakes;

pub(crate) use group::{Group, GroupClaim};
pub(crate) use member::{Member, Part};
pub(crate) use owned::{BoxFuture, OwnedFuture};
#[cfg(feature = "map")]
pub(crate) use {
    blocking::POLL_INTERVAL,
    group::SharedError,
    line::{Event, OwnTurn},
};
