//! A vector that takes its memory straight from the system.
//!
//! A global allocator may wait on a cell, even from inside that cell's own dependencies. Code that
//! runs during every wait therefore cannot call it.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};
use core::slice;
use std::alloc::{System, handle_alloc_error};

/// Invariant: `start` is a `System` allocation for `capacity` items, or dangles if that is zero. The
/// first `len` items are initialized.
pub(crate) struct SystemVec<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
}

// SAFETY: the vector owns its items.
unsafe impl<T: Send> Send for SystemVec<T> {}

impl<T> SystemVec<T> {
    pub(crate) const fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            capacity: 0,
        }
    }

    pub(crate) fn push(&mut self, item: T) {
        if self.len == self.capacity {
            self.grow((2 * self.capacity).max(4));
        }
        // SAFETY: `len` is below `capacity`.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: this item was initialized, and now lies past `len`, so it is not read again.
        Some(unsafe { self.start.add(self.len).read() })
    }

    fn grow(&mut self, capacity: usize) {
        const { assert!(size_of::<T>() > 0) };
        assert!(capacity > self.capacity);
        let layout = Self::layout(capacity);
        // SAFETY: neither the capacity nor the item's size is zero.
        let memory = unsafe { System.alloc(layout) };
        let start = NonNull::new(memory.cast()).unwrap_or_else(|| handle_alloc_error(layout));
        // SAFETY: the new allocation is a different one, and has room for `len` items.
        unsafe { self.start.copy_to_nonoverlapping(start, self.len) };
        let len = self.len;
        // The items have moved, so dropping the old vector must only free its memory.
        self.len = 0;
        *self = Self {
            start,
            len,
            capacity,
        };
    }

    fn layout(capacity: usize) -> Layout {
        Layout::array::<T>(capacity).expect("the items fit in memory")
    }
}

impl<T> Drop for SystemVec<T> {
    fn drop(&mut self) {
        // SAFETY: the items are initialized, and not used again.
        unsafe { ptr::drop_in_place::<[T]>(&mut **self) };
        if self.capacity > 0 {
            // SAFETY: `grow` allocated `start` with this layout.
            unsafe { System.dealloc(self.start.as_ptr().cast(), Self::layout(self.capacity)) };
        }
    }
}

impl<T> Deref for SystemVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items are initialized.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for SystemVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` items are initialized, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Default for SystemVec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> FromIterator<T> for SystemVec<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let (mut all, items) = (Self::new(), items.into_iter());
        if let (fewest @ 1.., _) = items.size_hint() {
            all.grow(fewest);
        }
        for item in items {
            all.push(item);
        }
        all
    }
}
