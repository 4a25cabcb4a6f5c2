//! The two ways to force a lazy. Both join the current attempt, poll it when they win its gate, and
//! join the next if it ends with neither a value nor an error.

use core::mem;
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll};
use core::time::Duration;
use std::sync::Arc;

use pin_project_lite::pin_project;

use super::attempt::{Claim, Membership};
use super::{IntoResult, Joined, Lazy};
use crate::diagnosis::{Waiting, check_future};
use crate::engine::parker::{Parked, Parker};
use crate::engine::polled::ClearOnDrop;
use crate::engine::polled_after_completion;
use crate::gate::{Gate, Role, Turn, Waiter};
use crate::site::Site;
use crate::sys::runtime;

/// How often a thread polls when its runtime may be holding the attempt's wake back.
const NAP: Duration = Duration::from_millis(1);

type Forced<'a, T, E> = Result<&'a T, Arc<E>>;

type PollSlow<This, Output> = fn(Pin<&mut This>, &mut Context<'_>) -> Poll<Output>;

pin_project! {
    pub(crate) struct Forcer<'a, T, E, Out, F> {
        // `None` once finished.
        lazy: Option<&'a Lazy<T, E, Out, F>>,
        location: &'static Location<'static>,
        // Stands in for bounds on `poll`, which would keep `join!` in a spawned task from compiling:
        // the compiler forgets lifetimes when it checks for `Send`.
        poll_slow: PollSlow<Forcer<'a, T, E, Out, F>, Forced<'a, T, E>>,
        #[pin]
        joined: Option<Caller<E>>,
    }
}

pin_project! {
    struct Caller<E> {
        #[pin]
        waiter: Waiter<Arc<Gate>>,
        member: Membership<E>,
    }
}

impl<'a, T, E, Out, F> Forcer<'a, T, E, Out, F> {
    #[inline]
    pub(crate) fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Forced<'a, T, E>> {
        // A caller that has joined an attempt is owed its error, even if a later one succeeded.
        if let (Some(lazy), None) = (self.lazy, &self.joined) {
            if let Some(value) = lazy.slot.get_settled() {
                *self.project().lazy = None;
                return Poll::Ready(Ok(value));
            }
        }
        (self.poll_slow)(self, cx)
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.lazy.is_none()
    }
}

impl<'a, T, E, Out, F, Fut> Forcer<'a, T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    #[inline]
    #[track_caller]
    pub(crate) fn new(lazy: &'a Lazy<T, E, Out, F>) -> Self {
        Self {
            lazy: Some(lazy),
            location: Location::caller(),
            poll_slow: Self::poll_slow,
            joined: None,
        }
    }

    #[cold]
    fn poll_slow(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Forced<'a, T, E>> {
        let this = self.project();
        let lazy = (this.lazy.take()).unwrap_or_else(|| polled_after_completion());
        let site = Site::of::<T>(this.location);
        let waker = cx.waker();
        let mut joined = ClearOnDrop(this.joined);
        loop {
            let Some(caller) = joined.0.as_mut().as_pin_mut() else {
                let member = match lazy.join(site) {
                    Joined::Value(value) => return Poll::Ready(Ok(value)),
                    Joined::Attempt(member) => member,
                };
                let waiter = Waiter::new(Arc::clone(&member.attempt.gate));
                joined.0.set(Some(Caller { waiter, member }));
                continue;
            };
            let caller = caller.project();
            let (mut waiter, member) = (caller.waiter, caller.member);

            let mut turn = waiter.as_mut().poll_turn(waker);
            let mut pending = None;
            if let Poll::Ready(Turn::Claimed(claim)) = turn {
                pending = lazy.drive(member, claim, Some(Waiting::Future(waker)), site);
                // Joining the chain before the claim is given up makes this the newest waiter, and
                // returns to the executor even if the attempt has already woken itself.
                turn = waiter.as_mut().poll_turn(waker);
            }
            if turn.is_pending() {
                check_future(waiter, waker, || site);
                drop(pending);
                mem::forget(joined);
                *this.lazy = Some(lazy);
                return Poll::Pending;
            }
            drop(pending);
            let result = lazy.result_of(member);
            joined.0.set(None);
            if let Some(result) = result {
                return Poll::Ready(result);
            }
        }
    }
}

impl<T, E, Out, F, Fut> Lazy<T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    #[inline]
    #[track_caller]
    pub(crate) fn force_blocking(&self, timeout: Duration) -> Option<Forced<'_, T, E>> {
        match self.slot.get_settled() {
            Some(value) => Some(Ok(value)),
            None => self.force_blocking_slow(timeout, Location::caller()),
        }
    }

    #[cold]
    fn force_blocking_slow(
        &self,
        timeout: Duration,
        location: &'static Location<'static>,
    ) -> Option<Forced<'_, T, E>> {
        let site = Site::of::<T>(location);
        let mut parker = Parker::new(site, timeout);
        let driver = (!parker.is_timed()).then_some(Waiting::Thread);
        let mut joined = None;
        if let Some(result) = self.advance(&mut joined, driver, site) {
            return Some(result);
        }
        if parker.has_expired() {
            return None;
        }
        let nap = runtime::holds_wakes_back().then_some(NAP);
        // One hand-off covers every park, and an attempt that keeps waking itself and never parks.
        runtime::hand_off(|| {
            loop {
                let attempt = &joined.as_ref()?.attempt;
                match parker.park_for(&attempt.gate, Role::Contender, nap) {
                    Parked::Admitted => {}
                    Parked::NapOver => attempt.waker.wake_by_ref(),
                    Parked::TimedOut => return None,
                }
                if let Some(result) = self.advance(&mut joined, driver, site) {
                    return Some(result);
                }
            }
        })
    }

    /// Does all that a thread can without parking. If that gives no result, `joined` is `Some`.
    fn advance(
        &self,
        joined: &mut Option<Membership<E>>,
        driver: Option<Waiting<'_>>,
        site: Site,
    ) -> Option<Forced<'_, T, E>> {
        loop {
            let member = match joined
                .take()
                .map_or_else(|| self.join(site), Joined::Attempt)
            {
                Joined::Value(value) => return Some(Ok(value)),
                Joined::Attempt(member) => joined.insert(member),
            };
            if let Turn::Claimed(claim) = Claim::try_take(&member.attempt.gate)? {
                if self.drive(member, claim, driver, site).is_some() {
                    return None;
                }
            }
            if let Some(result) = self.result_of(&mut joined.take()?) {
                return Some(result);
            }
        }
    }

    /// For an attempt that is over. `None` if it panicked or was aborted.
    fn result_of(&self, member: &mut Membership<E>) -> Option<Forced<'_, T, E>> {
        member.has_polled = false;
        let error = member.attempt.error.with(|error| error.clone()).map(Err);
        error.or_else(|| self.slot.get().map(Ok))
    }
}
