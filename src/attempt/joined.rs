//! One caller's part in a shared attempt, whether it is a task or a thread.

use core::ops::Deref;
use core::pin::Pin;
use core::task::{Poll, Waker};
use std::sync::Arc;
use std::task::Wake;

use super::owned::{BoxFuture, OwnedFuture};
use super::shared::{Failure, SharedAttempt};
use super::signal::{Claim, Signal};
use crate::diagnosis::{Reason, Site, Watched};
use crate::engine::Caller;
use crate::gate::{Admission, GateRef, Offer, Role, Waiter};
use crate::sys::{self, CallerKind, unwind};

pin_project_lite::pin_project! {
    /// `A` points to the attempt, and `E` is that attempt's error.
    pub(crate) struct Joined<A, E> {
        #[pin]
        pub(crate) caller: Caller<Arc<Signal>>,
        #[pin]
        next_error: Option<Waiter<Arc<Failure<E>>>>,
        parting_wake: Option<PartingWake>,
        pub(crate) attempt: A,
        value_type: &'static str,
        pub(crate) kind: CallerKind,
        pub(super) wants_errors: bool,
    }
}

pub(crate) enum Event<Out, E> {
    /// The attempt has succeeded, or another caller saw this error while this one was waiting.
    Ended(Result<(), E>),
    /// This caller has the claim, and the attempt owns no future.
    Turn,
    /// The caller must poll the attempt's future, and then call [`Joined::end_poll`].
    Woken(Box<OwnedFuture<Out>>),
}

/// An executor may hold a wake back until its task's poll has returned, as tokio does for `yield_now`,
/// and lose it if it then stops. So a caller that has polled the future wakes it when it leaves.
struct PartingWake(Arc<Signal>);

impl Drop for PartingWake {
    fn drop(&mut self) {
        self.0.wake_by_ref();
    }
}

impl<A: Deref<Target = SharedAttempt<Out, V, E>>, Out, V, E: Clone> Joined<A, E> {
    pub(crate) fn new(attempt: A, site: Site, kind: CallerKind, wants_errors: bool) -> Self {
        Self {
            caller: Caller::new(Arc::clone(&attempt.signal), site.location),
            next_error: None,
            parting_wake: None,
            attempt,
            value_type: site.value_type,
            kind,
            wants_errors,
        }
    }

    pub(crate) fn site(&self) -> Site {
        self.caller.watch.site(self.value_type)
    }

    /// For a caller that does not have the claim.
    #[inline(never)]
    pub(crate) fn poll(mut self: Pin<&mut Self>, waker: &Waker) -> Poll<Event<Out, E>> {
        let admission = self.as_mut().poll_gate(waker);
        // After the gate, as an error is left before the claim is given up. A caller that waited for
        // one is owed it, even if a later future has succeeded.
        let failure = self.next_error.as_ref().map(Waiter::target);
        if let Some(error) = failure.and_then(|it| it.data.with(|error| error.clone())) {
            self.as_mut().project().next_error.set(None);
            if admission == Poll::Ready(Admission::Claimed) {
                let claim = self.as_mut().take_claim();
                self.attempt.signal.give_back(claim);
            }
            return Poll::Ready(Event::Ended(Err(error)));
        }
        match admission {
            Poll::Pending => self.wait(Reason::Waits, waker),
            Poll::Ready(Admission::Done) => return Poll::Ready(Event::Ended(Ok(()))),
            Poll::Ready(Admission::Claimed) if !self.attempt.signal.begin_poll() => {
                let mut this = self.project();
                this.caller.project().watch.leave();
                this.next_error.set(None);
                return Poll::Ready(Event::Turn);
            }
            Poll::Ready(Admission::Claimed) => {
                let claim = self.as_mut().take_claim();
                if let Some(mut future) = self.attempt.take_future() {
                    future.claim = Some(claim);
                    self.begin_poll(&mut future, waker);
                    return Poll::Ready(Event::Woken(future));
                }
                self.rejoin(Reason::Waits, waker, |it| it.signal.give_back(claim));
            }
        }
        Poll::Pending
    }

