//! The platform and the loom shim.
//!
//! Every atomic, cell, lock and sleep in the crate comes from here, from `native` in a real build and from
//! `model` under loom. A model otherwise differs only in a few small constants, and in having no tokio.
//! Both provide:
//!
//! - `AtomicPtr`, `AtomicU16`, `AtomicWaker`, and an `UnsafeCell` with closure access;
//! - `next_ticket`, a count that only says which of two calls came first;
//! - `Backoff`, to wait for a lock holder to overwrite a word;
//! - `Uninterrupted`, to keep interrupt handlers out while a lock is held;
//! - with `std`, a `Mutex` that is never poisoned, a `Deadline`, `Arc`, `LocalKey` and `futex`;
//! - with `map`, such an `RwLock`.
//!
//! `futex::wait(word, expected, deadline)` sleeps if the word still holds `expected`. It may compare
//! only the low 32 bits, may return early, and returns `false` only once the deadline has passed.
//! `futex::wake_all(word)` ends every such sleep. Neither orders memory.

#[cfg(all(loom, feature = "loom"))]
mod model;
#[cfg(all(loom, feature = "loom"))]
pub(crate) use model::*;

#[cfg(not(all(loom, feature = "loom")))]
mod native;
#[cfg(not(all(loom, feature = "loom")))]
pub(crate) use native::*;

#[cfg(feature = "std")]
mod deadline;
#[cfg(feature = "std")]
pub(crate) use deadline::Deadline;

#[cfg(feature = "std")]
mod depth;
#[cfg(feature = "std")]
pub(crate) use depth::Inside;

#[cfg(feature = "std")]
mod heap;
#[cfg(feature = "std")]
pub(crate) use heap::SystemVec;

#[cfg(feature = "map")]
mod prefetch;
#[cfg(feature = "map")]
pub(crate) use prefetch::prefetch;

#[cfg_attr(
    all(
        feature = "tokio",
        not(target_family = "wasm"),
        not(all(loom, feature = "loom"))
    ),
    path = "runtime/tokio.rs"
)]
pub(crate) mod runtime;

pub(crate) mod unwind;

/// Whether this is a loom build, where batches and counts are small so that models can reach their ends.
pub(crate) const IS_MODEL: bool = cfg!(all(loom, feature = "loom"));

/// Assigns without dropping the old value. Loom must see the drop, to check it for races.
pub(crate) fn overwrite<T>(place: &mut T, value: T) {
    let old = core::mem::replace(place, value);
    if !IS_MODEL {
        core::mem::forget(old);
    }
}

/// Who is polling or dropping a future that an attempt owns.
#[cfg(feature = "std")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallerKind {
    /// Returns to its executor afterwards.
    Task,
    /// Blocks until the attempt is over.
    Thread,
}

/// What is left of the work that tokio allows a task in one poll. Once that is spent, tokio's timers,
/// sockets and channels are pending, and wake the task again.
#[cfg(feature = "std")]
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(dead_code, reason = "a build either knows the budget or does not")]
pub(crate) enum Budget {
    Left,
    Spent,
    /// Only the `tokio` feature can tell.
    Unknown,
}
