//! Stands in for WASI's C library, which Debian has only without threads. `host.mjs` provides the
//! few functions that are called, but a thread-local cannot be imported.

#![no_std]
#![feature(thread_local)]

#[thread_local]
#[unsafe(export_name = "errno")]
static mut ERRNO: i32 = 0;
