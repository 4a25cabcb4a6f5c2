//! A call that loads a key, in a future or on a thread: from the map to the key's group, and back.

use core::any::type_name;
use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use super::OnceMap;
use super::errors::CallError;
use super::load::{Load, Next};
use super::membership::{Joining, KeyCaller};
use crate::diagnosis::Site;
use crate::engine::blocking::in_time;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, Initializer, Step, polled_after_completion};
use crate::sys::{CallerKind, runtime};

pin_project_lite::pin_project! {
    pub(super) struct MapCall<'a, K, V, S, Q: ?Sized, I, E> {
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: DropIfUnfinished<Option<KeyCaller<'a, K, V, S>>>,
        // `None` once finished.
        map: Option<&'a OnceMap<K, V, S>>,
        key: &'a Q,
        location: &'static Location<'static>,
        // Stands in for bounds on the `Future` impls, which would keep `join!` in a spawned task
        // from compiling: the compiler forgets lifetimes when it checks for `Send`.
        poll: PollFn<MapCall<'a, K, V, S, Q, I, E>, Result<V, E>>,
    }

    impl<K, V, S, Q: ?Sized, I, E> PinnedDrop for MapCall<'_, K, V, S, Q, I, E> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(caller) = this.caller.as_pin_mut().as_pin_mut() {
                let (caller, _) = caller.project().member.split();
                Step::cancel(caller, this.init, type_name::<V>());
            }
        }
    }
}

type PollFn<This, Out> = fn(Pin<&mut This>, &mut Context<'_>, Option<&mut Parker>) -> Poll<Out>;

impl<K, V, S, Q: ?Sized, I, E> MapCall<'_, K, V, S, Q, I, E> {
    pub(super) fn is_finished(&self) -> bool {
        self.map.is_none()
    }

    /// For a call that cannot fail.
    #[inline]
    pub(super) fn poll_task(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V, E>> {
        (self.poll)(self, cx, None)
    }

    /// As `poll_task`, but a loop of failures yields now and then.
    #[inline]
    pub(super) fn try_poll_task(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V, E>> {
        let is_new = self.map.is_some() && self.caller.is_none();
        if runtime::HAS_BUDGET && is_new && runtime::must_yield_before_retry() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let polled = self.poll_task(cx);
        if let Poll::Ready(Err(_)) = polled {
            runtime::charge_for_failure();
        }
        polled
    }
}

impl<'a, K: Hash + Eq + Borrow<Q>, V: Clone, S: BuildHasher, Q, I, E> MapCall<'a, K, V, S, Q, I, E>
where
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    I: Load<V, E>,
    E: CallError<V>,
{
    #[track_caller]
    pub(super) fn new(map: &'a OnceMap<K, V, S>, key: &'a Q, init: I) -> Self {
        Self {
            init: Initializer::new(init),
            caller: DropIfUnfinished::new(None),
            map: Some(map),
            key,
            location: Location::caller(),
            poll: Self::poll,
        }
    }

    /// For an initializer that is never pending. Returns `None` at the timeout.
    pub(super) fn block(self: Pin<&mut Self>, timeout: Duration) -> Option<Result<V, E>> {
        let parker = &mut Parker::new(Site::of::<V>(self.location), timeout);
        in_time(self.poll(&mut Context::from_waker(Waker::noop()), Some(parker)))
    }

    /// A thread, which has a `parker`, is left pending only at its timeout.
    fn poll(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut parker: Option<&mut Parker>,
    ) -> Poll<Result<V, E>> {
        let this = self.project();
        let Some(map) = this.map.take() else {
            polled_after_completion();
        };
        let mut caller = ClearOnDrop(this.caller.as_pin_mut());
        let mut init = this.init.clear_on_drop();
        let polled = loop {
            let is_joining = caller.0.is_none();
            if is_joining {
                let joining = Joining {
                    site: Site::of::<V>(this.location),
                    kind: caller_kind(&parker),
                    part: E::PART,
                };
                let found = if I::IS_REFRESH {
                    let is_stale = |value: &V| I::is_stale(init.0.as_mut(), value);
                    map.get_fresh_or_join(*this.key, is_stale, caller.0.as_mut(), joining)
                } else {
                    map.get_or_join(*this.key, caller.0.as_mut(), joining)
                };
                if let Some(value) = found {
                    break Poll::Ready(Ok(value));
                }
            }
            let next = match wait_in_group(caller.get(), cx.waker(), parker.as_deref_mut()) {
                Poll::Pending => Poll::Pending,
                Poll::Ready(Some(next)) => Poll::Ready(next),
                Poll::Ready(None) => I::take_turn(init.0.as_mut(), caller.get(), cx),
            };
            match next {
                Poll::Pending => break Poll::Pending,
                Poll::Ready(Next::Return(result)) => break Poll::Ready(result),
                Poll::Ready(Next::StartAgain) => caller.clear(),
            }
            // Groups may be detached for ever, so a thread keeps its timeout, and a task yields.
            let must_stop = match &parker {
                Some(parker) => parker.has_expired(),
                None => is_joining,
            };
            if must_stop {
                cx.waker().wake_by_ref();
                break Poll::Pending;
            }
        };
        if polled.is_pending() {
            init.keep();
            caller.keep();
            *this.map = Some(map);
        } else {
            // Before returning: Rust leaks a return value if a local's destructor panics.
            drop(init);
            drop(caller);
        }
        polled
    }
}

fn caller_kind(parker: &Option<&mut Parker>) -> CallerKind {
    match parker {
        Some(_) => CallerKind::Thread,
        None => CallerKind::Task,
    }
}

/// Is ready with `None` when the caller has the turn.
#[inline]
fn wait_in_group<K: Hash + Eq, V: Clone, S: BuildHasher, E: CallError<V>>(
    caller: Pin<&mut KeyCaller<'_, K, V, S>>,
    waker: &Waker,
    parker: Option<&mut Parker>,
) -> Poll<Option<Next<V, E>>> {
    let caller = caller.project();
    let membership = caller.membership;
    match parker {
        _ if caller.member.has_turn() => Poll::Ready(None),
        None => membership.poll_next(caller.member, waker),
        Some(parker) => {
            let poll = |member: Pin<&mut _>, waker: &_| membership.poll_next(member, waker);
            caller.member.block_on(parker, poll)
        }
    }
}
