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

    #[inline]
    pub(super) fn poll_task(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V, E>> {
        (self.poll)(self, cx, None)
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
        let kind = match parker {
            Some(_) => CallerKind::Thread,
            None => CallerKind::Task,
        };
        let mut next = if caller.0.is_none() {
            Next::Join
        } else {
            Next::Wait
        };
        let mut has_joined = false;
        let result = loop {
            next = match next {
                Next::Join => {
                    has_joined = true;
                    let (init, caller) = (init.0.as_mut(), caller.0.as_mut());
                    Self::look_up_or_join(
                        map,
                        this.key,
                        init,
                        caller,
                        this.location,
                        kind,
                        cx.waker(),
                    )
                }
                Next::Wait => caller.get().wait(cx.waker(), parker.as_deref_mut()),
                Next::TakeTurn => I::take_turn(init.0.as_mut(), caller.get(), cx),
                Next::PollResumable(mut load) => {
                    let polled = load.poll(kind);
                    caller.get().end_resumable_poll(load, polled, cx.waker())
                }
                Next::StartAgain => {
                    caller.clear();
                    start_again(has_joined, cx.waker(), parker.as_deref())
                }
                Next::BePending => {
                    init.keep();
                    caller.keep();
                    *this.map = Some(map);
                    return Poll::Pending;
                }
                Next::Return(result) => break result,
            };
        };
        if result.is_err() && kind == CallerKind::Task {
            runtime::charge_for_failure();
        }
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(init);
        drop(caller);
        Poll::Ready(result)
    }

    #[inline(never)]
    fn look_up_or_join(
        map: &'a OnceMap<K, V, S>,
        key: &Q,
        init: Pin<&mut Option<I>>,
        caller: Pin<&mut Option<KeyCaller<'a, K, V, S>>>,
        location: &'static Location<'static>,
        kind: CallerKind,
        waker: &Waker,
    ) -> Next<V, E> {
        let (place, stored) = map.look_up(key);
        if let Some(value) = stored {
            if !I::is_stale(init, &value) {
                return Next::Return(Ok(value));
            }
        }
        if E::CAN_FAIL && kind == CallerKind::Task && runtime::must_yield_before_retry() {
            waker.wake_by_ref();
            return Next::BePending;
        }
        let joining = Joining {
            site: Site::of::<V>(location),
            kind,
            part: E::PART,
        };
        if I::IS_REFRESH {
            // A value that has been stored since is looked at in the caller's turn.
            map.join(place, key, caller, joining);
            return Next::Wait;
        }
        match map.get_or_join(place, key, caller, joining) {
            Some(value) => Next::Return(Ok(value)),
            None => Next::Wait,
        }
    }
}

/// Groups may be detached for ever. So a thread keeps its timeout, and a task joins only one in each poll.
#[cold]
fn start_again<V, E>(has_joined: bool, waker: &Waker, parker: Option<&Parker>) -> Next<V, E> {
    let must_stop = match parker {
        Some(parker) => parker.has_expired(),
        None => has_joined,
    };
    if must_stop {
        waker.wake_by_ref();
        Next::BePending
    } else {
        Next::Join
    }
}
