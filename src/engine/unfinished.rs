//! Making the drop of a finished future one comparison.

use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::pin::Pin;

/// # Safety
///
/// A value that says it is finished must hold nothing pinned that has yet to be dropped. Nor must one
/// whose `finish` has returned or panicked.
pub(crate) unsafe trait Finish {
    fn is_finished(&self) -> bool;

    /// Stands in for the destructor.
    fn finish(self: Pin<&mut Self>);
}

// SAFETY: `None` holds nothing, and an assignment stores it even if the old value's destructor panics.
unsafe impl<T> Finish for Option<T> {
    fn is_finished(&self) -> bool {
        self.is_none()
    }

    #[inline]
    fn finish(mut self: Pin<&mut Self>) {
        self.set(None);
    }
}

/// When dropped, finishes its contents out of line, unless they are finished. Their own drop glue is too
/// large to be inlined, so every call on an initialized cell would otherwise call it. This more than
/// halves the benchmark "initialized, async".
pub(crate) struct DropIfUnfinished<F: Finish>(ManuallyDrop<F>);

impl<F: Finish> DropIfUnfinished<F> {
    pub(crate) fn new(contents: F) -> Self {
        Self(ManuallyDrop::new(contents))
    }

    pub(crate) fn as_pin_mut(self: Pin<&mut Self>) -> Pin<&mut F> {
        // SAFETY: the contents are never moved, and are `Unpin` whenever this is. They are finished
        // before their memory is reused, and have promised that nothing in them then needs a drop.
        unsafe { self.map_unchecked_mut(|this| &mut *this.0) }
    }

    #[inline(never)]
    fn finish_contents(&mut self) {
        // SAFETY: only the destructor calls this, so the contents do not move again.
        unsafe { Pin::new_unchecked(&mut *self.0) }.finish();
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
            self.finish_contents();
        }
    }
}
