//! A call that loads a key, in a future or on a thread: from the map to the key's attempt, and back.

use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::panic::Location;
use core::pin::{Pin, pin};
use core::task::{Context, Poll, Waker};
use core::time::Duration;
use std::borrow::ToOwned;

use pin_project_lite::pin_project;

use super::caller::{KeyCaller, Next};
use super::errors::CallError;
use super::load::Load;
use super::membership::Found;
use super::table::LazyTable;
use crate::attempt::block_on;
use crate::diagnosis::Site;
use crate::engine::parker::Parker;
use crate::engine::{ClearOnDrop, DropIfUnfinished, Initializer, polled_after_completion};
use crate::sys::{Arc, CallerKind};

type PollFn<This, Out> = fn(Pin<&mut This>, &mut Context<'_>) -> Poll<Out>;

pin_project! {
    pub(crate) struct MapCall<'a, K, V, S, Q: ?Sized, I, Out> {
        #[pin]
        init: Initializer<I>,
        #[pin]
        caller: DropIfUnfinished<Option<KeyCaller<'a, K, V>>>,
        // `None` once finished.
        table: Option<&'a LazyTable<K, V, S>>,
        key: &'a Q,
        location: &'static Location<'static>,
        // Stands in for bounds on the `Future` impls, which would keep `join!` in a spawned task
        // from compiling: the compiler forgets lifetimes when it checks for `Send`.
        poll: PollFn<MapCall<'a, K, V, S, Q, I, Out>, Out>,
    }

    impl<K, V, S, Q: ?Sized, I, Out> PinnedDrop for MapCall<'_, K, V, S, Q, I, Out> {
        #[inline]
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(caller) = this.caller.as_pin_mut().as_pin_mut() {
                caller.cancel(this.init);
            }
        }
    }
}

impl<'a, K, V, S, Q: ?Sized, I, Out> MapCall<'a, K, V, S, Q, I, Out> {
    #[inline]
    pub(super) fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Out> {
        let poll = self.poll;
        poll(self, cx)
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.table.is_none()
    }
}

