//! What all the public futures have in common.

/// Declares a public future around the one in the field `inner`.
///
/// `shortcut` is an empty array of the user's future. The compiler follows fields in order when it lays
/// a type out or checks it for `Send`, and counts each type on the way towards its recursion limit.
/// Meeting the user's future here first lets calls nest as deeply as they do on tokio's cell.
macro_rules! future {
    (
        $(#[$doc:meta])*
        pub struct $name:ident<$lifetime:lifetime $(, $param:ident $(: ?$sized:ident)? $(= $default:ty)?)*> {
            $(shortcut: $shortcut:ty,)?
            inner: $inner:ty,
            $($field:ident: $type:ty,)*
        }
    ) => {
        pin_project_lite::pin_project! {
            $(#[$doc])*
            #[must_use = "futures do nothing unless you `.await` or poll them"]
            pub struct $name<$lifetime $(, $param $(: ?$sized)? $(= $default)?)*> {
                $(shortcut: $shortcut,)?
                #[pin]
                pub(super) inner: $inner,
                $($field: $type,)*
            }
        }

        impl<$lifetime $(, $param $(: ?$sized)?)*> $name<$lifetime $(, $param)*> {
            pub(super) fn new(inner: $inner $(, $field: $type)*) -> Self {
                Self { $(shortcut: [] as $shortcut,)? inner $(, $field)* }
            }
        }

        impl<$($param $(: ?$sized)?),*> futures_core::FusedFuture for $name<'_ $(, $param)*>
        where
            Self: Future,
        {
            fn is_terminated(&self) -> bool {
                self.inner.is_finished()
            }
        }

        impl<$($param $(: ?$sized)?),*> core::fmt::Debug for $name<'_ $(, $param)*> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("terminated", &self.inner.is_finished())
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use future;
