//! How a caller comes by a key's value: from another's load, its own initializer, or a resumable load.

use core::any::type_name;
use core::future::poll_fn;
use core::hash::{BuildHasher, Hash};
use core::pin::Pin;
use core::task::{Context, Poll, Waker, ready};
use std::sync::Arc;

use super::errors::CallError;
use super::listings::Loaded;
use super::membership::{Company, KeyCaller, Membership, Progress};
use crate::attempt::{BoxFuture, Event, Group, Member, OwnTurn, OwnedFuture};
use crate::engine::{ClearOnDrop, Step};

type KeyMember<'a, V> = Pin<&'a mut Member<Loaded<V>>>;

/// How a caller's time in a key's group ends.
pub(super) enum Next<V, E> {
    Return(Result<V, E>),
    /// The group was detached and has no load, so the caller goes back to the map.
    StartAgain,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// Waits, and polls the group's resumable load whenever that needs it. Is ready with `None` when
    /// the caller has the turn.
    pub(super) fn poll_next<E: CallError<V>>(
        &mut self,
        mut member: KeyMember<'_, V>,
        waker: &Waker,
    ) -> Poll<Option<Next<V, E>>> {
        while !member.has_turn() {
            let loaded = match ready!(member.as_mut().poll_in_line(waker)) {
                Event::Done => Ok(self.shared.value.get_done().clone()),
                Event::Error(error) => Err(error),
                Event::Future(load) => ready!(self.poll_resumable(member.as_mut(), load, waker)),
                // A load here would run beside the key's next one, or ignore an inserted value.
                Event::Turn if self.begin_turn().is_err() => {
                    member.pass_turn();
                    return Poll::Ready(Some(Next::StartAgain));
                }
                Event::Turn => break,
            };
            match loaded.map_err(E::from_shared) {
                Ok(value) => return Poll::Ready(Some(Next::Return(Ok(value)))),
                Err(Some(error)) => return Poll::Ready(Some(Next::Return(Err(error)))),
                // An error of another type is only for other callers.
                Err(None) => {}
            }
        }
        Poll::Ready(None)
    }

    #[inline]
    pub(super) fn poll_resumable(
        &mut self,
        member: KeyMember<'_, V>,
        mut load: Box<OwnedFuture<Loaded<V>>>,
        waker: &Waker,
    ) -> Poll<Loaded<V>> {
        match load.poll(member.kind()) {
            Poll::Pending => {
                member.suspend(load, waker);
                Poll::Pending
            }
            Poll::Ready(loaded) => Poll::Ready(self.end_resumable(member, load, loaded)),
        }
    }

    /// This and `end_own` are out of line so that they take no stack while loads await each other.
    #[inline(never)]
    fn end_resumable(
        &mut self,
        member: KeyMember<'_, V>,
        mut load: Box<OwnedFuture<Loaded<V>>>,
        loaded: Loaded<V>,
    ) -> Loaded<V> {
        load.leave_frame();
        match &loaded {
            Ok(value) => {
                self.store_resumed(value);
                load.succeed();
                member.leave_line();
            }
            Err(error) => load.fail(Arc::clone(error)),
        }
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(load);
        loaded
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
                match self.store_own(value) {
                    Company::Alone => turn.succeed_alone(step.succeed()),
                    Company::WithOthers => turn.succeed(&self.shared.group, step.succeed()),
                }
                // Only now, so that a panic in a destructor cannot lose the value.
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
    /// For a caller that has the turn. Gives the key a resumable load, and polls that.
    #[inline]
    pub(super) fn start_resumable<E: CallError<V>, Fut>(
        self: Pin<&mut Self>,
        waker: &Waker,
        make: impl FnOnce() -> Fut,
    ) -> Poll<Next<V, E>>
    where
        Fut: Future<Output = E::Input> + Send + 'static,
    {
        let mut this = self.project();
        let groups_waker = this.member.group().waker();
        let claim = this.member.as_mut().take_claim();
        let make = || sharing_errors::<V, E, Fut>(make());
        let load = this.member.as_mut().start(claim, waker, groups_waker, make);
        let polled = this.membership.poll_resumable(this.member, load, waker);
        let own_error = |error| E::from_shared(error).expect("its error is the caller's own");
        polled.map_err(own_error).map(Next::Return)
    }

    /// For a caller that has the turn, but whose resumable load has panicked in another caller's poll.
    #[cold]
    pub(super) fn make_way(self: Pin<&mut Self>, waker: &Waker) {
        let this = self.project();
        assert!(
            this.membership.rely_on_others(),
            "once-async: {}, but its resumable load panicked while another caller was polling it, \
             and no other caller has started a new one.",
            this.member.site(),
        );
        this.member.pass_turn();
        waker.wake_by_ref();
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
    /// Whether the call asks [`Self::is_stale`] before it returns a stored value.
    const IS_REFRESH: bool = false;

    fn is_stale(_this: Pin<&mut Option<Self>>, _value: &V) -> bool {
        false
    }

    /// For a caller that has the claim. `this` is `None` if it has been given away.
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Poll<Next<V, E>>;
}

impl<V: Clone, E: CallError<V>, Fut: Future<Output = E::Input>> Load<V, E> for Fut {
    fn take_turn<K: Hash + Eq, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Poll<Next<V, E>> {
        let caller = caller.project();
        let membership = caller.membership;
        let (caller, turn) = caller.member.split();
        let mut step = Step::new(caller);
        let mut init = ClearOnDrop(this);
        step.enter(cx.waker(), type_name::<V>());
        if membership.progress != Progress::Running {
            membership.progress = Progress::Running;
            step.report_start(type_name::<V>());
        }
        let Poll::Ready(output) = init.get().poll(cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Poll::Pending;
        };
        Poll::Ready(membership.end_own(E::from_input(output), turn, step, init))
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
    ) -> Poll<Next<V, E>> {
        if this.is_none() {
            caller.make_way(cx.waker());
            return Poll::Pending;
        }
        caller.start_resumable(cx.waker(), || this.take().expect("it was just seen").load)
    }
}
