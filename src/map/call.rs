//! A call that loads a key, in a future or on a thread: from the map to the key's group, and back.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};
use core::time::Duration;

use super::caller::{KeyCaller, Next};
use super::errors::CallError;
use super::load::Load;
use super::membership::Joining;
use super::shards::{Keep, Shards};
use crate::diagnosis::Site;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, Initializer, polled_after_completion};
use crate::sys::{CallerKind, runtime};

pin_project_lite::pin_project! {
    pub(super) struct MapCall<'a, K, V, S, Q: ?Sized, I, E> {
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: DropIfUnfinished<Option<KeyCaller<'a, K, V, S>>>,
        // `None` once finished.
        map: Option<&'a Shards<K, V, S>>,
        key: &'a Q,
        location: &'static Location<'static>,
        steps: Steps<MapCall<'a, K, V, S, Q, I, E>, V, E>,
    }

    impl<K, V, S, Q: ?Sized, I, E> PinnedDrop for MapCall<'_, K, V, S, Q, I, E> {
        #[inline]
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(caller) = this.caller.as_pin_mut().as_pin_mut() {
                caller.cancel(this.init);
            }
        }
    }
}

/// The two halves of a call. As values they stand in for bounds on the `Future` impls, which would keep
/// `join!` in a spawned task from compiling: the compiler forgets lifetimes when it checks for `Send`.
///
/// Each finishes the call if it returns its result or panics. With two, a hit runs none of the second,
/// and the first takes no stack while loads await each other.
struct Steps<Call, V, E> {
    arrive: fn(Pin<&mut Call>, CallerKind) -> Arrival<V>,
    poll_in_group: PollInGroup<Call, Result<V, E>>,
}

/// Is ready with `None` if the caller has left its group, to start again.
type PollInGroup<Call, Out> =
    fn(Pin<&mut Call>, &mut Context<'_>, Option<&mut Parker>) -> Poll<Option<Out>>;

/// What comes of going to the map.
enum Arrival<V> {
    Found(V),
    Joined,
    /// The task has spent its budget on failures.
    MustYield,
}

impl<K, V, S, Q: ?Sized, I, E> MapCall<'_, K, V, S, Q, I, E> {
    pub(super) fn is_finished(&self) -> bool {
        self.map.is_none()
    }

    #[inline]
    pub(super) fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V, E>> {
        loop {
            let is_arriving = self.caller.is_none();
            if is_arriving {
                match (self.steps.arrive)(self.as_mut(), CallerKind::Task) {
                    Arrival::Found(value) => return Poll::Ready(Ok(value)),
                    Arrival::Joined => {}
                    Arrival::MustYield => break,
                }
            }
            match (self.steps.poll_in_group)(self.as_mut(), cx, None) {
                Poll::Pending => return Poll::Pending,
                Poll::Ready(Some(result)) => return Poll::Ready(result),
                // Groups may be detached for ever, so a task joins only one in each poll.
                Poll::Ready(None) if is_arriving => break,
                Poll::Ready(None) => {}
            }
        }
        self.wake_itself(cx.waker());
        Poll::Pending
    }

    /// For a call that is in no group. Like any other, a panic here finishes it.
    #[cold]
    fn wake_itself(self: Pin<&mut Self>, waker: &Waker) {
        let this = self.project();
        let (map, init) = (this.map.take(), this.init.clear_on_drop());
        waker.wake_by_ref();
        init.keep();
        *this.map = map;
    }
}

