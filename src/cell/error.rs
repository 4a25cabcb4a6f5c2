//! The error of `OnceAsync::set`.

use core::fmt;

/// Why [`OnceAsync::set`](crate::OnceAsync::set) refused a value. Either way, it hands the value back.
#[derive(Debug, PartialEq, Eq)]
pub enum SetError<T> {
    /// The cell already has a value.
    AlreadyInitialized(T),
    /// An initializer is running. It may yet fail, and leave the cell empty.
    Initializing(T),
}

impl<T> SetError<T> {
    /// Returns the refused value.
    pub fn into_inner(self) -> T {
        match self {
            Self::AlreadyInitialized(value) | Self::Initializing(value) => value,
        }
    }
}

impl<T> fmt::Display for SetError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AlreadyInitialized(_) => "the cell is already initialized",
            Self::Initializing(_) => "the cell is being initialized by another caller",
        })
    }
}

impl<T: fmt::Debug> core::error::Error for SetError<T> {}
