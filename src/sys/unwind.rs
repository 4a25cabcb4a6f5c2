//! Running foreign code that may panic, without leaving work undone.

/// Calls `action` on every item, even if some calls panic. The first panic then continues, unless
/// the thread is already unwinding, where it would abort the process.
#[cfg(feature = "std")]
#[inline]
pub(crate) fn for_each<I: Iterator>(items: I, mut action: impl FnMut(I::Item)) {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    let mut first_panic = None;
    for item in items {
        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| action(item))) {
            if first_panic.is_none() && !std::thread::panicking() {
                first_panic = Some(payload);
            } else {
                discard(payload);
            }
        }
    }
    if let Some(payload) = first_panic {
        resume_unwind(payload);
    }
}

/// Drops a panic's payload, whose destructor may panic too.
#[cfg(feature = "std")]
pub(crate) fn discard(payload: Box<dyn core::any::Any + Send>) {
    let dropped = std::panic::catch_unwind(core::panic::AssertUnwindSafe(|| drop(payload)));
    dropped.unwrap_or_else(core::mem::forget);
}

/// Calls `action` on every item, even if one call panics. Nothing can catch a panic without `std`,
/// so a second one aborts.
#[cfg(not(feature = "std"))]
#[inline]
pub(crate) fn for_each<I: Iterator>(items: I, action: impl FnMut(I::Item)) {
    struct Rest<I: Iterator, A: FnMut(I::Item)>(I, A);

    impl<I: Iterator, A: FnMut(I::Item)> Drop for Rest<I, A> {
        fn drop(&mut self) {
            self.0.by_ref().for_each(&mut self.1);
        }
    }

    let mut rest = Rest(items.fuse(), action);
    rest.0.by_ref().for_each(&mut rest.1);
}

/// Runs two steps, with [`for_each`]'s treatment of panics.
pub(crate) fn both(first: impl FnOnce(), second: impl FnOnce()) {
    both_on((), |_| first(), |()| second());
}

/// As [`both`], for steps that each need `shared`.
#[inline]
pub(crate) fn both_on<T>(shared: T, first: impl FnOnce(&mut T), second: impl FnOnce(T)) {
    let (mut first, mut rest) = (Some(first), Some((second, shared)));
    for_each(0..2, |_| match (first.take(), &mut rest) {
        (Some(first), Some((_, shared))) => first(shared),
        _ => rest.take().map_or((), |(second, shared)| second(shared)),
    });
}
