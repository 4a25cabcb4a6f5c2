//! The two ways to load a key. Both take a seat on its flight, run their own initializer if they win
//! its gate, and start again if it ends with nothing that they can return.

use core::any::type_name;
use core::borrow::Borrow;
use core::hash::{BuildHasher, Hash};
use core::panic::Location;
use core::pin::Pin;
use core::task::{Context, Poll, ready};
use core::time::Duration;
use std::borrow::ToOwned;
use std::sync::Arc;

use pin_project_lite::pin_project;

use super::flight::{Found, Loaded, Seat};
use super::listings::{Cell, Landing};
use super::table::{LazyTable, Table};
use crate::diagnosis::Site;
use crate::diagnosis::trace::Outcome;
use crate::engine::blocking::Attempt;
use crate::engine::parker::Parker;
use crate::engine::{
    Caller, ClearOnDrop, DropIfUnfinished, Initializer, Step, infallible_shared,
    polled_after_completion,
};
use crate::gate::{Admission, Claim, Turn};

type PollFn<This, Out> = fn(Pin<&mut This>, &mut Context<'_>) -> Poll<Out>;

pin_project! {
    pub(crate) struct Loader<'a, K, V, S, Q: ?Sized, Fut, Out> {
        #[pin]
        init: Initializer<Fut>,
        #[pin]
        joined: DropIfUnfinished<Option<Passenger<'a, K, V>>>,
        // `None` once finished.
        table: Option<&'a LazyTable<K, V, S>>,
        key: &'a Q,
        location: &'static Location<'static>,
        // Stands in for bounds on the `Future` impls, which would keep `join!` in a spawned task
        // from compiling: the compiler forgets lifetimes when it checks for `Send`.
        poll: PollFn<Loader<'a, K, V, S, Q, Fut, Out>, Out>,
    }

    impl<K, V, S, Q: ?Sized, Fut, Out> PinnedDrop for Loader<'_, K, V, S, Q, Fut, Out> {
        #[inline]
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(passenger) = this.joined.as_pin_mut().as_pin_mut() {
                passenger.cancel(this.init);
            }
        }
    }
}

pin_project! {
    struct Passenger<'a, K, V> {
        #[pin]
        caller: Caller<Cell<V>>,
        seat: Seat<'a, K, V>,
    }
}

/// When a caller took its seat.
#[derive(Clone, Copy, PartialEq)]
enum Boarded {
    Earlier,
    InThisPoll,
}

impl<K, V, S, Q: ?Sized, Fut, Out> Loader<'_, K, V, S, Q, Fut, Out> {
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

impl<K, V, S> LazyTable<K, V, S>
where
    K: Hash + Eq,
    V: Clone,
    S: BuildHasher,
{
    #[inline]
    #[track_caller]
    pub(super) fn load<'a, Q, Fut>(
        &'a self,
        key: &'a Q,
        init: Fut,
    ) -> Loader<'a, K, V, S, Q, Fut, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        Fut: Future<Output = V>,
    {
        Loader::new(self, key, init, |this, cx| {
            this.poll_load(cx, Ok).map(infallible_shared)
        })
    }

    #[inline]
    #[track_caller]
    pub(super) fn try_load<'a, Q, Fut, E>(
        &'a self,
        key: &'a Q,
        init: Fut,
    ) -> Loader<'a, K, V, S, Q, Fut, Loaded<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        Fut: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        Loader::new(self, key, init, |this, cx| {
            this.poll_load(cx, |result| result)
        })
    }

    /// Returns `None` at the timeout.
    #[inline]
    #[track_caller]
    pub(super) fn load_blocking<Q, E>(
        &self,
        key: &Q,
        timeout: Duration,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Option<Loaded<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let table = self.get_or_make();
        let site = Site::of::<V>(Location::caller());
        // Made only if the call has to wait, as that reads the clock.
        let mut parker = None;
        let new_parker = || Parker::new(site, timeout);
        let others_result = loop {
            let mut seat = match table.value_or_seat(key) {
                Found::Value(value) => break Ok(value),
                Found::Seat(seat) => seat,
            };
            let at_once = Claim::try_take_alone(&seat.cell);
            let has_waited = at_once.is_none();
            let turn = at_once.or_else(|| {
                parker
                    .get_or_insert_with(new_parker)
                    .wait_for_turn(&seat.cell)
            });
            if let Turn::Claimed(claim) = turn? {
                if !(has_waited && seat.is_detached()) {
                    let attempt = Attempt::start(&seat.cell, claim, site);
                    return Some(run_blocking(table, &mut seat, attempt, init));
                }
                claim.publish_shared(Landing::Abandoned);
            } else if let Some(result) = seat.result() {
                break result;
            }
            if parker.get_or_insert_with(new_parker).has_expired() {
                return None;
            }
        };
        // Before returning: Rust leaks a return value if a local's destructor panics.
        drop(init);
        Some(others_result)
    }
}

fn run_blocking<K: Hash, V: Clone, S: BuildHasher, E: Send + Sync + 'static>(
    table: &Table<K, V, S>,
    seat: &mut Seat<'_, K, V>,
    attempt: Attempt<Cell<V>>,
    init: impl FnOnce() -> Result<V, E>,
) -> Loaded<V, E> {
    let result = init().map_err(Arc::new);
    let (outcome, landing) = seat.land(table, &result);
    let (_report, claim) = attempt.conclude(outcome);
    match landing {
        Some(landing) => claim.publish_shared(landing),
        // Nobody waits, and the empty cell can serve another flight.
        None => drop(claim),
    }
    result
}

