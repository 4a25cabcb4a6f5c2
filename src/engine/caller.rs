//! A future's dealings with its gate and with diagnosis.

use core::panic::Location;
use core::pin::Pin;

use pin_project_lite::pin_project;

use super::Initializer;
use super::untyped::UntypedCaller;
use crate::diagnosis::{Frame, Watch, Watched};
use crate::gate::{Claim, GateRef, Slot, Waiter};

pin_project! {
    pub(crate) struct Caller<G: GateRef> {
        #[pin]
        pub(crate) waiter: Waiter<G>,
        pub(crate) watch: Watch,
    }

    impl<G: GateRef> PinnedDrop for Caller<G> {
        fn drop(this: Pin<&mut Self>) {
            this.project().watch.leave();
        }
    }
}

impl<G: GateRef> Caller<G> {
    #[inline]
    pub(crate) fn new(gate: G, location: &'static Location<'static>) -> Self {
        Self {
            waiter: Waiter::new(gate),
            watch: Watch::new(location),
        }
    }

    #[inline]
    pub(crate) fn waiter(self: Pin<&mut Self>) -> Pin<&mut Waiter<G>> {
        self.project().waiter
    }

    /// Tells diagnosis that the call still depends on its gate. Panics if that confirms a cycle.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn record(
        self: Pin<&mut Self>,
        why: crate::diagnosis::Reason,
        waker: &core::task::Waker,
        value_type: &'static str,
    ) {
        let this = self.project();
        let gate = this.waiter.target().gate();
        this.watch.record(gate, why, waker, value_type);
    }

    #[inline]
    pub(super) fn untyped(self: Pin<&mut Self>) -> UntypedCaller<'_> {
        let this = self.project();
        UntypedCaller {
            stage: this.waiter.stage(),
            watch: this.watch,
        }
    }

    /// Leaves the frame, the graph and the gate for good.
    #[inline(never)]
    pub(super) fn finish(self: Pin<&mut Self>, frame: Option<Frame>) {
        self.untyped().finish(frame);
    }

    /// Drops `init` and then finishes. Both happen whatever panics.
    #[inline]
    pub(super) fn cancel<I>(
        self: Pin<&mut Self>,
        mut init: Pin<&mut Initializer<I>>,
        value_type: &'static str,
    ) {
        self.untyped()
            .cancel(&mut || init.as_mut().clear(), value_type);
    }

    /// Ends the attempt's frame, and hands the claim over. That also finishes the caller, unless it
    /// has yet to leave the graph.
    #[inline]
    pub(super) fn conclude(self: Pin<&mut Self>, frame: Option<Frame>) -> Claim<G> {
        drop(frame);
        match self.watch.watched() {
            Watched::No => self.waiter().finish_with_claim(),
            Watched::Yes => self.waiter().take_claim(),
        }
    }
}

impl<'a, T> Caller<&'a Slot<T>> {
    #[inline]
    pub(super) fn publish(self: Pin<&mut Self>, frame: Option<Frame>, value: T) -> &'a T {
        self.conclude(frame).publish(value)
    }

    /// Finishes, if the slot has its value and nothing is left to clean up.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        match self.watch.watched() {
            Watched::No => self.waiter().finish_if_settled(),
            Watched::Yes => None,
        }
    }
}
