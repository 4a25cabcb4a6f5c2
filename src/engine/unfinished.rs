//! Making the drop of a finished future one comparison.

use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::pin::Pin;

/// # Safety
///
/// A value that says it is finished must hold nothing pinned that has yet to be dropped.
pub(crate) unsafe trait Finish {
    fn is_finished(&self) -> bool;
}

// SAFETY: `None` holds nothing.
unsafe impl<T> Finish for Option<T> {
    fn is_finished(&self) -> bool {
        self.is_none()
    }
}

/// Drops its contents out of line, and only if they are not finished. Their own drop glue is too
/// large to be inlined, so every call on an initialized cell would otherwise call it. This more than
/// halves the benchmark "initialized, async".
pub(crate) struct DropIfUnfinished<F: Finish>(ManuallyDrop<F>);

impl<F: Finish> DropIfUnfinished<F> {
    pub(crate) fn new(contents: F) -> Self {
        Self(ManuallyDrop::new(contents))
    }

    pub(crate) fn as_pin_mut(self: Pin<&mut Self>) -> Pin<&mut F> {
        // SAFETY: the contents are never moved, and are `Unpin` whenever this is. They are dropped
        // in place, unless they have promised that nothing in them needs it.
        unsafe { self.map_unchecked_mut(|this| &mut *this.0) }
    }

    #[inline(never)]
    fn drop_contents(&mut self) {
        // SAFETY: only the destructor calls this, once.
        unsafe { ManuallyDrop::drop(&mut self.0) };
    }
}

impl<F: Finish> Deref for DropIfUnfinished<F> {
    type Target = F;

    fn deref(&self) -> &F {
        &self.0
    }
}

impl<F: Finish> Drop for DropIfUnfinished<F> {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_finished() {
            self.drop_contents();
        }
    }
}
