//! The three kinds of call: with no error, with a shared one, and with one of its own.

use core::any::{Any, TypeId};
use core::convert::Infallible;
use std::sync::Arc;

use crate::gate::Slot;

/// The error of a call on a map of `V`.
pub(super) trait CallError<V>: Sized {
    /// What the initializer returns.
    type Input;
    const CAN_FAIL: bool = true;

    fn from_input(input: Self::Input) -> Result<V, Self>;

    /// The type of error that the call shares with others, if it does. The next two must then return `Some`.
    fn shared_type() -> Option<TypeId> {
        None
    }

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

    fn from_input(result: Self::Input) -> Result<V, Self> {
        result.map_err(Arc::new)
    }

    fn shared_type() -> Option<TypeId> {
        Some(TypeId::of::<E>())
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

/// An `Arc<E>`. The callers of one key need not agree on `E`.
pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

/// Where a key's next shared error of one type will go. A caller that holds this is owed that error.
///
/// A caller gets it from the key's listing as it joins, and a resumable load from the caller that starts it.
/// A load that fails takes it out of the listing, so that later callers get a new one. It then fills the slot,
/// and only then gives up its claim. Each waiter looks at its slot before and after it goes to the gate.
pub(super) struct NextError {
    pub(super) error_type: TypeId,
    pub(super) slot: Slot<SharedError>,
}

pub(super) type NextErrorRef = crate::sys::Arc<NextError>;

/// A load's error, and where its callers will look for it.
pub(super) struct LoadError {
    pub(super) error: SharedError,
    pub(super) goes_to: NextErrorRef,
}
