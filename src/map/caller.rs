//! A caller in a key's group: the steps that it can take there, each of which says what comes [`Next`].

use core::any::type_name;
use core::borrow::Borrow;
use core::future::poll_fn;
use core::hash::{BuildHasher, Hash};
use core::ops::ControlFlow;
use core::pin::Pin;
use core::task::{Context, Poll, Waker, ready};
use std::sync::Arc;

use super::errors::{CallError, LoadError, NextErrorRef};
use super::listings::Loaded;
use super::membership::{Detached, Joining, Membership, ResumableLoad};
use super::shards::{HashAndShard, Shards};
use crate::attempt::{Blocker, BoxFuture, Contender, Event, Failure, MustMakeWay, OwnStep};
use crate::diagnosis::{Frame, Site, WaitsFor};
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, Initializer};
use crate::gate::{GateRef, OnOffer};
use crate::sys::CallerKind;

pin_project_lite::pin_project! {
    pub(super) struct KeyCaller<'a, K, V, S> {
        // Dropped in this order, so that the last caller leaves a group that has no members.
        #[pin]
        contender: Contender<Loaded<V>>,
        membership: Membership<'a, K, V, S>,
    }
}

/// Each step returns before the next begins, so only the one that polls a load is on the stack while loads
/// await each other.
pub(super) enum Next<V, E> {
    Wait,
    /// Let an older caller have the turn, and then wait again.
    MakeWay,
    /// It has the claim, for the load that it has brought.
    TakeTurn,
    PollOwn,
    PollResumable(ResumableLoad<V>),
    /// The group was detached and has no load, so the caller leaves it.
    StartAgain,
    BePending,
    Return(Result<V, E>),
}

/// Joining and waiting.
impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> KeyCaller<'a, K, V, S> {
    /// Returns the key's value, unless this is for a refresh. Otherwise sets `caller`, which must be empty.
    #[inline(never)]
    pub(super) fn get_or_join<Q>(
        mut caller: Pin<&mut Option<Self>>,
        map: &'a Shards<K, V, S>,
        place: HashAndShard<'a, K, V>,
        key: &Q,
        joining: Joining,
        site: Site,
        kind: CallerKind,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let joined = |membership: Membership<'a, K, V, S>, is_alone| {
            let group = Arc::clone(membership.group());
            caller.set(Some(Self {
                contender: Contender::new(group, site, kind, joining.error_type.is_some()),
                membership,
            }));
            // This is under the shard's lock, so the group cannot have been detached, and the caller has
            // nothing to wait for or to check. That gains a sixth on the benchmark "single flight, alone".
            if is_alone {
                let caller = caller.as_pin_mut().expect("it has just been set");
                caller.project().contender.take_turn_if_alone();
            }
        };
        Membership::get_or_join(map, place, key, joining, joined)
    }

    /// A thread, which has a `parker`, makes way and polls any resumable load in here.
    #[inline]
    pub(super) fn wait<E: CallError<V>>(
        self: Pin<&mut Self>,
        waker: &Waker,
        parker: Option<&mut Parker>,
    ) -> Next<V, E> {
        if self.membership.is_loading() {
            return Next::PollOwn;
        }
        if self.contender.has_turn() {
            return Next::TakeTurn;
        }
        match parker {
            None => self.poll_group(waker, OnOffer::SpendPoll),
            Some(parker) => self.block(parker),
        }
    }

    #[inline(never)]
    fn poll_group<E: CallError<V>>(
        self: Pin<&mut Self>,
        waker: &Waker,
        on_offer: OnOffer,
    ) -> Next<V, E> {
        let this = self.project();
        let (mut contender, membership) = (this.contender, this.membership);
        let has_error = || membership.error().is_some();
        let Poll::Ready(event) = contender.as_mut().poll(waker, on_offer, has_error) else {
            return Next::BePending;
        };
        match event {
            Event::Done => Next::Return(Ok(membership.value().clone())),
            Event::Error => {
                let error = membership.error().cloned().and_then(E::from_shared);
                Next::Return(Err(error.expect("it waited for an error of its own type")))
            }
            Event::Future(load) => Next::PollResumable(load),
            Event::MustMakeWay => Next::MakeWay,
            Event::Turn => match membership.begin_turn() {
                Ok(()) => Next::TakeTurn,
                // A load here would run beside the key's next one, or ignore an inserted value.
                Err(Detached) => {
                    contender.pass_turn();
                    Next::StartAgain
                }
            },
        }
    }

    #[inline(never)]
    fn block<E: CallError<V>>(mut self: Pin<&mut Self>, parker: &mut Parker) -> Next<V, E> {
        let blocker = Blocker {
            group: Arc::clone(self.membership.group()),
            waits_for: match self.membership.next_error() {
                Some(_) => WaitsFor::OneAttempt,
                None => WaitsFor::AnyAttempt,
            },
            polls_other_groups: false,
        };
        let in_time = blocker.block_on(parker, |waker, on_offer| {
            let mut next = Next::Wait;
            loop {
                next = match next {
                    Next::Wait => self.as_mut().poll_group(waker, on_offer),
                    Next::PollResumable(mut load) => {
                        let polled = load.poll(CallerKind::Thread);
                        self.as_mut().end_resumable_poll(load, polled, waker)
                    }
                    Next::MakeWay => return Poll::Ready(Err(MustMakeWay)),
                    Next::BePending => return Poll::Pending,
                    other => return Poll::Ready(Ok(other)),
                };
            }
        });
        in_time.unwrap_or(Next::BePending)
    }
}

