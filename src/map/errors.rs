//! The three kinds of call: with no error, with a shared one, and with one of its own.

use core::convert::Infallible;
use std::sync::Arc;

use crate::attempt::{Part, SharedError};

/// The error of a call on a map of `V`.
pub(super) trait CallError<V>: Sized {
    /// What the initializer returns.
    type Input;
    const PART: Part = Part::InLine;
    const CAN_FAIL: bool = true;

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
    const CAN_FAIL: bool = false;

    fn from_input(value: V) -> Result<V, Self> {
        Ok(value)
    }
}

impl<V, E: Send + Sync + 'static> CallError<V> for Arc<E> {
    type Input = Result<V, E>;
    const PART: Part = Part::InLineForErrors;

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

pub(super) struct Unshared<E>(E);

impl<E> Unshared<E> {
    pub(super) fn into_own<V>(result: Result<V, Self>) -> Result<V, E> {
        result.map_err(|Self(error)| error)
    }
}

impl<V, E> CallError<V> for Unshared<E> {
    type Input = Result<V, E>;

    fn from_input(result: Self::Input) -> Result<V, Self> {
        result.map_err(Self)
    }
}
