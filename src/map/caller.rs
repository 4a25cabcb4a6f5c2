//! A caller of a key that has no value: what it does about each event of the key's attempt.

use core::any::type_name;
use core::hash::{BuildHasher, Hash};
use core::ops::ControlFlow::{self, Break, Continue};
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use super::errors::{CallError, SharedError};
use super::membership::Membership;
use super::resumable::Loaded;
use super::table::Table;
use crate::attempt::{BoxFuture, Event, Joined};
use crate::diagnosis::Site;
use crate::diagnosis::trace::Outcome;
use crate::engine::{ClearOnDrop, Initializer, Step, blocking};
use crate::gate::Offer;
use crate::sys::CallerKind;

/// How many turns a caller that has nothing to run leaves to the others, who may all be idle.
const TURNS_TO_PASS: u32 = 100_000;

type Busy<'a, V> = crate::attempt::Busy<'a, Loaded<V>, V, SharedError>;

pin_project! {
    pub(super) struct KeyCaller<'a, K, V> {
        #[pin]
        joined: Joined<SharedError>,
        membership: Membership<'a, K, V>,
        turns_passed: u32,
    }
}

/// How a wait for the attempt ends.
pub(super) enum Next<V, E> {
    Return(Result<V, E>),
    /// The caller has the claim, for an initializer of its own.
    Turn,
    /// The attempt was detached and has failed, so the caller goes back to the map.
    StartAgain,
}

impl<'a, K, V> KeyCaller<'a, K, V> {
    pub(super) fn new<E: CallError<V>>(
        membership: Membership<'a, K, V>,
        site: Site,
        kind: CallerKind,
    ) -> Self {
        Self {
            joined: Joined::new(&membership.attempt, site, kind, E::IS_SHARED),
            membership,
            turns_passed: 0,
        }
    }

    pub(super) fn has_claim(&self) -> bool {
        self.joined.has_claim()
    }

    /// For a future that is being dropped.
    #[inline(never)]
    pub(super) fn cancel<I>(self: Pin<&mut Self>, init: Pin<&mut Initializer<I>>) {
        Step::cancel(self.project().joined.caller(), init, type_name::<V>());
    }

    /// After [`Next::Turn`], for a caller whose resumable load has panicked in another caller's poll.
    #[cold]
    pub(super) fn pass_turn(self: Pin<&mut Self>, waker: &Waker) {
        let mut this = self.project();
        *this.turns_passed += 1;
        assert!(
            this.membership.rely_on_others() && *this.turns_passed < TURNS_TO_PASS,
            "once-async: {}, but its resumable load panicked while another caller was polling it, \
             and no other caller has started a new one.",
            this.joined.site(),
        );
        drop(this.joined.as_mut().take_claim());
        waker.wake_by_ref();
    }
}

