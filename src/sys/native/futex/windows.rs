//! `WaitOnAddress`, on the whole word.

use core::ffi::c_void;
use core::time::Duration;

use windows_link::link;

use crate::sys::{AtomicPtr, Deadline};

link!("api-ms-win-core-synch-l1-2-0.dll" "system" fn WaitOnAddress(
    address: *const c_void, expected: *const c_void, size: usize, milliseconds: u32
) -> i32);
link!("api-ms-win-core-synch-l1-2-0.dll" "system" fn WakeByAddressAll(address: *const c_void));

const INFINITE: u32 = u32::MAX;

/// Rounds up, or the last fraction of a wait would be spent spinning. A wait of more than 49 days
/// does not fit, and is made in parts.
fn milliseconds(left: Duration) -> u32 {
    let whole = left.as_nanos().div_ceil(1_000_000);
    whole.min(u128::from(INFINITE - 1)) as u32
}

pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
    let expected = expected.addr();
    let timeout = deadline.remaining().map_or(INFINITE, milliseconds);
    // SAFETY: the call only reads, one aligned `usize` from each address, and both outlive it. It
    // reads `word` atomically and at its full size.
    unsafe {
        WaitOnAddress(
            word.as_ptr().cast(),
            (&raw const expected).cast(),
            size_of::<usize>(),
            timeout,
        );
    }
    // The call's own verdict can come a timer tick early, or after only a part of a long wait.
    !deadline.has_passed()
}

pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
    // SAFETY: the call uses the address as a key and accesses no memory.
    unsafe { WakeByAddressAll(word.as_ptr().cast()) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_rounded_up_and_stays_finite() {
        for (nanoseconds, whole) in [(0, 0), (1, 1), (1_000_000, 1), (1_000_001, 2)] {
            assert_eq!(milliseconds(Duration::from_nanos(nanoseconds)), whole);
        }
        for long in [u64::from(INFINITE), 1 << 32, u64::MAX] {
            assert_eq!(milliseconds(Duration::from_millis(long)), INFINITE - 1);
        }
    }
}
