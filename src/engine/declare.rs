//! What all the public futures have in common.

/// Declares a public future around the future in the field `inner`.
macro_rules! future {
    (
        $(#[$doc:meta])*
        pub struct $name:ident<$lifetime:lifetime $(, $param:ident $(: ?$sized:ident)? $(= $default:ty)?)*> {
            inner: $inner:ty,
            $($field:ident: $type:ty,)*
        }
    ) => {
        pin_project_lite::pin_project! {
            $(#[$doc])*
            #[must_use = "futures do nothing unless you `.await` or poll them"]
            pub struct $name<$lifetime $(, $param $(: ?$sized)? $(= $default)?)*> {
                #[pin]
                pub(crate) inner: $inner,
                $(pub(crate) $field: $type,)*
            }
        }

        impl<$($param $(: ?$sized)?),*> $name<'_ $(, $param)*> {
            #[inline]
            pub(crate) fn is_finished(&self) -> bool {
                self.inner.is_finished()
            }
        }

        impl<$($param $(: ?$sized)?),*> futures_core::FusedFuture for $name<'_ $(, $param)*>
        where
            Self: Future,
        {
            #[inline]
            fn is_terminated(&self) -> bool {
                self.is_finished()
            }
        }

        impl<$($param $(: ?$sized)?),*> core::fmt::Debug for $name<'_ $(, $param)*> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("terminated", &self.is_finished())
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use future;
