//! The members that need no place in line: a lazy's callers, and a map's drain.

use core::pin::Pin;
use core::task::{Poll, Waker};

use super::group::GroupClaim;
use super::member::{Found, Member};
use super::owned::OwnedFuture;
use crate::diagnosis::Reason;
use crate::gate::{Claim, ClaimOrDone};

impl<Out> Member<Out> {
    /// Returns a future to poll, or `None` once the group is done. If no attempt is
    /// running, `start` must make one with [`Self::start`].
    #[inline(never)]
    pub(crate) fn poll_or_start(
        mut self: Pin<&mut Self>,
        waker: &Waker,
        start: impl FnOnce(Pin<&mut Self>, GroupClaim<Out>) -> Box<OwnedFuture<Out>>,
    ) -> Poll<Option<Box<OwnedFuture<Out>>>> {
        match self.as_mut().look(waker) {
            Found::Result => return Poll::Ready(None),
            Found::Future(future) => return Poll::Ready(Some(future)),
            Found::FutureForLater | Found::Nothing => {}
        }
        match Claim::try_take(self.group()) {
            Some(ClaimOrDone::Done) => Poll::Ready(None),
            Some(ClaimOrDone::Claim(claim)) => Poll::Ready(Some(start(self, claim))),
            None => {
                self.record(Reason::Waits, waker);
                Poll::Pending
            }
        }
    }

    /// As [`Self::poll_or_start`], for a member that starts nothing, and that learns elsewhere when the
    /// group is done. It must [`listen`](Self::listen) first.
    pub(crate) fn poll_for_future(
        mut self: Pin<&mut Self>,
        waker: &Waker,
    ) -> Poll<Box<OwnedFuture<Out>>> {
        match self.as_mut().look(waker) {
            Found::Future(future) => return Poll::Ready(future),
            Found::FutureForLater | Found::Nothing => self.record(Reason::Waits, waker),
            Found::Result => {}
        }
        Poll::Pending
    }

    /// Leaves the member's waker, to hear of any change, and neither polls nor waits for anything.
    pub(crate) fn listen(self: Pin<&mut Self>, waker: &Waker) {
        let this = self.project();
        let clone = waker.clone();
        let unused = this.caller.waiter.target().with_state(|state| {
            if state.is_done() {
                return Some(clone);
            }
            let (_, old_waker) = this.details.leave_waker(state, clone);
            old_waker
        });
        drop(unused);
    }

    /// Tells diagnosis that the member does not depend on the attempt that is running.
    pub(crate) fn depend_on_nothing(self: Pin<&mut Self>) {
        self.project().caller.project().watch.leave();
    }
}
