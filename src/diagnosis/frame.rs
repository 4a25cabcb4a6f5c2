//! The stack of initializers that this thread is running or polling.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr;

use super::Running;
use crate::gate::Gate;
use crate::sys::per_thread;

pub(super) struct Frame<'a> {
    pub(super) gate: &'a Gate,
    pub(super) running: Running<'a>,
    outer: *const (),
}

per_thread! {
    static INNERMOST: Cell<*const ()> = Cell::new(ptr::null());
}

impl Drop for Frame<'_> {
    #[inline]
    fn drop(&mut self) {
        let _ = INNERMOST.try_with(|innermost| innermost.set(self.outer));
    }
}

#[inline]
fn innermost() -> *const () {
    INNERMOST.try_with(Cell::get).unwrap_or(ptr::null())
}

/// Runs a step of `gate`'s initializer. The frame is gone before anyone is woken.
#[inline]
pub(crate) fn in_frame<R>(gate: &Gate, running: Running<'_>, step: impl FnOnce() -> R) -> R {
    let frame = Frame {
        gate,
        running,
        outer: innermost(),
    };
    let _ = INNERMOST.try_with(|innermost| innermost.set(ptr::from_ref(&frame).cast()));
    step()
}

#[inline]
pub(super) fn any() -> bool {
    !innermost().is_null()
}

/// The frames of the `in_frame` calls that enclose a [`with_all`] call, innermost first.
pub(super) struct Frames<'a> {
    next: *const (),
    enclosing: PhantomData<&'a Frame<'a>>,
}

pub(super) fn with_all<R>(visit: impl FnOnce(Frames<'_>) -> R) -> R {
    visit(Frames {
        next: innermost(),
        enclosing: PhantomData,
    })
}

impl<'a> Iterator for Frames<'a> {
    type Item = &'a Frame<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        // SAFETY: a frame is on the list only while its `in_frame` call runs, and is neither moved
        // nor changed in that time. `'a` ends with `with_all`, before any of those calls does.
        let frame = unsafe { self.next.cast::<Frame<'a>>().as_ref() }?;
        self.next = frame.outer;
        Some(frame)
    }
}
