//! The futures that this crate's methods return.
//!
//! Each does nothing until it is polled, and is a [`FusedFuture`](futures_core::FusedFuture). Polling
//! one after it has completed or panicked is a panic. None is `Unpin`, as each holds its own link
//! of the cell's chain of waiters.

/// Declares a public future around the future in the field `inner`.
macro_rules! future {
    (
        $(#[$doc:meta])*
        pub struct $name:ident<$lifetime:lifetime $(, $param:ident $(= $default:ty)?)*> {
            inner: $inner:ty,
            $($field:ident: $type:ty,)*
        }
    ) => {
        pin_project_lite::pin_project! {
            $(#[$doc])*
            #[must_use = "futures do nothing unless you `.await` or poll them"]
            pub struct $name<$lifetime $(, $param $(= $default)?)*> {
                #[pin]
                pub(crate) inner: $inner,
                $(pub(crate) $field: $type,)*
            }
        }

        impl<$($param),*> $name<'_ $(, $param)*> {
            #[inline]
            fn is_finished(&self) -> bool {
                self.inner.is_finished()
            }
        }

        impl<$($param),*> futures_core::FusedFuture for $name<'_ $(, $param)*>
        where
            Self: Future,
        {
            #[inline]
            fn is_terminated(&self) -> bool {
                self.is_finished()
            }
        }

        impl<$($param),*> core::fmt::Debug for $name<'_ $(, $param)*> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("terminated", &self.is_finished())
                    .finish_non_exhaustive()
            }
        }
    };
}

mod cell;
#[cfg(feature = "std")]
mod lazy;
mod once;
mod yields;

pub(crate) use cell::Deferred;
pub use cell::{GetOrInit, GetOrInitWith, GetOrTryInit, GetOrTryInitWith, TryInsert, Wait};
#[cfg(feature = "std")]
pub use lazy::{Force, TryForce};
pub use once::{CallOnce, Completed, TryCallOnce};
pub(crate) use yields::{Yields, YieldsOk};
