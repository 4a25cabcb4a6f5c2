//! One caller's part in a shared attempt, whether it is a task or a thread.

use core::pin::Pin;
use core::task::{Poll, Waker};
use std::sync::Arc;
use std::task::Wake;

use pin_project_lite::pin_project;

use super::owned::BoxFuture;
use super::shared::{Busy, Failure, Pollable, SharedAttempt};
use super::signal::{Claim, Signal};
use crate::diagnosis::{Frame, Link, Site, Watched};
use crate::engine::Caller;
use crate::gate::{Admission, GateRef, Offer, Role, Waiter};
use crate::sys::{self, CallerKind, unwind};

pin_project! {
    /// `E` is the attempt's error. Each method must be given the attempt that this was made for.
    pub(crate) struct Joined<E> {
        #[pin]
        caller: Caller<Arc<Signal>>,
        #[pin]
        next_error: Option<Waiter<Arc<Failure<E>>>>,
        parting_wake: PartingWake,
        value_type: &'static str,
        kind: CallerKind,
        wants_errors: bool,
    }
}

pub(crate) enum Event<'a, Out, V, E> {
    /// The attempt has succeeded.
    Done,
    /// Another caller saw this error while this one was waiting.
    Failed(E),
    /// This caller has the claim, and the attempt owns no future.
    Turn,
    /// The attempt's future needs [`Joined::poll_future`].
    Woken(Busy<'a, Out, V, E>),
}

/// An executor may hold a wake back until its task's poll has returned, as tokio does for `yield_now`,
/// and lose it if it then stops. So a caller that has polled the future wakes it when it leaves. That
/// also lets the signal be freed, as a sleeping one holds its own claim.
struct PartingWake(Option<Arc<Signal>>);

impl Drop for PartingWake {
    fn drop(&mut self) {
        if let Some(signal) = self.0.take() {
            signal.wake();
        }
    }
}

impl<E: Clone> Joined<E> {
    pub(crate) fn new<Out, V>(
        attempt: &SharedAttempt<Out, V, E>,
        site: Site,
        kind: CallerKind,
        wants_errors: bool,
    ) -> Self {
        Self {
            caller: Caller::new(Arc::clone(&attempt.signal), site.location),
            next_error: None,
            parting_wake: PartingWake(None),
            value_type: site.value_type,
            kind,
            wants_errors,
        }
    }

