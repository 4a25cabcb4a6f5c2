//! `OnceMap` and `SingleFlight`.

#![cfg(all(feature = "map", not(loom)))]

#[path = "../common/allocator.rs"]
mod allocator;
#[path = "../common/mod.rs"]
mod common;

mod blocked_threads;
mod drain;
mod drain_after_failure;
mod earlier_waiters;
mod foreign_code;
mod hashing;
mod listing;
mod loading;
mod making_way;
mod memory;
mod overlapping_removals;
mod refresh;
mod removal;
mod resumable;
mod shared_errors;
mod timeouts;
mod unshared;
mod unshared_refresh;
mod waker_drops;

type Map<V = u8> = once_async::OnceMap<String, V>;