impl<'a, K, V, S, Q, Fut, Out> Loader<'a, K, V, S, Q, Fut, Out>
where
    K: Hash + Eq + Borrow<Q>,
    V: Clone,
    S: BuildHasher,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    Fut: Future,
{
    #[inline]
    #[track_caller]
    fn new(table: &'a LazyTable<K, V, S>, key: &'a Q, init: Fut, poll: PollFn<Self, Out>) -> Self {
        Self {
            init: Initializer::new(init),
            joined: DropIfUnfinished::new(None),
            table: Some(table),
            key,
            location: Location::caller(),
            poll,
        }
    }

    /// Finding a value is the whole of most calls, so polling a flight is out of line.
    #[inline(always)]
    fn poll_load<E: Send + Sync + 'static>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into_result: impl Fn(Fut::Output) -> Result<V, E> + Copy,
    ) -> Poll<Loaded<V, E>> {
        if self.joined.is_some() {
            let polled = self.as_mut().poll_flight(Boarded::Earlier, cx, into_result);
            if let Some(result) = ready!(polled) {
                return Poll::Ready(result);
            }
        }

        let this = self.as_mut().project();
        let Some(lazy_table) = this.table.take() else {
            polled_after_completion();
        };
        let init = this.init.clear_on_drop();
        let seat = match lazy_table.get_or_make().value_or_seat(*this.key) {
            Found::Seat(seat) => seat,
            Found::Value(value) => {
                // Before returning: Rust leaks a return value if a local's destructor panics.
                drop(init);
                return Poll::Ready(Ok(value));
            }
        };
        init.keep();
        *this.table = Some(lazy_table);
        let caller = Caller::new(seat.cell.clone(), this.location);
        this.joined
            .as_pin_mut()
            .set(Some(Passenger { caller, seat }));

        match ready!(self.poll_flight(Boarded::InThisPoll, cx, into_result)) {
            Some(result) => Poll::Ready(result),
            None => Poll::Pending,
        }
    }

    /// Leaves the flight once it has ended. `None` means that the caller must start again: at once
    /// if it boarded earlier, and otherwise in the next poll, which this asks for.
    #[inline(never)]
    fn poll_flight<E: Send + Sync + 'static>(
        self: Pin<&mut Self>,
        boarded: Boarded,
        cx: &mut Context<'_>,
        into_result: impl Fn(Fut::Output) -> Result<V, E>,
    ) -> Poll<Option<Loaded<V, E>>> {
        let this = self.project();
        let Some(lazy_table) = this.table.take() else {
            polled_after_completion();
        };
        let mut joined = ClearOnDrop(this.joined.as_pin_mut());
        let mut init = this.init.clear_on_drop();
        let table = lazy_table.get_or_make();
        let passenger = joined.get();
        let polled = passenger.poll(table, init.0.as_mut(), boarded, cx, into_result);
        match polled {
            Poll::Pending => joined.keep(),
            Poll::Ready(None) => {
                drop(joined);
                if boarded == Boarded::InThisPoll {
                    // Flights may end like that for ever, so the executor gets its turn.
                    cx.waker().wake_by_ref();
                }
            }
            Poll::Ready(Some(_)) => {
                // Before returning, as in `poll_load`.
                drop(init);
                drop(joined);
                return polled;
            }
        }
        init.keep();
        *this.table = Some(lazy_table);
        polled
    }
}

impl<K, V> Passenger<'_, K, V> {
    #[inline(never)]
    fn cancel<Fut>(self: Pin<&mut Self>, init: Pin<&mut Initializer<Fut>>) {
        Step::cancel(self.project().caller, init, type_name::<V>());
    }
}

impl<K: Hash, V: Clone> Passenger<'_, K, V> {
    /// Waits until the flight has ended. `None` means that the caller must start again.
    #[inline]
    fn poll<S: BuildHasher, Fut: Future, E: Send + Sync + 'static>(
        self: Pin<&mut Self>,
        table: &Table<K, V, S>,
        init: Pin<&mut Option<Fut>>,
        boarded: Boarded,
        cx: &mut Context<'_>,
        into_result: impl Fn(Fut::Output) -> Result<V, E>,
    ) -> Poll<Option<Loaded<V, E>>> {
        let this = self.project();
        let has_waited = boarded == Boarded::Earlier && !this.caller.waiter.has_claim();
        let mut step = Step::new(this.caller);
        // Declared after `step`, so that a failed initializer is dropped before the claim.
        let mut init = ClearOnDrop(init);
        let Poll::Ready(admission) = step.begin(cx.waker(), type_name::<V>()) else {
            init.keep();
            step.keep();
            return Poll::Pending;
        };
        if admission == Admission::Done {
            init.keep();
            return Poll::Ready(this.seat.result());
        }
        if has_waited && this.seat.is_detached() {
            init.keep();
            let claim = step.conclude(Outcome::Cancelled);
            claim.publish_shared(Landing::Abandoned);
            return Poll::Ready(None);
        }

        let Poll::Ready(output) = init.get().poll(cx) else {
            step.suspend(cx.waker(), type_name::<V>());
            init.keep();
            step.keep();
            return Poll::Pending;
        };
        let result = into_result(output).map_err(Arc::new);
        // After a success it is dropped last, so that a panic there cannot lose the value.
        if result.is_err() {
            init.0.set(None);
        }
        match this.seat.land(table, &result) {
            (outcome, Some(landing)) => step.conclude(outcome).publish_shared(landing),
            (outcome, None) => step.report(outcome),
        }
        drop(init);
        Poll::Ready(Some(result))
    }
}
