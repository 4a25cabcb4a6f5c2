//! The panics. Each message names its own kind and no other, so that programs can match on it.

use std::format;
use std::string::String;

use crate::site::Site;

pub(super) fn recursive(site: Site) -> ! {
    panic!(
        "once-async: recursive initialization: {site} from inside that value's own initializer.\n\
         Pass the initializer what it needs directly, or use `get`, which does not wait."
    )
}

pub(super) fn cycle(closing: Site, others: &[Site]) -> ! {
    let others: String = (others.iter())
        .map(|site| format!("  in whose initializer {site},\n"))
        .collect();
    panic!(
        "once-async: initializers wait for each other in a cycle:\n  {closing},\n{others}  \
         whose initializer is stuck on the first call.\n\
         Remove one of these waits, or initialize the values together in one cell."
    )
}

pub(crate) fn deadlock(site: Site) -> ! {
    panic!(
        "once-async: deadlock: {site} by blocking the task or thread on which its initializer is \
         suspended.\n\
         Await the async twin instead: the same method without `_blocking`."
    )
}