    #[inline(never)]
    pub(crate) fn poll<'a, Out, V>(
        mut self: Pin<&mut Self>,
        attempt: &'a SharedAttempt<Out, V, E>,
        waker: &Waker,
    ) -> Poll<Event<'a, Out, V, E>> {
        let admission = self.as_mut().poll_gate(waker);
        // After the gate, as an error is left before the claim is given up. A caller that waited for
        // one is owed it, even if a later future has succeeded.
        if let Some(error) = self.as_mut().take_error() {
            if admission == Poll::Ready(Admission::Claimed) {
                attempt.signal.release(self.take_claim());
            }
            return Poll::Ready(Event::Failed(error));
        }
        match admission {
            Poll::Pending => self.wait(attempt, Link::Waits, waker),
            Poll::Ready(Admission::Done) => return Poll::Ready(Event::Done),
            Poll::Ready(Admission::Claimed) => match attempt.take_future() {
                Pollable::Nothing => {
                    let mut this = self.project();
                    this.caller.project().watch.leave();
                    this.next_error.set(None);
                    return Poll::Ready(Event::Turn);
                }
                Pollable::Future(future) => {
                    let busy = Busy::new(attempt, future, Some(self.take_claim()));
                    return Poll::Ready(Event::Woken(busy));
                }
                Pollable::NotYet => {
                    let mut claim = Some(self.as_mut().take_claim());
                    let sleep = || attempt.signal.sleep(claim.take().expect("called once"));
                    unwind::both(|| self.as_mut().rejoin(attempt, Link::Waits, waker), sleep);
                }
            },
        }
        Poll::Pending
    }

    /// Gives the attempt a future, after [`Event::Turn`]. Callers who would not all start the same one
    /// need offers, `on_retries`, to take turns.
    #[inline(never)]
    pub(crate) fn start<'a, Out, V>(
        mut self: Pin<&mut Self>,
        attempt: &'a SharedAttempt<Out, V, E>,
        on_retries: Offer,
        make: impl FnOnce(Site) -> BoxFuture<Out>,
    ) -> Busy<'a, Out, V, E> {
        let mut busy = attempt.add_future(self.as_mut().take_claim(), on_retries);
        let site = self.site();
        busy.future().start(self.kind, site, || make(site));
        busy
    }

    /// Polls the attempt's future once. If that is ready, `busy` must be told how it has ended.
    ///
    /// Attempts that await each other recurse through this, so all else is out of line.
    #[inline]
    pub(crate) fn poll_future<Out, V>(
        mut self: Pin<&mut Self>,
        busy: &mut Busy<'_, Out, V, E>,
        waker: &Waker,
    ) -> Poll<Out> {
        let frame = self.as_mut().enter(busy, waker);
        let polled = busy.future().poll(self.kind);
        if polled.is_pending() {
            self.suspend(busy, frame, waker);
        }
        polled
    }

    #[inline(never)]
    fn enter<Out, V>(self: Pin<&mut Self>, busy: &mut Busy<'_, Out, V, E>, waker: &Waker) -> Frame {
        let this = self.project();
        let signal = || Arc::clone(&busy.attempt.signal);
        this.parting_wake.0.get_or_insert_with(signal);
        let frame = busy.future().enter();
        // Before the future's own waits are renewed, so that one of those raises any alarm.
        if this.caller.watch.watched() == Watched::Yes {
            this.caller.record(Link::Drives, waker, this.value_type);
        }
        frame
    }

    #[inline(never)]
    fn suspend<Out, V>(
        mut self: Pin<&mut Self>,
        busy: &mut Busy<'_, Out, V, E>,
        frame: Frame,
        waker: &Waker,
    ) {
        busy.future().suspend(frame);
        let attempt = busy.attempt;
        // An alarm is this caller's panic, and the future lives on.
        let rejoin = || self.as_mut().rejoin(attempt, Link::Drives, waker);
        unwind::both(rejoin, || busy.rest());
    }

    /// Joins the chain before the claim is given up. The call then returns to its executor, even if
    /// the future has already woken itself.
    fn rejoin<Out, V>(
        mut self: Pin<&mut Self>,
        attempt: &SharedAttempt<Out, V, E>,
        link: Link,
        waker: &Waker,
    ) {
        let admission = self.as_mut().poll_gate(waker);
        debug_assert!(admission.is_pending());
        self.wait(attempt, link, waker);
    }

    /// For a caller whose poll of the gate was pending.
    fn wait<Out, V>(
        self: Pin<&mut Self>,
        attempt: &SharedAttempt<Out, V, E>,
        link: Link,
        waker: &Waker,
    ) {
        let mut this = self.project();
        if *this.wants_errors && this.next_error.is_none() {
            this.next_error.set(Some(Waiter::new(attempt.next_error())));
        }
        if let Some(waiter) = this.next_error.as_pin_mut() {
            if waiter.stage().poll(Role::Observer, waker).is_ready() {
                waker.wake_by_ref();
            }
        }
        // Diagnosis hears of a thread when it parks.
        if *this.kind == CallerKind::Task {
            this.caller.record(link, waker, this.value_type);
        }
    }

    fn poll_gate(self: Pin<&mut Self>, waker: &Waker) -> Poll<Admission> {
        let this = self.project();
        let mut waiter = this.caller.waiter();
        loop {
            let admission = waiter.as_mut().stage().poll(Role::Contender, waker);
            // A thread sits an offer out here, so that it never times out on an empty gate.
            let is_task = *this.kind == CallerKind::Task;
            if admission.is_ready() || is_task || waiter.target().gate().is_running() {
                return admission;
            }
            sys::yield_now();
        }
    }

    fn take_error(self: Pin<&mut Self>) -> Option<E> {
        let failure = self.next_error.as_ref()?.target();
        let error = failure.data.with(|error| error.clone())?;
        self.project().next_error.set(None);
        Some(error)
    }
}

impl<E> Joined<E> {
    pub(crate) fn site(&self) -> Site {
        self.caller.watch.site(self.value_type)
    }

    #[cfg(feature = "map")]
    pub(crate) fn has_claim(&self) -> bool {
        self.caller.waiter.has_claim()
    }

    /// After [`Event::Turn`], for a caller that runs its own initializer.
    #[cfg(feature = "map")]
    pub(crate) fn caller(self: Pin<&mut Self>) -> Pin<&mut Caller<Arc<Signal>>> {
        self.project().caller
    }

    /// After [`Event::Turn`]. The caller keeps its place in line.
    pub(crate) fn take_claim(self: Pin<&mut Self>) -> Claim {
        self.project().caller.waiter().take_claim()
    }
}
