//! Picks this platform's futex.

/// Makes `platform` the file whose condition holds, or else the last. No two may hold together.
macro_rules! pick {
    ($(cfg($condition:meta) => $file:literal,)* _ => $otherwise:literal,) => {
        $(
            #[cfg($condition)]
            #[path = $file]
            mod platform;
        )*
        #[cfg(not(any($($condition),*)))]
        #[path = $otherwise]
        mod platform;
    };
}

pick! {
    // Only where `SYS_futex` is known to take its timeout as two `long`s. On m68k, riscv32 and x32,
    // for instance, it takes wider fields or does not exist.
    cfg(all(
        any(target_os = "linux", target_os = "android"),
        not(any(once_async_portable, miri)),
        any(
            all(
                target_pointer_width = "64",
                any(
                    target_arch = "aarch64",
                    target_arch = "loongarch64",
                    target_arch = "mips64",
                    target_arch = "powerpc64",
                    target_arch = "riscv64",
                    target_arch = "s390x",
                    target_arch = "sparc64",
                    target_arch = "x86_64",
                ),
            ),
            target_arch = "arm",
            target_arch = "mips",
            target_arch = "powerpc",
            target_arch = "sparc",
            target_arch = "x86",
        ),
    )) => "linux.rs",
    // `WaitOnAddress` came with Windows 8.
    cfg(all(windows, not(target_vendor = "win7"))) => "windows.rs",
    cfg(target_vendor = "apple") => "apple.rs",
    _ => "emulated.rs",
}

pub(crate) use platform::{wait, wake_all};

/// `Instant::now` panics on WebAssembly that has no operating system, with threads or without.
pub(crate) const HAS_CLOCK: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));

/// Stable Rust gives `wasm32-wasip1` and `wasm32-wasip1-threads` the very same `cfg`s. What tells
/// them apart is that a standard library without threads has an empty `Condvar`. Emscripten and later
/// versions of WASI can have a real one either way, so there only `atomics` counts as threads.
pub(crate) const HAS_THREADS: bool = if cfg!(any(
    target_os = "emscripten",
    all(target_os = "wasi", not(target_env = "p1"))
)) {
    cfg!(target_feature = "atomics")
} else {
    size_of::<std::sync::Condvar>() > 0
};
