//! `OnceMap` and `SingleFlight`.

#![cfg(all(feature = "map", not(loom)))]

#[path = "../common/allocator.rs"]
mod allocator;
#[path = "../common/mod.rs"]
mod common;

mod foreign_code;
mod hashing;
mod loading;
mod memory;
mod removal;
mod resumable;
mod unshared;

type Map<V = u8> = once_async::OnceMap<String, V>;