/// What a caller can do in its turn.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> KeyCaller<'_, K, V, S> {
    /// For a refresh. Continues with the value to replace, or else passes the turn on.
    pub(super) fn value_to_replace<E>(
        self: Pin<&mut Self>,
        is_stale: impl Fn(&V) -> bool,
    ) -> ControlFlow<Next<V, E>, Option<V>> {
        // The predicate runs with the claim held, so its waits are diagnosed as a load's are.
        let frame = Frame::called(self.membership.group().gate());
        let next = match self.membership.stored_value() {
            Ok(Some(value)) if !is_stale(&value) => Next::Return(Ok(value)),
            Ok(old) => return ControlFlow::Continue(old),
            Err(Detached) => Next::StartAgain,
        };
        drop(frame);
        self.project().contender.pass_turn();
        ControlFlow::Break(next)
    }

    /// Gives the key a resumable load.
    #[inline(never)]
    pub(super) fn start_resumable<E: CallError<V>, Fut>(
        self: Pin<&mut Self>,
        waker: &Waker,
        make: impl FnOnce() -> Fut,
    ) -> Next<V, E>
    where
        V: 'static,
        Fut: Future<Output = E::Input> + Send + 'static,
    {
        let this = self.project();
        let next_error = this.membership.next_error().cloned();
        let make = || sharing_errors::<V, E, Fut>(make(), next_error);
        let load = this.contender.start_future(waker, make);
        // From here on a drain waits for the load, and not for this caller.
        this.membership.stop_being_loader();
        Next::PollResumable(load)
    }

    /// For a caller whose resumable load has panicked in another caller's poll.
    #[cold]
    pub(super) fn pass_turn_or_panic<E>(self: Pin<&mut Self>, waker: &Waker) -> Next<V, E> {
        let this = self.project();
        assert!(
            this.membership.rely_on_others(),
            "once-async: {}, but its resumable load panicked while another caller was polling it, \
             and no other caller has started a new one.",
            this.contender.member.site(),
        );
        this.contender.pass_turn();
        waker.wake_by_ref();
        Next::BePending
    }
}

