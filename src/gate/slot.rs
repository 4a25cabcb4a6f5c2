//! A gate, and the value that it guards.
//!
//! # Access rules
//!
//! 1. Only the claim's holder writes the value, and it completes the gate straight after.
//! 2. The value is initialized whenever the gate is done. From then on it is only read, until
//!    somebody has the slot exclusively.

use core::mem::{self, MaybeUninit};
use core::panic::{RefUnwindSafe, UnwindSafe};

use super::word::{Phase, State, Word};
use super::{Claim, Gate, GateRef};
use crate::sys::{UnsafeCell, const_fn};

pub(crate) struct Slot<T> {
    gate: Gate,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: the gate orders all access to the value. Threads share `&T`, hence `Sync`, and one may
// write a value that another drops, hence `Send`.
unsafe impl<T: Send + Sync> Sync for Slot<T> {}

impl<T: RefUnwindSafe + UnwindSafe> RefUnwindSafe for Slot<T> {}
impl<T: UnwindSafe> UnwindSafe for Slot<T> {}

// SAFETY: a shared reference and its copies point to one slot.
unsafe impl<T> GateRef for &Slot<T> {
    fn gate(&self) -> &Gate {
        &self.gate
    }
}

impl<T> Slot<T> {
    const_fn! {
        pub(crate) const fn new() -> Self {
            Self {
                gate: Gate::new(),
                value: UnsafeCell::new(MaybeUninit::uninit()),
            }
        }
    }

    const_fn! {
        pub(crate) const fn with_value(value: T) -> Self {
            Self {
                gate: Gate { word: Word::new(Phase::Done) },
                value: UnsafeCell::new(MaybeUninit::new(value)),
            }
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        if self.gate.word.first_load().phase() != Phase::Done {
            return None;
        }
        // SAFETY: the load acquired a gate that is done.
        Some(unsafe { self.get_unchecked() })
    }

    /// As `get`, in one comparison, but `None` while any node is still linked.
    #[inline]
    pub(crate) fn get_settled(&self) -> Option<&T> {
        if self.gate.word.first_load() != State::only(Phase::Done) {
            return None;
        }
        // SAFETY: the load acquired a gate that is done.
        Some(unsafe { self.get_unchecked() })
    }

    /// Returns the value. If it is not settled, `slow` must first see the gate done, or fail.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn get_after<E>(&self, slow: impl FnOnce(&Self) -> Result<(), E>) -> Result<&T, E> {
        #[cold]
        fn run<T, E>(
            slot: &Slot<T>,
            slow: impl FnOnce(&Slot<T>) -> Result<(), E>,
        ) -> Result<(), E> {
            slow(slot)?;
            assert!(slot.gate.word.load().phase() == Phase::Done);
            Ok(())
        }
        if self.gate.word.first_load() != State::only(Phase::Done) {
            run(self, slow)?;
        }
        // SAFETY: one of the two loads acquired a gate that is done.
        Ok(unsafe { self.get_unchecked() })
    }

    /// For a caller that has seen the gate done.
    #[inline]
    pub(crate) fn get_done(&self) -> &T {
        self.gate.assert_done();
        // SAFETY: the load acquired a gate that is done.
        unsafe { self.get_unchecked() }
    }

    /// # Safety
    ///
    /// The gate's completion must happen before this call.
    pub(crate) unsafe fn get_unchecked(&self) -> &T {
        // SAFETY: rule 2.
        self.value
            .with(|value| unsafe { (*value).assume_init_ref() })
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        if self.gate.word.load_exclusive().phase() != Phase::Done {
            return None;
        }
        // SAFETY: rule 2, and the borrow is exclusive.
        Some(unsafe { &mut *self.place() })
    }

    fn place(&self) -> *mut T {
        self.value.with_mut(|place| place.cast())
    }

    /// For a slot that only one party ever writes, and only once.
    #[cfg(feature = "std")]
    pub(crate) fn fill(&self, value: T) -> &T {
        let Some(super::ClaimOrDone::Claim(claim)) = Claim::try_take(&self) else {
            unreachable!("the slot has a single writer");
        };
        claim.publish(value)
    }

    /// Also abandons the claims and nodes of leaked futures, the only ones that there can be.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<T> {
        let mut old = mem::replace(&mut self.gate, Gate::new());
        if old.word.load_exclusive().phase() != Phase::Done {
            return None;
        }
        // SAFETY: rule 2. The new gate is empty, so the value is not read or dropped again.
        Some(unsafe { self.place().read() })
    }
}

impl<'a, T> Claim<&'a Slot<T>> {
    /// Stores the value for good, and wakes everyone.
    #[inline]
    pub(crate) fn publish(self, value: T) -> &'a T {
        let slot = self.into_gate();
        // SAFETY: rule 1: `self` was the claim, and nobody reads before the gate is done.
        unsafe { slot.place().write(value) };
        slot.gate.complete();
        // SAFETY: this thread has just completed the gate.
        unsafe { slot.get_unchecked() }
    }
}

impl<T> Drop for Slot<T> {
    #[inline]
    fn drop(&mut self) {
        if mem::needs_drop::<T>() {
            if let Some(value) = self.get_mut() {
                // SAFETY: `MaybeUninit` will not drop the value again.
                unsafe { core::ptr::drop_in_place(value) };
            }
        }
    }
}
