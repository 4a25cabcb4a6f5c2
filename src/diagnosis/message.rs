//! The panics. Each message names its own kind and no other, so that programs can match on it.

use std::format;
use std::string::String;

use super::waits::Call;
use super::{Frame, Link, Site};
use crate::sys::SystemVec;

const IF_IT_TIMES_OUT: &str =
    "If a timeout or `select!` ends an async wait, wrap it in `once_async::future::undiagnosed`.";

pub(super) enum Alarm {
    Recursive(Site),
    /// Each call is made in the initializer that the one before it waits for.
    Ring(SystemVec<Call>),
    Deadlock(Site),
}

#[cold]
pub(super) fn raise(alarm: &Alarm) -> ! {
    // A panic allocates, and the allocator may be the one whose wait is being reported.
    let _undiagnosed = Frame::barrier();
    match alarm {
        Alarm::Recursive(site) => recursive(*site),
        Alarm::Ring(calls) => match calls.iter().find(|call| call.is_inside_target) {
            Some(call) => recursive(call.site),
            None => cycle(calls),
        },
        Alarm::Deadlock(site) => deadlock(*site),
    }
}

fn recursive(site: Site) -> ! {
    panic!(
        "once-async: recursive initialization: {site} from inside that value's own initializer.\n\
         Pass the initializer what it needs directly, or use `get`, which does not wait. \
         {IF_IT_TIMES_OUT}"
    )
}

fn cycle(calls: &[Call]) -> ! {
    let waits = calls.iter().filter(|call| call.link != Link::Runs);
    let mut sites = waits.map(|call| call.site);
    let first = sites.next().unwrap_or(calls[0].site);
    let others: String = sites
        .map(|site| format!("  in whose initializer {site},\n"))
        .collect();
    panic!(
        "once-async: initializers wait for each other in a cycle:\n  {first},\n{others}  \
         whose initializer is stuck on the first call.\n\
         Remove one of these waits, or initialize the values together in one cell. \
         {IF_IT_TIMES_OUT}"
    )
}

fn deadlock(site: Site) -> ! {
    panic!(
        "once-async: deadlock: {site} by blocking the task or thread on which its initializer is \
         suspended.\n\
         Await the async twin instead: the same method without `_blocking`."
    )
}
