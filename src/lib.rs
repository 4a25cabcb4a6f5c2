//! One-time initialization that async tasks and blocking threads share.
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
//! A cell is one word beside its value. Threads park on that word, and futures link themselves into
//! a chain that it heads, so waiting allocates nothing. Reading an initialized cell is one load. No
//! runtime is needed.
//!
//! # Which type
//!
//! | Type | The initializer is | If its caller is cancelled | An error goes to |
//! |---|---|---|---|
//! | [`OnceAsync`] | given at each call, and may borrow | another caller starts its own | that caller |
//! | [`Once`] | the same, with no value | another caller starts its own | that caller |
//! | [`LazyAsync`] | given once, when it is made | other callers carry it on | |
//! | [`TryLazyAsync`] | the same, and may fail | other callers carry it on | everyone waiting |
//! | [`OnceMap`] | given at each call, for one key | another caller starts its own | everyone waiting |
//! | [`SingleFlight`] | the same, and no value is kept | another caller starts its own | |
//!
//! No type is poisoned: after an error or a panic, the next caller tries again. Coming from tokio's
//! `OnceCell`, change the import to [`compat::OnceCell`].
//!
//! The [recipes](guide::recipes) cover struct fields, `anyhow`, tower, timeouts and tests, and the
//! [recipes for keys](guide::maps) tokens and times to live.
//!
//! # Deadlocks
//!
//! A wait that would never end panics with a `String` that names the value's type and the call's file
//! and line. The cell stays usable.
//!
//! | The message says | when |
//! |---|---|
//! | `recursive` | an initializer waits for its own cell, directly or through others that it runs |
//! | `cycle` | initializers wait for each other in a cycle |
//! | `deadlock` | a blocking call blocks the task or thread that its initializer is suspended on (feature `tokio`) |
//!
//! A timeout around an async wait cannot be seen, so wrap such a wait in [`future::undiagnosed`]. Waits
//! through a channel, a join or a sub-executor are not seen either, and nor is a cycle through a future
//! that nobody polls. The [deadlock page](guide::deadlocks) has the details.
//!
//! # Features
//!
//! | Feature | Gives |
//! |---|---|
//! | `std` (default) | the blocking methods, the lazy types, and deadlock messages |
//! | `tokio` | blocking calls inside a runtime, [within limits](guide::deadlocks#blocking-calls-on-tokio), and lazies that a plain thread can finish |
//! | `map` | [`OnceMap`] and [`SingleFlight`] |
//! | `tracing` | a debug event at the start and end of each attempt, and a warning when a thread has been parked for five seconds |
//! | `loom` | with `--cfg loom`, cells that work in your own `loom::model`, and whose `new` is not `const` |
//! | `portable-atomic` | builds for processors without compare-and-swap, such as thumbv6m and riscv32imc |
//! | `critical-section` | without `std`, cells that an interrupt handler may share |
//!
//! `tokio` needs tokio 1.51 or later.
//!
//! Without `std` the crate is `no_std` and needs no allocator. A second panic among one broadcast's
//! wakers then aborts, and wakers that fail or drop their futures inline use stack for each such future.
//!
//! Its short internal lock spins, so an interrupt handler that shares a cell can hang unless
//! `critical-section` is on. The lock is then held inside a critical section, for at most 32 waiters at
//! a time, and never while a waker or an initializer runs. With `std` that feature does nothing, and no
//! interrupt or signal handler may wait for or initialize a cell.
//!
//! The program, not this crate, chooses how those two are implemented. On a single Cortex-M0:
//!
//! ```toml
//! once-async = { version = "0.1", default-features = false, features = ["critical-section", "portable-atomic"] }
//! cortex-m = { version = "0.7", features = ["critical-section-single-core"] }
//! portable-atomic = { version = "1", default-features = false, features = ["critical-section"] }
//! ```
//!
//! On WebAssembly without threads, a blocking call that would have to wait panics. With threads it
//! waits, except on a browser's main thread, where it traps; the async methods never sleep, and work
//! there too. `wasm32-unknown-unknown` has no clock, so a timeout there starts again whenever its thread
//! is woken, as by a failed attempt. It can end late, but never early.
//!
//! # Wakers
//!
//! No waker and no destructor runs under the internal lock, so a waker may use the cell, or poll or
//! drop its future. It must not block until another of that cell's futures is woken, which may have to
//! wait for it to return. With the `tokio` feature, a waker that tokio runs must not call a blocking
//! method at all, as that [can stop the runtime](guide::deadlocks#blocking-calls-on-tokio).
//!
//! If wakers panic, all the others are still woken. The first panic then goes to the caller that was
//! waking them, unless that thread is already unwinding.

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(not(feature = "map"), allow(rustdoc::broken_intra_doc_links))]

#[cfg(any(feature = "std", all(loom, feature = "loom")))]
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
    /// [deadlocks]: crate::guide::deadlocks#what-is-not-detected
    ///
    #[cfg(any(not(doctest), feature = "std"))]
    #[doc = include_str!("../docs/recipes.md")]
    pub mod recipes {}

    /// Recipes for `OnceMap`.
    ///
    #[cfg(any(not(doctest), feature = "map"))]
    #[doc = include_str!("../docs/maps.md")]
    pub mod maps {}

    /// Each alarm and its fix, what is not detected, blocking on tokio, and events.
    ///
    #[doc = include_str!("../docs/deadlocks.md")]
    pub mod deadlocks {}
}