    /// Gives the attempt a future, after [`Event::Turn`]. It is then as after [`Event::Woken`].
    #[inline(never)]
    pub(crate) fn start(
        mut self: Pin<&mut Self>,
        waker: &Waker,
        on_retries: Offer,
        make: impl FnOnce(Site) -> BoxFuture<Out>,
    ) -> Box<OwnedFuture<Out>> {
        let (site, claim) = (self.site(), self.as_mut().take_claim());
        let mut future = self.attempt.add_future(claim, on_retries);
        future.make(self.kind, site, || make(site));
        self.begin_poll(&mut future, waker);
        future
    }

    fn begin_poll(self: Pin<&mut Self>, future: &mut OwnedFuture<Out>, waker: &Waker) {
        let this = self.project();
        let parting_wake = || PartingWake(Arc::clone(&this.attempt.signal));
        this.parting_wake.get_or_insert_with(parting_wake);
        future.enter();
        // Before the future's own waits are renewed, so that one of those raises any alarm.
        if this.caller.watch.watched() == Watched::Yes {
            this.caller.record(Reason::Drives, waker, this.value_type);
        }
    }

    /// If the future is ready, `store` must put its value where the callers will look for it, or
    /// return its error.
    #[inline(never)]
    pub(crate) fn end_poll<T>(
        self: Pin<&mut Self>,
        polled: Poll<Out>,
        mut future: Box<OwnedFuture<Out>>,
        waker: &Waker,
        store: impl FnOnce(&A, Out) -> Result<T, E>,
    ) -> Poll<Result<T, E>> {
        let Poll::Ready(output) = polled else {
            future.suspend();
            self.rejoin(Reason::Drives, waker, |attempt| attempt.rest(future));
            return Poll::Pending;
        };
        future.frame = None;
        let result = store(&self.attempt, output).inspect(|_| future.succeed());
        let release = |future| self.attempt.release(future, result.as_ref().err().cloned());
        unwind::both_on(future, |it| it.drop_future(), release);
        Poll::Ready(result)
    }

    /// Joins the chain, and only then lets `give_up` end the claim. The call thus returns to its
    /// executor, even if the future has already woken itself. An alarm is this caller's panic alone.
    #[inline(never)]
    fn rejoin(self: Pin<&mut Self>, why: Reason, waker: &Waker, give_up: impl FnOnce(&A)) {
        let rejoin = |this: &mut Pin<&mut Self>| {
            let admission = this.as_mut().poll_gate(waker);
            debug_assert!(admission.is_pending());
            this.as_mut().wait(why, waker);
        };
        unwind::both_on(self, rejoin, |this| give_up(&this.attempt));
    }

    /// For a caller whose poll of the gate was pending.
    fn wait(self: Pin<&mut Self>, why: Reason, waker: &Waker) {
        let mut this = self.project();
        if *this.wants_errors && this.next_error.is_none() {
            let waiter = Waiter::new(this.attempt.next_error());
            this.next_error.set(Some(waiter));
        }
        if let Some(waiter) = this.next_error.as_pin_mut() {
            if waiter.stage().poll(Role::Observer, waker).is_ready() {
                waker.wake_by_ref();
            }
        }
        // Diagnosis hears of a thread when it parks.
        if *this.kind == CallerKind::Task {
            this.caller.record(why, waker, this.value_type);
        }
    }

    fn poll_gate(self: Pin<&mut Self>, waker: &Waker) -> Poll<Admission> {
        let is_task = self.kind == CallerKind::Task;
        let mut waiter = self.project().caller.waiter();
        loop {
            let admission = waiter.as_mut().stage().poll(Role::Contender, waker);
            // A thread sits an offer out here, so that it never times out on an empty gate.
            if admission.is_ready() || is_task || waiter.target().gate().is_running() {
                return admission;
            }
            sys::yield_now();
        }
    }

    /// The caller keeps its place in line.
    pub(crate) fn take_claim(self: Pin<&mut Self>) -> Claim {
        self.project().caller.waiter().take_claim()
    }
}
