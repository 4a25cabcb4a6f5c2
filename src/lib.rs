//! Makes a value once, however many async tasks and threads ask for it at the same time: a
//! configuration, a connection pool, an access token, or one value for each key.
//!
//! One caller runs the initializer, and the others wait for its value. That run is an *attempt*. If it
//! returns an error, panics or is cancelled, the next caller tries again: a cell is never poisoned.
//! Cells work on [any executor](guide::platforms#executors), and threads need none.
//!
//! ```
//! use once_async::OnceAsync;
//!
//! static CONFIG: OnceAsync<String> = OnceAsync::new();
//!
//! # #[cfg(not(feature = "std"))] fn main() {}
//! # #[cfg(feature = "std")]
//! #[tokio::main]
//! async fn main() {
//!     let thread = std::thread::spawn(|| CONFIG.wait_blocking());
//!     let config = CONFIG.get_or_init(async { "port = 80".to_owned() }).await;
//!     assert_eq!(thread.join().unwrap(), config);
//! }
//! ```
//!
//! # Which type
//!
//! | You want | Use | If the caller that started the work is cancelled | An error goes to |
//! |---|---|---|---|
//! | one value, from an initializer that each caller brings and that may borrow | [`OnceAsync`] | another caller starts its own | that caller |
//! | setup that runs once, with no value | [`Once`] | another caller starts its own | that caller |
//! | one value, from an initializer that is given up front | [`LazyAsync`], or [`TryLazyAsync`] if it can fail | the next caller carries it on | everyone waiting |
//! | a value for each key | [`OnceMap`] | another caller starts its own, or with a [`_resumable` method](OnceMap#attempts) carries it on | everyone waiting, or with an `_unshared` method only that caller |
//! | to share work for a key while it runs, and keep nothing | [`SingleFlight`] | another caller starts its own, or with `run_resumable` carries it on | everyone waiting, if the value is a `Result` |
//! | tokio's `OnceCell`, by changing one import | [`compat::OnceCell`] | another caller starts its own | that caller |
//!
//! Threads call the methods whose names have `_blocking` in them, on the same cells as tasks.
//!
//! # The manual
//!
//! | Page | Has |
//! |---|---|
//! | [Recipes](guide::recipes) | struct fields, `anyhow`, tower, timeouts, shutdown, tests and processes |
//! | [Recipes for keys](guide::maps) | refreshing a token, a time to live, backing off, shutdown |
//! | [Limits](guide::limits) | what can go wrong or be slow, and what to do about it |
//! | [Deadlocks](guide::deadlocks) | each message and its fix, what is not detected, and blocking calls on tokio |
//! | [Platforms and executors](guide::platforms) | embassy, interrupts, WebAssembly, loom, allocation and hand-written wakers |
//! | [Moving from other crates](guide::moving) | each method's counterpart, for std, tokio, moka and others |
//!
//! # Deadlocks
//!
//! When an initializer awaits its own cell, or several await each other's, one call panics instead of
//! hanging. The message names the value's type and the call's file and line, and no cell is poisoned.
//!
//! | The message says | when |
//! |---|---|
//! | `recursive` | an initializer waits for its own cell, directly or through others that it runs |
//! | `cycle` | two or more initializers wait for each other |
//! | `deadlock` | a blocking call stops the very task or thread that has to finish the initializer (feature `tokio`) |
//!
//! The panic comes even if a timeout around the wait would have ended it, unless the wait is wrapped in
//! [`future::undiagnosed`]. Detection ends at a spawn, a channel, a lock, `FuturesUnordered` or
//! `buffer_unordered`, so [a cycle through those hangs](guide::deadlocks#hangs-that-get-no-alarm).
//!
//! # Features
//!
//! | Feature | Gives |
//! |---|---|
//! | `std` (default) | the blocking methods, the lazy types, and deadlock messages |
//! | `tokio` | blocking calls inside a runtime, [within limits](guide::deadlocks#blocking-calls-on-tokio). A plain thread can [borrow an earlier caller's runtime](guide::deadlocks#a-lazys-attempt-and-its-runtime) to finish a lazy or a resumable load. Most async calls that return an error [use the task's cooperative budget](guide::limits#failures-and-tokios-budget), so that a retry loop yields. Needs tokio 1.51 or later |
//! | `map` | [`OnceMap`] and [`SingleFlight`] |
//! | `tracing` | a debug event at the start and end of each attempt, and a warning when a thread has waited for five seconds |
//! | `loom` | with `--cfg loom`, cells that [work in your own `loom::model`](guide::platforms#loom), but not in a `static` |
//! | `portable-atomic` | builds for processors without compare-and-swap, such as thumbv6m and riscv32imc |
//! | `critical-section` | without `std`, cells that [an interrupt handler may share](guide::platforms#interrupts-and-signal-handlers) |
//!
//! Without `std` the crate is `no_std`, needs no allocator, and has the async methods of `OnceAsync` and
//! `Once`. Your program chooses how atomics and critical sections are implemented. On a single Cortex-M0:
//!
//! ```toml
//! once-async = { path = "../once-async", default-features = false, features = ["critical-section", "portable-atomic"] }
//! cortex-m = { version = "0.7", features = ["critical-section-single-core"] }
//! portable-atomic = { version = "1", default-features = false, features = ["critical-section"] }
//! ```
//!
//! # Cost
//!
//! An `OnceAsync<T>` is one pointer-sized word beside its `T`, and reading it once it is initialized is
//! one atomic load. Waiting threads sleep on that word, and waiting futures are kept in a list that runs
//! through the futures themselves, so an ordinary wait for a cell allocates nothing. Lazies and maps
//! [do allocate](guide::platforms#allocation).

