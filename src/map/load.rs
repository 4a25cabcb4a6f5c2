//! How a caller comes by a key's value: from another's load, its own initializer, or a resumable load.

use core::any::type_name;
use core::future::poll_fn;
use core::hash::{BuildHasher, Hash};
use core::pin::Pin;
use core::task::{Context, Poll, Waker, ready};
use std::sync::Arc;

use super::errors::CallError;
use super::listings::Loaded;
use super::membership::{Detached, KeyCaller, Membership, Progress};
use crate::attempt::{BoxFuture, Event, Group, Member, OwnTurn, OwnedFuture};
use crate::engine::blocking::in_time;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, Step};
use crate::sys::unwind;

type KeyMember<'a, V> = Pin<&'a mut Member<Loaded<V>>>;

/// What a caller in a key's group does next. Each step returns before the next begins, so only the one that polls a load is
/// on the stack while loads await each other.
pub(super) enum Next<V, E> {
    /// Wait in the group.
    Wait,
    /// It has the claim, for a load of its own.
    TakeTurn,
    PollResumable(Box<OwnedFuture<Loaded<V>>>),
    /// The group was detached and has no load, so the caller leaves it.
    StartAgain,
    BePending,
    Return(Result<V, E>),
}

impl<V, E: CallError<V>> Next<V, E> {
    fn after(loaded: Loaded<V>) -> Self {
        match loaded.map_err(E::from_shared) {
            Ok(value) => Self::Return(Ok(value)),
            Err(Some(error)) => Self::Return(Err(error)),
            // An error of another type is only for other callers.
            Err(None) => Self::Wait,
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> KeyCaller<'_, K, V, S> {
    /// A thread, which has a `parker`, polls any resumable load in here.
    #[inline]
    pub(super) fn wait<E: CallError<V>>(
        self: Pin<&mut Self>,
        waker: &Waker,
        parker: Option<&mut Parker>,
    ) -> Next<V, E> {
        let this = self.project();
        if this.member.has_turn() {
            return Next::TakeTurn;
        }
        match parker {
            None => this.membership.poll_group(this.member, waker),
            Some(parker) => this.membership.block(this.member, parker),
        }
    }

    #[inline(never)]
    pub(super) fn end_resumable_poll<E: CallError<V>>(
        self: Pin<&mut Self>,
        load: Box<OwnedFuture<Loaded<V>>>,
        polled: Poll<Loaded<V>>,
        waker: &Waker,
    ) -> Next<V, E> {
        let this = self.project();
        match this.membership.end_poll(this.member, load, polled, waker) {
            Poll::Pending => Next::BePending,
            Poll::Ready(loaded) => Next::after(loaded),
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    #[inline(never)]
    fn poll_group<E: CallError<V>>(
        &self,
        mut member: KeyMember<'_, V>,
        waker: &Waker,
    ) -> Next<V, E> {
        let Poll::Ready(event) = member.as_mut().poll_in_line(waker) else {
            return Next::BePending;
        };
        match event {
            Event::Done => Next::Return(Ok(self.shared.value.get_done().clone())),
            Event::Error(error) => Next::after(Err(error)),
            Event::Future(load) => Next::PollResumable(load),
            Event::Turn => match self.begin_turn() {
                Ok(()) => Next::TakeTurn,
                // A load here would run beside the key's next one, or ignore an inserted value.
                Err(Detached) => {
                    member.pass_turn();
                    Next::StartAgain
                }
            },
        }
    }

    #[inline(never)]
    fn block<E: CallError<V>>(
        &mut self,
        member: KeyMember<'_, V>,
        parker: &mut Parker,
    ) -> Next<V, E> {
        let polled = member.block_on(parker, |mut member, waker| {
            let mut next = Next::Wait;
            loop {
                next = match next {
                    Next::Wait => self.poll_group(member.as_mut(), waker),
                    Next::PollResumable(load) => {
                        Next::after(ready!(self.poll_resumable(member.as_mut(), load, waker)))
                    }
                    Next::BePending => return Poll::Pending,
                    other => return Poll::Ready(other),
                };
            }
        });
        in_time(polled).unwrap_or(Next::BePending)
    }

    pub(super) fn poll_resumable(
        &mut self,
        member: KeyMember<'_, V>,
        mut load: Box<OwnedFuture<Loaded<V>>>,
        waker: &Waker,
    ) -> Poll<Loaded<V>> {
        let polled = load.poll(member.kind());
        self.end_poll(member, load, polled, waker)
    }

    fn end_poll(
        &mut self,
        member: KeyMember<'_, V>,
        mut load: Box<OwnedFuture<Loaded<V>>>,
        polled: Poll<Loaded<V>>,
        waker: &Waker,
    ) -> Poll<Loaded<V>> {
        let Poll::Ready(loaded) = polled else {
            member.suspend(load, waker);
            return Poll::Pending;
        };
        load.leave_frame();
        match &loaded {
            Ok(value) => {
                let stored = self.store_resumed(value);
                load.end_with_value();
                member.leave_line();
                unwind::both(|| drop(load), || drop(stored));
            }
            Err(error) => {
                load.end_with_error(Arc::clone(error));
                // Before returning: Rust leaks a return value if a local's destructor panics.
                drop(load);
            }
        }
        Poll::Ready(loaded)
    }

    #[inline(never)]
    fn end_own<E: CallError<V>, I>(
        &mut self,
        result: Result<V, E>,
        turn: OwnTurn<'_>,
        mut step: Step<'_, Arc<Group<Loaded<V>>>>,
        init: ClearOnDrop<'_, I>,
    ) -> Next<V, E> {
        match &result {
            Ok(value) => {
                let stored = self.store_own(value);
                if stored.was_alone {
                    turn.succeed_alone(step.succeed());
                } else {
                    turn.succeed(&self.shared.group, step.succeed());
                }
                // Only now, so that a panic in a destructor cannot lose the value.
                drop(stored);
                drop(init);
                step.end();
            }
            Err(error) => {
                drop(init);
                turn.fail(&self.shared.group, error.to_shared(), || drop(step));
            }
        }
        Next::Return(result)
    }
}

impl<K: Hash + Eq, V: Clone + 'static, S: BuildHasher> KeyCaller<'_, K, V, S> {
    /// For a caller that has the turn. Gives the key a resumable load.
    #[inline(never)]
    pub(super) fn start_resumable<E: CallError<V>, Fut>(
        self: Pin<&mut Self>,
        waker: &Waker,
        make: impl FnOnce() -> Fut,
    ) -> Next<V, E>
    where
        Fut: Future<Output = E::Input> + Send + 'static,
    {
        let mut member = self.project().member;
        let groups_waker = member.group().waker();
        let claim = member.as_mut().take_claim();
        let make = || sharing_errors::<V, E, Fut>(make());
        Next::PollResumable(member.start(claim, waker, groups_waker, make))
    }
}

impl<K, V, S> KeyCaller<'_, K, V, S> {
    /// For a caller that has the turn, but whose resumable load has panicked in another caller's poll.
    #[cold]
    pub(super) fn leave_turn_to_others<E>(self: Pin<&mut Self>, waker: &Waker) -> Next<V, E> {
        let this = self.project();
        assert!(
            this.membership.rely_on_others(),
            "once-async: {}, but its resumable load panicked while another caller was polling it, \
             and no other caller has started a new one.",
            this.member.site(),
        );
        this.member.pass_turn();
        waker.wake_by_ref();
        Next::BePending
    }
}

fn sharing_errors<V, E: CallError<V>, Fut>(load: Fut) -> BoxFuture<Loaded<V>>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    // An async block would hold the future twice.
    let mut load = Box::pin(load);
    Box::pin(poll_fn(move |cx| {
        let result = E::from_input(ready!(load.as_mut().poll(cx)));
        Poll::Ready(result.map_err(|error| error.to_shared().expect("its error is shared")))
    }))
}

/// What a call brings to load its key with.
pub(super) trait Load<V, E>: Sized {
    /// Whether the call may load a key that has a value, if [`Self::is_stale`] says so.
    const IS_REFRESH: bool = false;

    fn is_stale(_this: Pin<&mut Option<Self>>, _value: &V) -> bool {
        false
    }

    /// For a caller that has the claim. `this` is `None` if it has been given away.
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Next<V, E>;
}

impl<V: Clone, E: CallError<V>, Fut: Future<Output = E::Input>> Load<V, E> for Fut {
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Next<V, E> {
        let caller = caller.project();
        let membership = caller.membership;
        let (caller, turn) = caller.member.split();
        let mut step = Step::new(caller);
        let mut init = ClearOnDrop(this);
        if membership.progress == Progress::Running {
            step.resume(cx.waker(), type_name::<V>());
        } else {
            membership.progress = Progress::Running;
            step.start(cx.waker(), type_name::<V>());
        }
        let Poll::Ready(output) = init.get().poll(cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Next::BePending;
        };
        membership.end_own(E::from_input(output), turn, step, init)
    }
}

pin_project_lite::pin_project! {
    /// It is not pinned, since it is polled only once it has moved to the group.
    pub(super) struct Resumable<Fut> {
        pub(super) load: Fut,
    }
}

impl<V: Clone + 'static, E: CallError<V>, Fut> Load<V, E> for Resumable<Fut>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        mut this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Next<V, E> {
        if this.is_none() {
            return caller.leave_turn_to_others(cx.waker());
        }
        caller.start_resumable(cx.waker(), || this.take().expect("it was just seen").load)
    }
}
