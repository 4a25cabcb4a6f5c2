//! The two ways to force a lazy. Both join the current attempt, poll it when they win its gate, and
//! join the next if it ends with neither a value nor an error.

use core::any::type_name;
use core::future::poll_fn;
use core::panic::Location;
use core::pin::{Pin, pin};
use core::task::{Poll, Waker};
use core::time::Duration;
use std::sync::Arc;

use pin_project_lite::pin_project;

use super::attempt::{Attempt, Claim, PartingWake};
use super::init::{Call, call};
use super::state::{IntoResult, Joined, Lazy};
use super::task::Driver;
use crate::diagnosis::{Link, Site, Watched};
use crate::engine::parker::{Parked, Parker};
use crate::engine::{Caller, ClearOnDrop, DropIfUnfinished, polled_after_completion};
use crate::gate::{Admission, Role, Turn};
use crate::sys::{Visitor, runtime};

/// How often a thread polls when its runtime may be holding the attempt's wake back.
const NAP: Duration = Duration::from_millis(1);

type Forced<'a, T, E> = Result<&'a T, Arc<E>>;

pin_project! {
    pub(crate) struct Forcer<'a, T, E, Out, F> {
        // `None` once finished.
        lazy: Option<&'a Lazy<T, E, Out, F>>,
        location: &'static Location<'static>,
        call: Call<F, Out>,
        #[pin]
        joined: DropIfUnfinished<Option<Member<E>>>,
    }
}

pin_project! {
    struct Member<E> {
        #[pin]
        caller: Caller<Arc<Attempt<E>>>,
        parting_wake: PartingWake,
    }
}

impl<'a, T, E, Out, F> Forcer<'a, T, E, Out, F> {
    #[inline]
    pub(super) fn new<Fut>(
        lazy: &'a Lazy<T, E, Out, F>,
        location: &'static Location<'static>,
    ) -> Self
    where
        F: Fn() -> Fut,
        Fut: Future<Output = Out> + Send + 'static,
    {
        Self {
            lazy: Some(lazy),
            location,
            call,
            joined: DropIfUnfinished::new(None),
        }
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.lazy.is_none()
    }
}

impl<'a, T, E, Out: IntoResult<T, E>, F> Forcer<'a, T, E, Out, F> {
    /// Finishes, if the lazy has its value. That is the whole of most polls.
    #[inline]
    pub(super) fn finish_if_settled(self: Pin<&mut Self>) -> Option<&'a T> {
        let value = self.lazy?.slot.get_settled()?;
        // A caller that has joined an attempt is owed its error, even if a later one succeeded.
        if self.joined.is_some() {
            return None;
        }
        *self.project().lazy = None;
        Some(value)
    }

    #[inline(never)]
    pub(super) fn poll(self: Pin<&mut Self>, waker: &Waker) -> Poll<Forced<'a, T, E>> {
        let this = self.project();
        let Some(lazy) = this.lazy.take() else {
            polled_after_completion();
        };
        let site = Site::of::<T>(this.location);
        let mut joined = ClearOnDrop(this.joined.as_pin_mut());
        let mut has_joined_now = false;
        loop {
            if joined.0.is_none() {
                if has_joined_now {
                    // Attempts may end like that for ever, so the executor gets its turn.
                    waker.wake_by_ref();
                    break;
                }
                let attempt = match lazy.join() {
                    Joined::Value(value) => return Poll::Ready(Ok(value)),
                    Joined::Attempt(attempt) => attempt,
                };
                joined.0.set(Some(Member {
                    caller: Caller::new(attempt, site.location),
                    parting_wake: PartingWake::default(),
                }));
                has_joined_now = true;
            }
            if Self::poll_attempt(lazy, joined.get(), waker, site, *this.call).is_pending() {
                break;
            }
            if let Some(result) = lazy.result_of(joined.get().caller.waiter.target()) {
                return Poll::Ready(result);
            }
            joined.0.set(None);
        }
        joined.keep();
        *this.lazy = Some(lazy);
        Poll::Pending
    }

    /// Waits until the attempt is over, and polls it once if it needs that.
    #[inline]
    fn poll_attempt(
        lazy: &Lazy<T, E, Out, F>,
        mut member: Pin<&mut Member<E>>,
        waker: &Waker,
        site: Site,
        call: Call<F, Out>,
    ) -> Poll<()> {
        let mut caller = member.as_mut().project().caller;
        match caller
            .as_mut()
            .waiter()
            .standing()
            .poll(Role::Contender, waker)
        {
            Poll::Ready(Admission::Done) => Poll::Ready(()),
            Poll::Ready(Admission::Claimed) => Self::drive(lazy, member, waker, site, call),
            Poll::Pending => {
                caller.record(Link::Waits, waker, type_name::<T>());
                Poll::Pending
            }
        }
    }

    /// For a member that has the claim.
    #[inline(never)]
    fn drive(
        lazy: &Lazy<T, E, Out, F>,
        member: Pin<&mut Member<E>>,
        waker: &Waker,
        site: Site,
        call: Call<F, Out>,
    ) -> Poll<()> {
        let member = member.project();
        let mut caller = member.caller;
        let attempt = Arc::clone(caller.waiter.target());
        let claim = caller.as_mut().waiter().take_claim();
        let claim = claim.through(Arc::clone(&attempt.gate));
        member.parting_wake.arm(&attempt);
        let driver = Driver {
            visitor: Visitor::Task,
            site,
            renew_wait: &mut || {
                if caller.watch.watched() == Watched::Yes {
                    caller
                        .as_mut()
                        .record(Link::Drives, waker, type_name::<T>());
                }
            },
        };
        let Some(pending) = lazy.drive(&attempt, claim, driver, call) else {
            return Poll::Ready(());
        };
        // Joining the chain before the claim is given up returns to the executor, even if the attempt
        // has already woken itself.
        let polled = caller
            .as_mut()
            .waiter()
            .standing()
            .poll(Role::Contender, waker);
        debug_assert!(polled.is_pending());
        caller.record(Link::Drives, waker, type_name::<T>());
        drop(pending);
        Poll::Pending
    }
}

