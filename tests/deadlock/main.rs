//! Waits that can never end panic with a message, and no others do.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

mod cycles;
mod no_alarm;
#[cfg(feature = "tokio")]
mod on_tokio;
mod recursion;

use std::panic::{AssertUnwindSafe, catch_unwind};

/// The message of the panic that `call` must raise, checked to be of this kind and no other.
#[track_caller]
fn alarm<R>(kind: &str, call: impl FnOnce() -> R) -> String {
    let payload = catch_unwind(AssertUnwindSafe(call))
        .err()
        .expect("an alarm");
    is_alarm(kind, payload)
}

#[track_caller]
fn is_alarm(kind: &str, payload: Box<dyn std::any::Any + Send>) -> String {
    let message = *payload.downcast::<String>().expect("a `String` payload");
    // The call's own path is in there too.
    let words = message
        .replace("tests/deadlock/cycles", "")
        .replace("tests/deadlock", "");
    for other in ["recursive", "cycle", "deadlock"] {
        assert_eq!(words.contains(other), other == kind, "{message}");
    }
    message
}
