//! A user's future, held inside one of ours.

use core::cell::UnsafeCell;
use core::mem;
use core::pin::Pin;

/// A suspended future may hold `&mut` borrows of itself, and any shared reference over it would
/// invalidate them, such as the one that `is_terminated` or `Debug` is given. A reference does not
/// reach into an `UnsafeCell`. That is the cell's only job, so it is not the loom shim's.
pub(crate) struct Initializer<I>(UnsafeCell<Option<I>>);

// Written out to shorten the compiler's way to `I`, as in `future!`.
// SAFETY: this holds nothing but an `I`.
unsafe impl<I: Send> Send for Initializer<I> {}

// SAFETY: a shared reference gives no access to the contents.
unsafe impl<I: Sync> Sync for Initializer<I> {}

impl<I> Initializer<I> {
    pub(crate) fn new(init: I) -> Self {
        Self(UnsafeCell::new(Some(init)))
    }

    fn contents(self: Pin<&mut Self>) -> Pin<&mut Option<I>> {
        // SAFETY: the contents are pinned whenever this is. Nothing moves them out, this type has no
        // destructor of its own, and it is `Unpin` only if they are.
        unsafe { self.map_unchecked_mut(|this| this.0.get_mut()) }
    }

    pub(crate) fn get(self: Pin<&mut Self>) -> Pin<&mut I> {
        present(self.contents())
    }

    /// Drops the initializer in place.
    #[inline]
    pub(crate) fn clear(self: Pin<&mut Self>) {
        self.contents().set(None);
    }

    pub(crate) fn clear_on_drop(self: Pin<&mut Self>) -> ClearOnDrop<'_, I> {
        ClearOnDrop(self.contents())
    }
}

/// A future may live on after its poll has returned or panicked, so the poll must clean up.
pub(crate) struct ClearOnDrop<'a, I>(pub(crate) Pin<&'a mut Option<I>>);

impl<I> ClearOnDrop<'_, I> {
    pub(crate) fn get(&mut self) -> Pin<&mut I> {
        present(self.0.as_mut())
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.0.set(None);
    }

    pub(crate) fn keep(self) {
        mem::forget(self);
    }
}

impl<I> Drop for ClearOnDrop<'_, I> {
    #[inline]
    fn drop(&mut self) {
        self.clear();
    }
}

fn present<I>(contents: Pin<&mut Option<I>>) -> Pin<&mut I> {
    // Only a finished future has been cleared.
    let contents = contents.as_pin_mut();
    contents.unwrap_or_else(|| super::polled_after_completion())
}