impl<T, E, Out, F, Fut> Lazy<T, E, Out, F>
where
    F: Fn() -> Fut,
    Fut: Future<Output = Out> + Send + 'static,
    Out: IntoResult<T, E>,
{
    pub(super) async fn force_mut(
        &mut self,
        location: &'static Location<'static>,
    ) -> Result<&mut T, Arc<E>> {
        {
            let mut forcer = pin!(Forcer::new(self, location));
            poll_fn(|cx| forcer.as_mut().poll(cx.waker())).await?;
        }
        Ok(self.forced_mut())
    }

    pub(super) fn forced_mut(&mut self) -> &mut T {
        self.slot.get_mut().expect("the lazy has just been forced")
    }

    /// Returns `None` at the timeout.
    #[inline]
    #[track_caller]
    pub(super) fn force_blocking(&self, timeout: Duration) -> Option<Forced<'_, T, E>> {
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
        loop {
            let attempt = match self.join() {
                Joined::Value(value) => return Some(Ok(value)),
                Joined::Attempt(attempt) => attempt,
            };
            let mut parting_wake = PartingWake::default();
            let mut advance = || self.advance(&attempt, &mut parting_wake, site);
            if advance().is_pending() {
                outlast(&attempt, &mut parker, advance)?;
            }
            if let Some(result) = self.result_of(&attempt) {
                return Some(result);
            }
            if parker.has_expired() {
                return None;
            }
        }
    }

    /// Polls the attempt once if it needs that. It is ready when it is over.
    fn advance(
        &self,
        attempt: &Arc<Attempt<E>>,
        parting_wake: &mut PartingWake,
        site: Site,
    ) -> Poll<()> {
        let claim = match Claim::try_take(&attempt.gate) {
            None => return Poll::Pending,
            Some(Turn::Done) => return Poll::Ready(()),
            Some(Turn::Claimed(claim)) => claim,
        };
        parting_wake.arm(attempt);
        let driver = Driver {
            visitor: Visitor::Thread,
            site,
            renew_wait: &mut || {},
        };
        match self.drive(attempt, claim, driver, call) {
            Some(_asleep_once_dropped) => Poll::Pending,
            None => Poll::Ready(()),
        }
    }
}

/// Parks and polls until the attempt is over. Returns `None` if the timeout comes first.
fn outlast<E>(
    attempt: &Attempt<E>,
    parker: &mut Parker,
    mut advance: impl FnMut() -> Poll<()>,
) -> Option<()> {
    if parker.has_expired() {
        return None;
    }
    let mut parking = parker.at(&attempt.gate);
    // One hand-off covers every park, and an attempt that keeps waking itself and never parks.
    runtime::hand_off(|| {
        let nap = match runtime::holds_wakes_back() {
            true => NAP,
            false => Duration::MAX,
        };
        loop {
            match parking.nap(Role::Contender, nap) {
                Parked::Woken => {}
                Parked::NapOver => attempt.waker.wake_by_ref(),
                Parked::TimedOut => return None,
            }
            if advance().is_ready() {
                return Some(());
            }
        }
    })
}
