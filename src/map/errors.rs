//! The three kinds of call: with no error, with a shared one, and with one of its own.

use core::any::Any;
use core::convert::Infallible;
use std::sync::Arc;

/// The callers of one key need not agree on a type.
pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

/// The error of a call on a map of `V`.
pub(super) trait CallError<V>: Sized {
    /// What the initializer returns.
    type Input;
    const IS_SHARED: bool = false;

    fn from_input(input: Self::Input) -> Result<V, Self>;

    fn to_shared(&self) -> Option<SharedError> {
        None
    }

    fn from_shared(_: SharedError) -> Option<Self> {
        None
    }
}

impl<V> CallError<V> for Infallible {
    type Input = V;

    fn from_input(value: V) -> Result<V, Self> {
        Ok(value)
    }
}

impl<V, E: Send + Sync + 'static> CallError<V> for Arc<E> {
    type Input = Result<V, E>;
    const IS_SHARED: bool = true;

    fn from_input(result: Self::Input) -> Result<V, Self> {
        result.map_err(Arc::new)
    }

    fn to_shared(&self) -> Option<SharedError> {
        Some(Arc::clone(self) as _)
    }

    fn from_shared(error: SharedError) -> Option<Self> {
        error.downcast().ok()
    }
}

pub(super) struct Unshared<E>(pub(super) E);

impl<V, E> CallError<V> for Unshared<E> {
    type Input = Result<V, E>;

    fn from_input(result: Self::Input) -> Result<V, Self> {
        result.map_err(Self)
    }
}
