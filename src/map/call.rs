//! A call that loads a key, in a future or on a thread: from the map to the key's attempt, and back.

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
use super::membership::KeyCaller;
use crate::diagnosis::Site;
use crate::engine::blocking::in_time;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, Initializer, Step, polled_after_completion};
use crate::sys::CallerKind;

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
        pub(super) poll: PollFn<MapCall<'a, K, V, S, Q, I, E>, Result<V, E>>,
    }

    impl<K, V, S, Q: ?Sized, I, E> PinnedDrop for MapCall<'_, K, V, S, Q, I, E> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(caller) = this.caller.as_pin_mut().as_pin_mut() {
                Step::cancel(caller.project().caller, this.init, type_name::<V>());
            }
        }
    }
}

type PollFn<This, Out> = fn(Pin<&mut This>, &mut Context<'_>, Option<&mut Parker>) -> Poll<Out>;

impl<K, V, S, Q: ?Sized, I, E> MapCall<'_, K, V, S, Q, I, E> {
    pub(super) fn is_finished(&self) -> bool {
        self.map.is_none()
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
        let kind = (parker.as_ref()).map_or(CallerKind::Task, |_| CallerKind::Thread);
        let polled = loop {
            let is_joining = caller.0.is_none();
            if is_joining {
                let empty = caller.0.as_mut();
                if let Some(value) = map.get_or_join::<E, Q>(this.key, empty, this.location, kind) {
                    break Poll::Ready(Ok(value));
                }
            }
            let next = match &mut parker {
                None => caller.get().poll_next(cx.waker()),
                Some(parker) => caller.get().block_on(parker, KeyCaller::poll_next),
            };
            match next {
                Poll::Pending => break Poll::Pending,
                Poll::Ready(Next::Return(result)) => break Poll::Ready(result),
                Poll::Ready(Next::Turn) => break I::take_turn(init.0.as_mut(), caller.get(), cx),
                Poll::Ready(Next::StartAgain) => caller.clear(),
            }
            // Attempts may be detached for ever, so a thread keeps its timeout, and a task yields.
            if parker.as_ref().map_or(is_joining, |it| it.has_expired()) {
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
