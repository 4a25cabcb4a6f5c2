//! Waits that can never end panic with a message, and no others do.

#![cfg(all(feature = "std", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri)))]
mod coroutines;
mod cycles;
#[cfg(feature = "map")]
mod keys;
mod no_alarm;
#[cfg(feature = "tokio")]
mod on_tokio;
mod recursion;
#[cfg(feature = "map")]
mod refresh_and_drain;
mod replaced_waits;
#[cfg(feature = "map")]
mod resumable_cycles;
mod undiagnosed;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use common::Task;

const GRACE: Duration = Duration::from_secs(2);

/// Lets the two seconds pass that a blocked thread gives futures to answer. Only time can show that
/// no alarm comes.
fn outlast_the_grace() {
    once_async::Once::new().wait_blocking_timeout(GRACE + Duration::from_millis(500));
}

/// Polls whichever of the two is woken, for as long as one is.
fn poll_woken<A: Future, B: Future>(first: &mut Task<A>, second: &mut Task<B>) {
    for _ in 0..10 {
        match (first.is_woken(), second.is_woken()) {
            (true, _) => assert!(first.poll().is_pending()),
            (_, true) => assert!(second.poll().is_pending()),
            _ => return,
        }
    }
    panic!("the tasks are woken for ever");
}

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