impl<'a, K, V, S, Q, I, Out> MapCall<'a, K, V, S, Q, I, Out>
where
    K: Hash + Eq + Borrow<Q>,
    V: Clone,
    S: BuildHasher,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    #[inline]
    #[track_caller]
    pub(super) fn new<E>(table: &'a LazyTable<K, V, S>, key: &'a Q, init: I) -> Self
    where
        E: CallError<V, Output = Out>,
        I: Load<V, E>,
    {
        Self {
            init: Initializer::new(init),
            caller: DropIfUnfinished::new(None),
            table: Some(table),
            key,
            location: Location::caller(),
            poll: Self::poll_as::<E>,
        }
    }

    /// Loads that await each other recurse through this, so what they do not need is out of line.
    #[inline]
    fn poll_as<E: CallError<V, Output = Out>>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Out>
    where
        I: Load<V, E>,
    {
        match *self.caller {
            None => self.poll_map::<E>(cx),
            Some(_) => self.poll_attempt::<E>(cx, false),
        }
    }

    #[inline(never)]
    fn poll_map<E: CallError<V, Output = Out>>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Out>
    where
        I: Load<V, E>,
    {
        match self.as_mut().finish_or_join::<E>() {
            Some(value) => Poll::Ready(E::into_output(Ok(value))),
            None => self.poll_attempt::<E>(cx, true),
        }
    }

    /// Finding a value is the whole of most calls.
    #[inline]
    fn finish_or_join<E: CallError<V>>(self: Pin<&mut Self>) -> Option<V> {
        let this = self.project();
        let Some(table) = this.table.take() else {
            polled_after_completion();
        };
        let init = this.init.clear_on_drop();
        match table.get_or_make().value_or_attempt(*this.key) {
            Found::Value(value) => {
                // Before returning: Rust leaks a return value if a local's destructor panics.
                drop(init);
                Some(value)
            }
            Found::Attempt(membership) => {
                init.keep();
                *this.table = Some(table);
                let site = Site::of::<V>(this.location);
                let caller = KeyCaller::new::<E>(membership, site, CallerKind::Task);
                this.caller.as_pin_mut().set(Some(caller));
                None
            }
        }
    }

    #[inline(never)]
    fn poll_attempt<E: CallError<V, Output = Out>>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        has_just_joined: bool,
    ) -> Poll<Out>
    where
        I: Load<V, E>,
    {
        let (table, mut caller, mut init) = self.as_mut().begin_poll();
        let polled = I::poll(init.0.as_mut(), caller.get(), table.get_or_make(), cx);
        caller.keep();
        init.keep();
        self.end_poll(table, polled, cx, has_just_joined)
    }

    /// The call is left finished if the poll panics.
    #[inline]
    #[expect(clippy::type_complexity)]
    fn begin_poll(
        self: Pin<&mut Self>,
    ) -> (
        &'a LazyTable<K, V, S>,
        ClearOnDrop<'_, KeyCaller<'a, K, V>>,
        ClearOnDrop<'_, I>,
    ) {
        let this = self.project();
        let table = this
            .table
            .take()
            .expect("a call that has joined is not finished");
        (
            table,
            ClearOnDrop(this.caller.as_pin_mut()),
            this.init.clear_on_drop(),
        )
    }

    #[inline(never)]
    fn end_poll<E: CallError<V, Output = Out>>(
        mut self: Pin<&mut Self>,
        table: &'a LazyTable<K, V, S>,
        polled: Poll<Next<V, E>>,
        cx: &mut Context<'_>,
        has_just_joined: bool,
    ) -> Poll<Out>
    where
        I: Load<V, E>,
    {
        let this = self.as_mut().project();
        let mut caller = ClearOnDrop(this.caller.as_pin_mut());
        let init = this.init.clear_on_drop();
        match polled {
            Poll::Pending => caller.keep(),
            Poll::Ready(Next::Turn) => {
                caller.get().pass_turn(cx.waker());
                caller.keep();
            }
            Poll::Ready(Next::Return(result)) => {
                // Before returning, as in `finish_or_join`.
                drop(init);
                drop(caller);
                return Poll::Ready(E::into_output(result));
            }
            Poll::Ready(Next::StartAgain) => {
                drop(caller);
                if has_just_joined {
                    // Attempts may be detached for ever, so the executor gets its turn.
                    cx.waker().wake_by_ref();
                }
            }
        }
        init.keep();
        *this.table = Some(table);
        if self.caller.is_none() && !has_just_joined {
            return self.poll_map::<E>(cx);
        }
        Poll::Pending
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> LazyTable<K, V, S> {
    /// Returns `None` at the timeout.
    #[inline]
    #[track_caller]
    pub(super) fn load_blocking<E: CallError<V>, Q>(
        &self,
        key: &Q,
        timeout: Duration,
        init: impl FnOnce() -> E::Input,
    ) -> Option<E::Output>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let table = self.get_or_make();
        let site = Site::of::<V>(Location::caller());
        // Made only if the call has to wait, as that reads the clock.
        let mut parker = None;
        let new_parker = || Parker::new(site, timeout);
        let mut init = Some(init);
        // Rust leaks a return value if a local's destructor panics, so all are dropped before this is one.
        let mut output = None;
        while output.is_none() {
            let membership = match table.value_or_attempt(key) {
                Found::Value(value) => {
                    output = Some(E::into_output(Ok(value)));
                    break;
                }
                Found::Attempt(membership) => membership,
            };
            let attempt = Arc::clone(&membership.attempt);
            let mut caller = pin!(KeyCaller::new::<E>(membership, site, CallerKind::Thread));
            let poll = |waker: &Waker| caller.as_mut().wait::<S, E>(table, waker);
            let waiting = &mut parker;
            output = match block_on(
                &attempt,
                E::IS_SHARED,
                move || waiting.get_or_insert_with(new_parker),
                poll,
            )? {
                Next::Return(result) => Some(E::into_output(result)),
                Next::Turn => init
                    .take()
                    .map(|init| caller.run_blocking::<S, E>(table, init)),
                Next::StartAgain if parker.get_or_insert_with(new_parker).has_expired() => {
                    return None;
                }
                Next::StartAgain => None,
            };
        }
        drop(init);
        output
    }
}
