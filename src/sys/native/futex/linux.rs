//! The kernel's futex, on the low 32 bits of the word.

use core::ptr;

use libc::{FUTEX_PRIVATE_FLAG, FUTEX_WAIT, FUTEX_WAKE, SYS_futex, c_long};

use crate::sys::{AtomicPtr, Deadline};

/// What `SYS_futex` takes. `libc::timespec` is wider on 32-bit systems with a 64-bit `time_t`.
#[repr(C)]
struct Timeout {
    seconds: c_long,
    nanoseconds: c_long,
}

// Call 422 is `futex_time64`, which libc names `SYS_futex` on some 32-bit systems.
const _: () = assert!(SYS_futex != 422, "the kernel would read past `Timeout`");

/// Only the kernel reads through this pointer: Rust forbids racing atomic accesses of mixed sizes.
fn low_half<T>(word: &AtomicPtr<T>) -> *const u32 {
    let halves = size_of::<AtomicPtr<T>>() / size_of::<u32>();
    let index = if cfg!(target_endian = "big") {
        halves - 1
    } else {
        0
    };
    word.as_ptr().cast::<u32>().wrapping_add(index)
}

pub(crate) fn wait<T>(word: &AtomicPtr<T>, expected: *mut T, deadline: Deadline) -> bool {
    let timeout = deadline.remaining().map(|left| Timeout {
        seconds: left.as_secs().min(i32::MAX as u64) as c_long,
        nanoseconds: left.subsec_nanos() as c_long,
    });
    // SAFETY: the kernel only reads: four aligned bytes of `word`, and `timeout`. Both outlive the
    // call. Its errors (interrupted, value changed, timed out) all mean "look again".
    unsafe {
        libc::syscall(
            SYS_futex,
            low_half(word),
            FUTEX_WAIT | FUTEX_PRIVATE_FLAG,
            expected.addr() as u32,
            timeout.as_ref().map_or(ptr::null(), ptr::from_ref),
        );
    }
    !deadline.has_passed()
}

pub(crate) fn wake_all<T>(word: &AtomicPtr<T>) {
    // SAFETY: the kernel uses the address as a key and accesses no memory.
    unsafe {
        libc::syscall(
            SYS_futex,
            low_half(word),
            FUTEX_WAKE | FUTEX_PRIVATE_FLAG,
            i32::MAX,
        );
    }
}
