//! What the callers of a lazy or of a key share.
//!
//! Those callers are the [`Member`]s of one group, which lasts through any number of attempts. It has
//! two parts, with one job each:
//!
//! - Its **gate** decides who *starts* an attempt. That caller either runs its own initializer, as on a
//!   cell, or gives the claim to an [`OwnedFuture`], which keeps it until it is dropped.
//! - Its **lock** decides who *polls* an owned future. It guards that future's state, and a waker for
//!   each member that waits.
//!
//! A member registers its waker under the lock before it tries to claim the gate, and a claim ends before
//! those wakers are taken. So a member that finds the gate claimed is in time for the wakes that follow.

#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "map"), allow(dead_code))]

// From the top. Each uses only those below it.

#[cfg(feature = "map")]
mod contender;

mod blocking;
mod member;
#[cfg(feature = "map")]
mod own_step;

mod owned;

mod group;
mod round;

mod state;

mod registrations;

mod wakers;

pub(crate) use blocking::Blocker;
pub(crate) use group::Group;
pub(crate) use member::{Found, Member};
pub(crate) use owned::{BoxFuture, GroupClaim, GroupRef, OwnedFuture};
pub(crate) use registrations::WokenBy;
#[cfg(feature = "map")]
pub(crate) use {
    blocking::{MustMakeWay, POLL_INTERVAL},
    contender::{Contender, Event},
    group::Failure,
    own_step::OwnStep,
};
