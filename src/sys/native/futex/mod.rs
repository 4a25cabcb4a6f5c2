//! Picks this platform's futex.

// Linux on riscv32 has no `SYS_futex`, and on x32 its timeout has another layout.
#[cfg(all(
    any(target_os = "linux", target_os = "android"),
    not(any(once_async_portable, miri, target_arch = "riscv32", target_abi = "x32"))
))]
#[path = "linux.rs"]
mod platform;

#[cfg(all(target_family = "wasm", not(target_feature = "atomics")))]
#[path = "single_thread.rs"]
mod platform;

#[cfg(not(any(
    all(
        any(target_os = "linux", target_os = "android"),
        not(any(once_async_portable, miri, target_arch = "riscv32", target_abi = "x32"))
    ),
    all(target_family = "wasm", not(target_feature = "atomics"))
)))]
#[path = "emulated.rs"]
mod platform;

pub(crate) use platform::{HAS_CLOCK, wait, wake_all};
