//! Running foreign code that may panic, without leaving work undone.
//!
//! With `std`, every step runs, and the first panic then continues. Nothing can catch a panic without
//! `std`, so there the remaining steps run in a destructor, and a second panic aborts.

#[cfg(feature = "tracing")]
pub(crate) use catching::discard;
#[cfg(feature = "map")]
pub(crate) use catching::{FirstPanic, ignore_panic};
#[cfg(feature = "std")]
pub(crate) use catching::{both_on, finally, for_each};
#[cfg(not(feature = "std"))]
pub(crate) use guarding::{both_on, for_each};

/// Runs `second` even if `first` panics.
#[inline]
pub(crate) fn both(first: impl FnOnce(), second: impl FnOnce()) {
    both_on((), |()| first(), |()| second());
}

#[cfg(feature = "std")]
mod catching {
    use core::any::Any;
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    type Payload = Box<dyn Any + Send>;

    /// Calls `action` on every item, even if some calls panic.
    #[inline]
    pub(crate) fn for_each<I: Iterator>(items: I, mut action: impl FnMut(I::Item)) {
        let mut panic = FirstPanic::new();
        for item in items {
            panic.catch(|| action(item));
        }
        panic.resume();
    }

    /// As [`both`](super::both), for steps that each need `shared`.
    #[inline]
    pub(crate) fn both_on<T>(mut shared: T, first: impl FnOnce(&mut T), second: impl FnOnce(T)) {
        let mut panic = FirstPanic::new();
        panic.catch(|| first(&mut shared));
        panic.catch(|| second(shared));
        panic.resume();
    }

    /// As [`both_on`], for a `step` that its caller cannot do without. So a panic from that continues
    /// even on a thread that is already unwinding.
    #[inline]
    pub(crate) fn finally<T>(mut shared: T, step: impl FnOnce(&mut T), last: impl FnOnce(T)) {
        let result = catch_unwind(AssertUnwindSafe(|| step(&mut shared)));
        let mut panic = FirstPanic(result.err());
        panic.catch(|| last(shared));
        panic.resume();
    }

    /// Returns `None` if `step` panics. The panic hook has then reported that.
    #[cfg(feature = "map")]
    pub(crate) fn ignore_panic<R>(step: impl FnOnce() -> R) -> Option<R> {
        match catch_unwind(AssertUnwindSafe(step)) {
            Ok(result) => Some(result),
            Err(payload) => {
                discard(payload);
                None
            }
        }
    }

    /// Drops a panic's payload, whose destructor may panic too.
    pub(crate) fn discard(payload: Payload) {
        if let Err(another) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            core::mem::forget(another);
        }
    }

    /// Runs steps one by one, and then lets the first of their panics continue.
    pub(crate) struct FirstPanic(Option<Payload>);

    impl FirstPanic {
        #[inline]
        pub(crate) fn new() -> Self {
            Self(None)
        }

        #[inline]
        pub(crate) fn catch(&mut self, step: impl FnOnce()) {
            if let Err(payload) = catch_unwind(AssertUnwindSafe(step)) {
                self.keep(payload);
            }
        }

        #[cold]
        fn keep(&mut self, payload: Payload) {
            // On a thread that is already unwinding, resuming it would abort the process.
            if self.0.is_none() && !std::thread::panicking() {
                self.0 = Some(payload);
            } else {
                discard(payload);
            }
        }

        #[inline]
        pub(crate) fn resume(self) {
            if let Some(payload) = self.0 {
                resume_unwind(payload);
            }
        }
    }
}

#[cfg(not(feature = "std"))]
mod guarding {
    /// Calls `action` on every item, even if one call panics.
    #[inline]
    pub(crate) fn for_each<I: Iterator>(items: I, action: impl FnMut(I::Item)) {
        fn run<I: Iterator>((items, action): &mut (I, impl FnMut(I::Item))) {
            for item in items {
                action(item);
            }
        }
        // Unless the first run panics, it leaves nothing for the second.
        both_on((items.fuse(), action), run, |mut rest| run(&mut rest));
    }

    /// As [`both`](super::both), for steps that each need `shared`.
    #[inline]
    pub(crate) fn both_on<T>(shared: T, first: impl FnOnce(&mut T), second: impl FnOnce(T)) {
        let mut guard = CallOnDrop(Some((shared, second)));
        if let Some((shared, _)) = &mut guard.0 {
            first(shared);
        }
    }

    struct CallOnDrop<T, F: FnOnce(T)>(Option<(T, F)>);

    impl<T, F: FnOnce(T)> Drop for CallOnDrop<T, F> {
        fn drop(&mut self) {
            if let Some((argument, function)) = self.0.take() {
                function(argument);
            }
        }
    }
}