#![cfg_attr(not(feature = "std"), no_std)]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(not(feature = "map"), allow(rustdoc::broken_intra_doc_links))]

#[cfg(all(loom, feature = "loom", not(feature = "std")))]
extern crate std;

// The layers, from the top. Each uses only those below it.

pub mod compat;
pub mod future;

#[cfg(feature = "std")]
mod attempt;
mod cell;
#[cfg(feature = "std")]
mod lazy;
#[cfg(feature = "map")]
mod map;
mod once;

mod engine;

mod diagnosis;

mod gate;

mod sys;

pub use cell::{OnceAsync, SetError};
#[cfg(feature = "std")]
pub use lazy::{BoxedInit, LazyAsync, TryLazyAsync};
#[cfg(feature = "map")]
pub use map::{OnceMap, SingleFlight};
pub use once::Once;

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../README.md")]
struct Readme;

/// The manual's pages. This module exists only in the documentation.
#[cfg(doc)]
pub mod guide {
    // Each page is left out of the doctests unless its snippets can be built. The link definitions
    // take the place of those in the files, which name other files.

    /// Recipes for cells and lazies.
    ///
    /// [maps]: crate::guide::maps
    /// [drain]: crate::guide::maps#shut-a-map-down
    /// [load-context]: crate::guide::maps#give-a-load-its-own-span-and-task-locals
    /// [deadlocks]: crate::guide::deadlocks#hangs-that-get-no-alarm
    /// [crowd]: crate::guide::limits#lazies-and-resumable-loads
    /// [no-caller]: crate::guide::limits#callers-give-up
    ///
    #[cfg(any(not(doctest), feature = "std"))]
    #[doc = include_str!("../docs/recipes.md")]
    pub mod recipes {}

    /// Recipes for `OnceMap`.
    ///
    /// [deadlocks]: crate::guide::deadlocks#hangs-that-get-no-alarm
    /// [runtime]: crate::guide::deadlocks#a-lazys-attempt-and-its-runtime
    /// [seal]: crate::guide::recipes#shut-a-cell-down
    /// [limits]: crate::guide::limits#a-map-only-grows
    /// [last-caller]: crate::guide::limits#callers-give-up
    ///
    #[cfg(any(not(doctest), feature = "map"))]
    #[doc = include_str!("../docs/maps.md")]
    pub mod maps {}

    /// What can go wrong or be slow, and what to do about it.
    ///
    /// [deadlocks]: crate::guide::deadlocks
    /// [platforms]: crate::guide::platforms
    /// [no-alarm]: crate::guide::deadlocks#hangs-that-get-no-alarm
    /// [false-alarm]: crate::guide::deadlocks#alarms-in-programs-that-would-have-finished
    /// [resumable-cycle]: crate::guide::deadlocks#a-cycle-of-resumable-loads
    /// [runtime]: crate::guide::deadlocks#a-lazys-attempt-and-its-runtime
    /// [timeout-inside]: crate::guide::recipes#put-the-timeout-inside-the-initializer
    /// [abort]: crate::guide::recipes#when-to-call-abort_attempt
    /// [context]: crate::guide::recipes#give-a-lazy-its-own-span-and-task-locals
    /// [spawn-inside]: crate::guide::recipes#spawn-inside-a-lazy
    /// [must-finish]: crate::guide::maps#work-that-must-finish
    ///
    #[doc = include_str!("../docs/limits.md")]
    pub mod limits {}

    /// Each deadlock message and its fix, what is not detected, blocking on tokio, and events.
    ///
    #[doc = include_str!("../docs/deadlocks.md")]
    pub mod deadlocks {}

    /// Where the crate has run, what it needs of an executor, loom, and when it allocates.
    ///
    /// [blocking]: crate::guide::deadlocks#blocking-calls-on-tokio
    /// [paused]: crate::guide::recipes#a-blocking-waiter-under-a-paused-clock
    ///
    #[doc = include_str!("../docs/platforms.md")]
    pub mod platforms {}

    /// What takes the place of each method of std's cells, tokio's, moka's and others.
    ///
    /// [turns]: crate::guide::limits#after-a-failed-attempt
    /// [budget]: crate::guide::limits#failures-and-tokios-budget
    /// [not-send]: crate::guide::recipes#an-initializer-that-is-not-send
    /// [refresh]: crate::guide::maps
    /// [grows]: crate::guide::limits#a-map-only-grows
    /// [false-alarm]: crate::guide::deadlocks#alarms-in-programs-that-would-have-finished
    /// [time-to-live]: crate::guide::maps#a-time-to-live
    /// [supplied]: crate::guide::maps#wait-for-a-value-that-someone-else-supplies
    ///
    #[doc = include_str!("../docs/moving.md")]
    pub mod moving {}
}