impl<'a, K: Hash + Eq + Borrow<Q>, V: Clone, S: BuildHasher, Q, I, E> MapCall<'a, K, V, S, Q, I, E>
where
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    I: Load<V, E>,
    E: CallError<V>,
{
    #[track_caller]
    pub(super) fn new(map: &'a Shards<K, V, S>, key: &'a Q, init: I) -> Self {
        Self {
            init: Initializer::new(init),
            caller: DropIfUnfinished::new(None),
            map: Some(map),
            key,
            location: Location::caller(),
            steps: Steps {
                arrive: Self::arrive,
                poll_in_group: Self::poll_in_group,
            },
        }
    }

    /// For an initializer that is never pending. Returns `None` at the timeout.
    pub(super) fn block(mut self: Pin<&mut Self>, timeout: Duration) -> Option<Result<V, E>> {
        let parker = &mut Parker::new(Site::of::<V>(self.location), timeout);
        let cx = &mut Context::from_waker(Waker::noop());
        loop {
            if let Arrival::Found(value) = self.as_mut().arrive(CallerKind::Thread) {
                return Some(Ok(value));
            }
            match self.as_mut().poll_in_group(cx, Some(parker)) {
                Poll::Ready(Some(result)) => return Some(result),
                Poll::Ready(None) if !parker.has_expired() => {}
                Poll::Ready(None) | Poll::Pending => return None,
            }
        }
    }

    #[inline(never)]
    fn arrive(self: Pin<&mut Self>, kind: CallerKind) -> Arrival<V> {
        let this = self.project();
        let Some(map) = this.map.take() else {
            polled_after_completion();
        };
        let mut init = this.init.clear_on_drop();
        let (hash, shard) = map.locate(*this.key);
        let stored = match map.keep {
            Keep::Value => shard.read(|shard| shard.values.get(hash, *this.key).cloned()),
            Keep::Nothing => None,
        };
        if let Some(value) = stored {
            if !init.get().is_stale(&value) {
                // Before returning: Rust leaks a return value if a local's destructor panics.
                drop(init);
                return Arrival::Found(value);
            }
        }

        let must_yield =
            E::CAN_FAIL && kind == CallerKind::Task && runtime::must_yield_before_retry();
        let arrival = if must_yield {
            Arrival::MustYield
        } else {
            let joining = Joining {
                is_refresh: I::IS_REFRESH,
                has_load: init.get().has_load(),
                error_type: E::shared_type(),
            };
            let (caller, site) = (this.caller.as_pin_mut(), Site::of::<V>(this.location));
            let place = (hash, shard);
            let stored = KeyCaller::get_or_join(caller, map, place, *this.key, joining, site, kind);
            if let Some(value) = stored {
                drop(init);
                return Arrival::Found(value);
            }
            Arrival::Joined
        };
        init.keep();
        *this.map = Some(map);
        arrival
    }

    /// A thread, which has a `parker`, is pending only at its timeout.
    fn poll_in_group(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut parker: Option<&mut Parker>,
    ) -> Poll<Option<Result<V, E>>> {
        let this = self.project();
        let map = this.map.take();
        let mut caller = ClearOnDrop(this.caller.as_pin_mut());
        let mut init = this.init.clear_on_drop();
        let mut next = Next::Wait;
        let unfinished = loop {
            next = match next {
                Next::Wait => caller.get().wait(cx.waker(), parker.as_deref_mut()),
                Next::MakeWay => {
                    // Sleeping would let an idle caller stall this one.
                    cx.waker().wake_by_ref();
                    Next::BePending
                }
                Next::TakeTurn => init.get().take_turn(caller.get(), cx.waker()),
                Next::PollOwn => caller.get().poll_own(init.0.as_mut(), I::poll_own, cx),
                Next::PollResumable(mut load) => {
                    let polled = load.poll(CallerKind::Task);
                    caller.get().end_resumable_poll(load, polled, cx.waker())
                }
                Next::StartAgain => {
                    caller.clear();
                    break Poll::Ready(None);
                }
                Next::BePending => break Poll::Pending,
                Next::Return(result) => {
                    if result.is_err() && parker.is_none() {
                        runtime::charge_for_failure();
                    }
                    // Before returning, as in `arrive`.
                    drop(init);
                    drop(caller);
                    return Poll::Ready(Some(result));
                }
            };
        };
        init.keep();
        caller.keep();
        *this.map = map;
        unfinished
    }
}
