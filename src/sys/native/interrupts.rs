//! Keeping interrupt handlers out.
//!
//! With `std` the feature does nothing. Such a build uses thread-locals and system calls, which no
//! handler may, and its critical section is one mutex for which all cells would then queue.

/// A critical section that lasts until this is dropped, or nothing without that feature.
pub(crate) struct Uninterrupted {
    #[cfg(all(feature = "critical-section", not(feature = "std")))]
    before: critical_section::RestoreState,
}

impl Uninterrupted {
    /// # Safety
    ///
    /// Sections must nest: the result must be dropped on this thread, after every critical section
    /// that begins later has ended, and before any that began earlier does.
    pub(crate) unsafe fn begin() -> Self {
        Self {
            #[cfg(all(feature = "critical-section", not(feature = "std")))]
            // SAFETY: `drop` makes the matching release, and the caller keeps sections nested.
            before: unsafe { critical_section::acquire() },
        }
    }
}

#[cfg(all(feature = "critical-section", not(feature = "std")))]
impl Drop for Uninterrupted {
    fn drop(&mut self) {
        // SAFETY: `before` came from the matching acquire, and `begin`'s caller keeps sections nested.
        unsafe { critical_section::release(self.before) };
    }
}
