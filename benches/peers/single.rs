//! One caller at a time.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;

use crate::Run;
use crate::cells::{Async, Blocking};

/// Not inlined, so that each contestant's loop can be found in the assembly. There is no inner loop:
/// the compiler would unroll it for some contestants and not for others.
#[inline(never)]
fn time(runs: u64, call: impl Fn() -> u64) -> Duration {
    let start = Instant::now();
    for _ in 0..runs {
        black_box(call());
    }
    start.elapsed()
}

#[inline]
fn now<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!(),
    }
}

pub fn initialized_blocking<C: Blocking>() -> impl Fn(u64) -> Duration {
    let cell = C::default();
    cell.block(|| 1);
    move |runs| time(runs, || black_box(&cell).block(|| 2))
}

pub fn initialized_async<C: Async>() -> impl Fn(u64) -> Duration {
    let cell = C::default();
    now(cell.call(|| async { 1 }));
    move |runs| time(runs, || *now(black_box(&cell).call(|| async { 2 })))
}

pub fn first_blocking<C: Blocking>() -> impl Fn(u64) -> Duration {
    |runs| time(runs, || black_box(&C::default()).block(|| 1))
}

pub fn first_async<C: Async>() -> impl Fn(u64) -> Duration {
    |runs| time(runs, || *now(black_box(&C::default()).call(|| async { 1 })))
}

#[cfg(feature = "tokio")]
pub fn first_pending<C: Async>() -> impl Fn(u64) -> Duration {
    let call = || {
        let mut polls = 0;
        let init = std::future::poll_fn(|_| {
            polls += 1;
            if polls == 1 {
                Poll::Pending
            } else {
                Poll::Ready(1)
            }
        });
        let cell = C::default();
        let mut call = pin!(black_box(&cell).call(|| init));
        assert!(call.as_mut().now_or_never().is_none());
        *now(call)
    };
    move |runs| time(runs, call)
}

pub fn initialized_lazies() -> Vec<(&'static str, Run)> {
    fn forcing<L: 'static>(lazy: L, force: impl Fn(&L) -> u64 + 'static) -> Run {
        force(&lazy);
        Box::new(move |runs| time(runs, || force(black_box(&lazy))))
    }
    let ours = once_async::LazyAsync::new(|| async { 1 });
    let peer = Box::pin(async_once_cell::Lazy::new(async { 1 }));
    vec![
        ("once-async", forcing(ours, |lazy| *now(lazy.force()))),
        (
            "async-once-cell",
            forcing(peer, |lazy| *now(lazy.as_ref().get())),
        ),
        (
            "Shared",
            forcing(async { 1 }.shared(), |shared| now(shared.clone())),
        ),
    ]
}
