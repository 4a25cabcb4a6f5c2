//! The panics. Each message names its own kind and no other, so that programs can match on it.

use super::graph::Cycle;
use super::{Frame, Site};

const IF_IT_TIMES_OUT: &str =
    "If a timeout or `select!` ends an async wait, wrap it in `once_async::future::undiagnosed`.";

#[cold]
pub(super) fn cycle(cycle: Cycle) {
    // A panic allocates, and the allocator may be the one whose wait is being reported.
    let _undiagnosed = Frame::barrier();
    match cycle {
        Cycle::Recursive(site) => panic!(
            "once-async: recursive initialization: {site} from inside that value's own initializer.\n\
             Pass the initializer what it needs directly, or use `get`, which does not wait. \
             {IF_IT_TIMES_OUT}"
        ),
        Cycle::Calls(sites) => {
            let calls = Vec::from_iter(sites.iter().map(Site::to_string));
            let calls = calls.join(",\n  in whose initializer ");
            panic!(
                "once-async: initializers wait for each other in a cycle:\n  {calls},\n  \
                 whose initializer is stuck on the first call.\n\
                 Remove one of these waits, or initialize the values together in one cell. \
                 {IF_IT_TIMES_OUT}"
            )
        }
    }
}

#[cold]
pub(super) fn deadlock(site: Site) -> ! {
    let _undiagnosed = Frame::barrier();
    panic!(
        "once-async: deadlock: {site} by blocking the task or thread on which its initializer is \
         suspended.\n\
         Await the async twin instead: the same method without `_blocking`."
    )
}