/// Polling a load.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> KeyCaller<'_, K, V, S> {
    pub(super) fn poll_own<I, E: CallError<V>>(
        self: Pin<&mut Self>,
        init: Pin<&mut Option<I>>,
        poll: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<E::Input>,
        cx: &mut Context<'_>,
    ) -> Next<V, E> {
        let this = self.project();
        let mut step = this.contender.own_step();
        // Declared second, so that a panic drops it before the claim is released.
        let mut init = ClearOnDrop(init);
        if this.membership.is_loading() {
            step.resume(cx.waker(), type_name::<V>());
        } else {
            this.membership.begin_own_load();
            step.start(cx.waker(), type_name::<V>());
        }
        let Poll::Ready(output) = poll(init.get(), cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Next::BePending;
        };
        Self::end_own(this.membership, E::from_input(output), step, init)
    }

    #[inline(never)]
    fn end_own<I, E: CallError<V>>(
        membership: &mut Membership<'_, K, V, S>,
        result: Result<V, E>,
        mut step: OwnStep<'_, Loaded<V>>,
        init: ClearOnDrop<'_, I>,
    ) -> Next<V, E> {
        match &result {
            Ok(value) => {
                let stored = membership.store_own(value);
                if stored.was_alone {
                    step.succeed_alone();
                } else {
                    step.succeed();
                }
                // Only now, so that a panic in a destructor cannot lose the value.
                drop(stored);
                drop(init);
                step.end();
            }
            Err(error) => {
                drop(init);
                match to_share(error, membership.next_error().cloned()) {
                    Some(error) => {
                        membership.share_error(error);
                        step.fail(Failure::Shared);
                    }
                    None => step.fail(Failure::Unshared),
                }
            }
        }
        Next::Return(result)
    }

    #[inline(never)]
    pub(super) fn end_resumable_poll<E>(
        self: Pin<&mut Self>,
        load: ResumableLoad<V>,
        polled: Poll<Loaded<V>>,
        waker: &Waker,
    ) -> Next<V, E> {
        let this = self.project();
        let Poll::Ready(loaded) = polled else {
            this.contender.suspend(load, waker);
            return Next::BePending;
        };
        let leave_line = || this.contender.leave_line();
        match this.membership.end_resumable(load, loaded, leave_line) {
            Some(value) => Next::Return(Ok(value)),
            // If the error is of its type it is now owed that, and `Wait` returns it.
            None => Next::Wait,
        }
    }
}

impl<K, V, S> KeyCaller<'_, K, V, S> {
    /// For a call that is being dropped. Its own load, if that has begun, goes before its claim.
    #[inline]
    pub(super) fn cancel<I>(self: Pin<&mut Self>, init: Pin<&mut Initializer<I>>) {
        if self.contender.has_turn() {
            self.project().contender.cancel_own(init);
        }
    }
}

/// Returns `None` for a call that shares no error.
fn to_share<V, E: CallError<V>>(error: &E, goes_to: Option<NextErrorRef>) -> Option<LoadError> {
    Some(LoadError {
        error: error.to_shared()?,
        goes_to: goes_to?,
    })
}

fn sharing_errors<V, E: CallError<V>, Fut>(
    load: Fut,
    mut goes_to: Option<NextErrorRef>,
) -> BoxFuture<Loaded<V>>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    // An async block would hold the future twice.
    let mut load = Box::pin(load);
    Box::pin(poll_fn(move |cx| {
        to_loaded::<V, E>(load.as_mut().poll(cx), &mut goes_to)
    }))
}

/// A function of its own, so that it takes no stack in a debug build while loads await each other.
fn to_loaded<V, E: CallError<V>>(
    polled: Poll<E::Input>,
    goes_to: &mut Option<NextErrorRef>,
) -> Poll<Loaded<V>> {
    Poll::Ready(match E::from_input(ready!(polled)) {
        Ok(value) => Ok(value),
        Err(error) => Err(to_share(&error, goes_to.take()).expect("its error is shared")),
    })
}
