//! What both lazy types hold: a value, and the group that callers join until there is one.

use core::convert::Infallible;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Poll, Waker, ready};
use std::sync::Arc;

use super::init::{Init, Start};
use crate::attempt::{Found, Group, GroupRef, Member, OwnedFuture, WokenBy};
use crate::diagnosis::{Reason, Site};
use crate::gate::{Claim, ClaimOrDone, Slot};
use crate::sys::{self, CallerKind, Mutex, const_fn, unwind};

pub(super) type Forced<'a, T, E> = Result<&'a T, Arc<E>>;

/// Where the members of a group find its error. `None` if the initializer cannot fail.
pub(super) type MaybeErrorSlot<E> = Option<sys::Arc<Slot<Arc<E>>>>;

/// `Out` is what the initializer's future returns: `T`, or `Result<T, E>`.
pub(crate) struct Lazy<T, E, Out, F> {
    pub(super) slot: Slot<T>,
    pub(super) current: Current<Out, E>,
    init: Init<F, Out>,
}

/// The callers that will get the next result, be that a value or an error. `None` before the first call,
/// and after a result.
pub(super) struct Current<Out, E>(Mutex<Option<Callers<Out, E>>>);

struct Callers<Out, E> {
    group: GroupRef<Out>,
    error: MaybeErrorSlot<E>,
}

impl<Out, E> Current<Out, E> {
    pub(super) fn abort(&self) {
        let future = self.0.with(|callers| callers.as_ref()?.group.abort());
        drop(future);
    }
}

/// A leaked caller keeps the group, but not its future.
impl<Out, E> Drop for Current<Out, E> {
    fn drop(&mut self) {
        self.abort();
    }
}

pin_project_lite::pin_project! {
    pub(super) struct LazyCaller<Out, E> {
        #[pin]
        pub(super) member: Member<Out>,
        pub(super) error: MaybeErrorSlot<E>,
    }
}

impl<Out, E> LazyCaller<Out, E> {
    /// For a caller whose group is done.
    pub(super) fn error(&self) -> Option<Arc<E>> {
        self.error.as_ref()?.get().cloned()
    }
}

pub(crate) trait IntoResult<T, E> {
    const CAN_FAIL: bool;

    fn into_result(self) -> Result<T, E>;
}

impl<T> IntoResult<T, Infallible> for T {
    const CAN_FAIL: bool = false;

    fn into_result(self) -> Result<T, Infallible> {
        Ok(self)
    }
}

impl<T, E> IntoResult<T, E> for Result<T, E> {
    const CAN_FAIL: bool = true;

    fn into_result(self) -> Self {
        self
    }
}

impl<T, E, Out, F> Lazy<T, E, Out, F> {
    const_fn! {
        pub(super) const fn new(slot: Slot<T>, init: Init<F, Out>) -> Self {
            Self { slot, current: Current(Mutex::new(None)), init }
        }
    }
}

impl<T, E, Out: IntoResult<T, E>, F> Lazy<T, E, Out, F> {
    /// Sets `caller`, unless the lazy has its value.
    #[inline(never)]
    pub(super) fn join(
        &self,
        mut caller: Pin<&mut Option<LazyCaller<Out, E>>>,
        location: &'static Location<'static>,
        kind: CallerKind,
    ) {
        let joined = self.current.0.with(|callers| {
            // A success stores its value before it lets go of the group.
            if self.slot.get().is_some() {
                return None;
            }
            let callers = callers.get_or_insert_with(|| Callers {
                group: Group::empty(),
                error: Out::CAN_FAIL.then(|| sys::Arc::new(Slot::new())),
            });
            Some((Arc::clone(&callers.group), callers.error.clone()))
        });
        if let Some((group, error)) = joined {
            let member = Member::new(group, Site::of::<T>(location), kind, WokenBy::EveryEnd);
            caller.set(Some(LazyCaller { member, error }));
        }
    }

    /// Waits until the group is done, and polls its future once if that needs it.
    pub(super) fn poll_group(
        &self,
        mut member: Pin<&mut Member<Out>>,
        error: &MaybeErrorSlot<E>,
        waker: &Waker,
        start: Start<F, Out>,
    ) -> Poll<()> {
        let Some(mut future) = ready!(self.take_or_start(member.as_mut(), waker, start)) else {
            return Poll::Ready(());
        };
        match future.poll(member.kind()) {
            Poll::Pending => {
                member.suspend(future, waker);
                Poll::Pending
            }
            Poll::Ready(output) => {
                self.conclude(future, output, error);
                Poll::Ready(())
            }
        }
    }

    /// Returns a future to poll, or `None` once the group is done. All the callers would start the same
    /// future, so they need no line.
    #[inline(never)]
    fn take_or_start(
        &self,
        mut member: Pin<&mut Member<Out>>,
        waker: &Waker,
        start: Start<F, Out>,
    ) -> Poll<Option<Box<OwnedFuture<Out>>>> {
        match member.as_mut().look(waker, || true) {
            Found::Done => return Poll::Ready(None),
            Found::Future(future) => {
                member.renew_dependence(waker);
                return Poll::Ready(Some(future));
            }
            Found::Asleep | Found::Nothing => {}
        }
        match Claim::try_take(member.group()) {
            Some(ClaimOrDone::Done) => Poll::Ready(None),
            Some(ClaimOrDone::Claim(claim)) => {
                Poll::Ready(Some(start(&self.init, member, claim, waker)))
            }
            None => {
                member.depend(Reason::Waits, waker);
                Poll::Pending
            }
        }
    }

    /// It is out of line so that it takes no stack while lazies await each other.
    #[inline(never)]
    fn conclude(&self, mut future: Box<OwnedFuture<Out>>, output: Out, slot: &MaybeErrorSlot<E>) {
        future.end_poll();
        // Futures do not overlap, and none starts after a success. So each slot is filled only once.
        match output.into_result() {
            Ok(value) => {
                self.slot.fill(value);
                future.end_with_value();
            }
            Err(error) => {
                let slot = slot.as_ref().expect("a lazy that can fail has a slot");
                slot.fill(Arc::new(error));
                future.end_with_error_for_all();
            }
        }
        // The next group may start once this future is gone, and must be able to before a caller can retry.
        let end_group = |future| {
            drop(self.current.0.with(Option::take));
            drop(future);
        };
        unwind::both_on(future, |future| future.drop_future(), end_group);
    }
}
