//! How a caller comes by a key's value: from another's load, its own initializer, or a resumable load.

use core::any::type_name;
use core::future::poll_fn;
use core::hash::{BuildHasher, Hash};
use core::pin::Pin;
use core::task::{Context, Poll, Waker, ready};
use std::sync::Arc;

use super::errors::CallError;
use super::membership::{KeyCaller, Membership};
use crate::attempt::Event;
use crate::engine::{ClearOnDrop, Step};
use crate::gate::{Gated, Offer};

/// How a wait for the attempt ends.
pub(super) enum Next<V, E> {
    Return(Result<V, E>),
    /// The caller has the claim, for a load of its own.
    Turn,
    /// The attempt was detached and has failed, so the caller goes back to the map.
    StartAgain,
}

impl<K: Hash, V: Clone, S: BuildHasher> KeyCaller<'_, K, V, S> {
    /// Waits, and polls the attempt's resumable load whenever that needs it.
    pub(super) fn poll_next<E: CallError<V>>(
        mut self: Pin<&mut Self>,
        waker: &Waker,
    ) -> Poll<Next<V, E>> {
        while !self.caller.waiter.has_claim() {
            let ended = match ready!(self.as_mut().poll(waker)) {
                Event::Ended(ended) => ended.map(|()| self.attempt.value.get_done().clone()),
                Event::Woken(mut load) => {
                    let polled = load.poll(self.kind);
                    ready!((self.as_mut()).end_poll(polled, load, waker, Membership::store_loaded))
                }
                // A load here would run beside the key's next one, or ignore an inserted value.
                Event::Turn if self.attempt.is_detached() => return Poll::Ready(Next::StartAgain),
                Event::Turn => break,
            };
            // An error of another type is only for other callers.
            match ended.map_err(E::from_shared) {
                Ok(value) => return Poll::Ready(Next::Return(Ok(value))),
                Err(Some(error)) => return Poll::Ready(Next::Return(Err(error))),
                Err(None) => {}
            }
        }
        Poll::Ready(Next::Turn)
    }

    /// For a caller whose resumable load has panicked in another caller's poll.
    #[cold]
    fn pass_turn(mut self: Pin<&mut Self>, waker: &Waker) {
        assert!(
            self.as_mut().project().attempt.rely_on_others(),
            "once-async: {}, but its resumable load panicked while another caller was polling it, \
             and no other caller has started a new one.",
            self.site(),
        );
        drop(self.take_claim());
        waker.wake_by_ref();
    }
}

impl<K: Hash, V: Clone, S: BuildHasher> Membership<'_, K, V, S> {
    /// Ends the caller's own initializer. It is out of line so that it takes no stack while that runs.
    #[inline(never)]
    fn conclude<E: CallError<V>, T, I>(
        &mut self,
        result: Result<V, E>,
        mut step: Step<'_, Arc<Gated<T>>>,
        init: ClearOnDrop<'_, I>,
    ) -> Result<V, E> {
        if let Ok(value) = &result {
            self.is_spare = self.store(value, true);
            let claim = step.succeed();
            // The spare's gate stays empty, for its next load.
            if !self.is_spare {
                claim.complete();
            }
        }
        // Only now, so that a panic in a destructor cannot lose the value. And before returning: Rust
        // leaks a return value if a local's destructor panics.
        drop(init);
        self.release(step, result.as_ref().err().and_then(E::to_shared));
        result
    }
}

pub(super) trait Load<V, E>: Sized {
    /// For a caller that has the claim.
    fn take_turn<K: Hash, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, E>>;
}

impl<V: Clone, E: CallError<V>, Fut: Future<Output = E::Input>> Load<V, E> for Fut {
    fn take_turn<K: Hash, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, E>> {
        let caller = caller.project();
        let member = caller.attempt;
        let mut step = Step::new(caller.caller);
        let mut init = ClearOnDrop(this);
        step.enter(!member.has_started, cx.waker(), type_name::<V>());
        member.has_started = true;
        let Poll::Ready(output) = init.get().poll(cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Poll::Pending;
        };
        Poll::Ready(member.conclude(E::from_input(output), step, init))
    }
}

pin_project_lite::pin_project! {
    /// It is not pinned, since it is polled only once it has moved to the attempt.
    pub(super) struct Resumable<Fut> {
        pub(super) load: Fut,
    }
}

impl<V: Clone + 'static, E: CallError<V>, Fut> Load<V, E> for Resumable<Fut>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    fn take_turn<K: Hash, S: BuildHasher>(
        mut this: Pin<&mut Option<Self>>,
        mut caller: Pin<&mut KeyCaller<'_, K, V, S>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<V, E>> {
        if this.is_none() {
            caller.pass_turn(cx.waker());
            return Poll::Pending;
        }
        let mut load = caller.as_mut().start(cx.waker(), Offer::ToOldest, |_| {
            // An async block would hold the future twice.
            let mut load = Box::pin(this.take().expect("it was just seen").load);
            let share = |error: E| error.to_shared().expect("its error is shared");
            let convert = move |input| E::from_input(input).map_err(share);
            Box::pin(poll_fn(move |cx| load.as_mut().poll(cx).map(convert)))
        });
        let polled = load.poll(caller.kind);
        let polled = (caller.as_mut()).end_poll(polled, load, cx.waker(), Membership::store_loaded);
        polled.map_err(|error| E::from_shared(error).expect("its error is the caller's own"))
    }
}
