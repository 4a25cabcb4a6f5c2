//! What all the public futures have in common.

/// Declares a public future around the one in the field `inner`.
///
/// The compiler counts each type on its way to the user's future towards its recursion limit. Two things
/// keep that way short, so that calls nest as deeply as they do on tokio's cell:
///
/// - `shortcut` is an empty array of the user's future, which the compiler meets first when it lays the
///   type out.
/// - `Send` is written out, with the bounds that the fields would give it. Weaker ones do not compile,
///   and stricter ones fail `tests/auto_traits.rs`.
macro_rules! future {
    (
        $(#[$doc:meta])*
        pub struct $name:ident<$lifetime:lifetime $(, $param:ident $(: ?$sized:ident)? $(= $default:ty)?)*> {
            $(shortcut: $shortcut:ty,)?
            inner: $inner:ty,
            $($field:ident: $type:ty,)*
        }
        impl Send $(where $($bounds:tt)+)?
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

        // SAFETY: these bounds make every field `Send`, as the compiler checks just below.
        unsafe impl<$($param $(: ?$sized)?),*> Send for $name<'_ $(, $param)*> $(where $($bounds)+)? {}

        const _: () = {
            fn is_send<Fields: Send>() {}

            #[allow(dead_code, reason = "it only has to compile")]
            #[allow(clippy::multiple_bound_locations, reason = "`?Sized` comes with the parameters")]
            fn check<$lifetime $(, $param $(: ?$sized)?)*>(_: $name<$lifetime $(, $param)*>)
            $(where $($bounds)+)?
            {
                is_send::<($($shortcut,)? $inner, $($type,)*)>();
            }
        };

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