impl<K: Hash, V: Clone> KeyCaller<'_, K, V> {
    /// As `poll`, for a caller that has no resumable load. It is out of line so that it takes no
    /// stack while the caller's own initializer runs.
    #[inline(never)]
    pub(super) fn wait<S: BuildHasher, E: CallError<V>>(
        self: Pin<&mut Self>,
        table: &Table<K, V, S>,
        waker: &Waker,
    ) -> Poll<Next<V, E>> {
        self.poll(table, waker, || None)
    }

    /// Waits, and polls the attempt's resumable load whenever that needs it. At its turn, the caller
    /// starts one if `start` has one.
    #[inline]
    pub(super) fn poll<S: BuildHasher, E: CallError<V>>(
        self: Pin<&mut Self>,
        table: &Table<K, V, S>,
        waker: &Waker,
        mut start: impl FnMut() -> Option<BoxFuture<Loaded<V>>>,
    ) -> Poll<Next<V, E>> {
        let mut this = self.project();
        loop {
            let joined = this.joined.as_mut();
            let mut busy = match Self::next_poll(joined, this.membership, waker, &mut start) {
                Break(polled) => return polled,
                Continue(busy) => busy,
            };
            let loaded = this.joined.as_mut().poll_future(&mut busy, waker);
            if let Break(polled) = Self::after_poll(this.membership, table, &mut busy, loaded) {
                return polled;
            }
        }
    }

    /// Out of line, as is `after_poll`, to keep the stack small while loads poll each other.
    #[inline(never)]
    fn next_poll<'m, E: CallError<V>>(
        mut joined: Pin<&mut Joined<SharedError>>,
        membership: &'m Membership<'_, K, V>,
        waker: &Waker,
        start: &mut impl FnMut() -> Option<BoxFuture<Loaded<V>>>,
    ) -> ControlFlow<Poll<Next<V, E>>, Busy<'m, V>> {
        let attempt = &*membership.attempt;
        let Poll::Ready(event) = joined.as_mut().poll(attempt, waker) else {
            return Break(Poll::Pending);
        };
        Break(Poll::Ready(match event {
            Event::Done => Next::Return(Ok(attempt.value.get_done().clone())),
            Event::Failed(error) => match E::from_shared(error) {
                Some(error) => Next::Return(Err(error)),
                None => return Self::next_poll(joined, membership, waker, start),
            },
            // A load here would run beside the key's next one, or ignore an inserted value.
            Event::Turn if membership.is_detached() => Next::StartAgain,
            Event::Turn => match start() {
                Some(load) => return Continue(joined.start(attempt, Offer::ToOldest, |_| load)),
                None => Next::Turn,
            },
            Event::Woken(busy) => return Continue(busy),
        }))
    }

    /// Ends a resumable load that is ready. The caller goes on if its error is only for others.
    #[inline(never)]
    fn after_poll<S: BuildHasher, E: CallError<V>>(
        membership: &Membership<'_, K, V>,
        table: &Table<K, V, S>,
        busy: &mut Busy<'_, V>,
        loaded: Poll<Loaded<V>>,
    ) -> ControlFlow<Poll<Next<V, E>>> {
        let result = match loaded {
            Poll::Pending => return Break(Poll::Pending),
            Poll::Ready(Ok(value)) => {
                membership.store(table, &value);
                busy.succeed();
                Ok(value)
            }
            Poll::Ready(Err(error)) => {
                busy.fail(&error);
                match E::from_shared(error) {
                    Some(error) => Err(error),
                    None => return Continue(()),
                }
            }
        };
        Break(Poll::Ready(Next::Return(result)))
    }

    /// Starts or resumes the caller's own initializer, for a caller that has the claim.
    #[inline]
    pub(super) fn poll_own<S: BuildHasher, E: CallError<V>>(
        self: Pin<&mut Self>,
        table: &Table<K, V, S>,
        cx: &mut Context<'_>,
        init: Pin<&mut Option<impl Future<Output = E::Input>>>,
        is_starting: bool,
    ) -> Poll<Next<V, E>> {
        let this = self.project();
        // Dropped in the reverse order: a failed initializer, then the claim, then the error's wakes.
        let mut error_wake = None;
        let mut step = Step::new(this.joined.caller());
        let mut init = ClearOnDrop(init);
        step.enter(is_starting, cx.waker(), type_name::<V>());
        let Poll::Ready(output) = init.get().poll(cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Poll::Pending;
        };
        let result = E::from_input(output);
        match &result {
            // `init` is dropped afterwards, so that a panic there cannot lose the value.
            Ok(value) => {
                let company = this.membership.store(table, value);
                this.membership.conclude(company, step.succeed());
            }
            Err(error) => {
                init.0.set(None);
                error_wake = error
                    .to_shared()
                    .map(|it| this.membership.attempt.share_error(it));
            }
        }
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(init);
        drop(step);
        drop(error_wake);
        Poll::Ready(Next::Return(result))
    }

    /// After [`Next::Turn`], on a thread.
    pub(super) fn run_blocking<S: BuildHasher, E: CallError<V>>(
        self: Pin<&mut Self>,
        table: &Table<K, V, S>,
        init: impl FnOnce() -> E::Input,
    ) -> E::Output {
        let this = self.project();
        let site = this.joined.site();
        let caller = this.joined.caller();
        let signal = caller.waiter.target().clone();
        let running = blocking::Running::start(&signal, caller.waiter().finish_with_claim(), site);
        let result = E::from_input(init());
        match &result {
            Ok(value) => {
                let company = this.membership.store(table, value);
                let (_report, claim) = running.conclude(Outcome::Succeeded);
                this.membership.conclude(company, claim);
            }
            Err(error) => {
                let _wake = error
                    .to_shared()
                    .map(|it| this.membership.attempt.share_error(it));
                drop(running);
            }
        }
        E::into_output(result)
    }
}
