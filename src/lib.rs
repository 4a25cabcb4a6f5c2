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
//! | [`LazyAsync`] | given once, to `new` | other callers carry it on | |
//! | [`TryLazyAsync`] | the same, and may fail | other callers carry it on | everyone waiting |
//!
//! No type is ever poisoned: after an error or a panic, the next caller tries again. `docs/recipes.md`
//! has patterns for timeouts, tests, maps and more.
//!
//! # Deadlocks
//!
//! A wait that can never end panics with a `String` that names the value's type and the call's file
//! and line. The cell stays usable.
//!
//! | The message says | when |
//! |---|---|
//! | `recursive` | an initializer waits for its own cell, directly or through others |
//! | `cycle` | initializers on different threads or tasks wait for each other in a ring |
//! | `deadlock` | a blocking call blocks the task or thread that its initializer is suspended on (feature `tokio`) |
//!
//! Waits through a channel, a join or a sub-executor are not seen. `docs/deadlocks.md` has the details.
//!
//! # Features
//!
//! | Feature | Gives |
//! |---|---|
//! | `std` (default) | the blocking methods, the lazy types, and deadlock messages |
//! | `tokio` | blocking calls that hand a worker's other tasks on before they park, and lazies that a plain thread can finish |
//! | `tracing` | a debug event at the start and end of each attempt, and a warning when a thread has been parked for five seconds |
//! | `loom` | with `--cfg loom`, cells that work in your own `loom::model`, and whose `new` is not `const` |
//!
//! Without `std` the crate is `no_std` and needs no allocator. Its short internal lock then spins, so
//! a cell must not be shared with an interrupt handler. A second panic among one broadcast's wakers
//! aborts, and wakers that fail or drop their futures inline use stack for each such future.
//!
//! On WebAssembly without threads, a blocking call that would have to wait panics.
//!
//! # Wakers
//!
//! No waker and no destructor runs under the internal lock, so a waker may use the cell, or poll or
//! drop its future. If wakers panic, all the others are still woken. The first panic then goes to the
//! caller that was waking them, unless that thread is already unwinding.

#![no_std]
#![cfg_attr(not(feature = "std"), allow(rustdoc::broken_intra_doc_links))]

#[cfg(any(feature = "std", all(loom, feature = "loom")))]
extern crate std;

// The layers, from the top. Each uses only those below it.

pub mod compat;
pub mod future;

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

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../docs/recipes.md")]
struct Recipes;
