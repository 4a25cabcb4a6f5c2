//! Crowds of futures polled by hand on one thread, so that no executor's cost is counted.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;

use crate::Run;
use crate::cells::Async;

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Room for a future, with a waker of its own. It is allocated before the clock starts.
pub struct Seat<F> {
    future: Pin<Box<Option<F>>>,
    woken: Arc<Flag>,
    waker: Waker,
}

pub fn seats<F>(count: usize) -> Vec<Seat<F>> {
    let seat = |woken: Arc<Flag>| Seat {
        future: Box::pin(None),
        waker: woken.clone().into(),
        woken,
    };
    (0..count).map(|_| seat(Arc::default())).collect()
}

impl<F: Future> Seat<F> {
    pub fn register(&mut self, future: F) {
        self.future.set(Some(future));
        assert!(!self.poll());
    }

    /// Returns whether the seat is empty afterwards.
    fn poll(&mut self) -> bool {
        self.woken.0.store(false, Relaxed);
        let future = self.future.as_mut().as_pin_mut();
        let done =
            future.is_none_or(|it| it.poll(&mut Context::from_waker(&self.waker)).is_ready());
        if done {
            self.future.set(None);
        }
        done
    }
}

/// Polls the futures that are woken, until all have finished.
pub fn finish<F: Future>(seats: &mut [Seat<F>]) {
    let mut left = seats.len();
    while left > 0 {
        for seat in seats.iter_mut().filter(|seat| seat.woken.0.load(Relaxed)) {
            left -= usize::from(seat.future.is_some() && seat.poll());
        }
    }
}

/// An initializer that is pending until it has been opened so many times.
#[derive(Clone)]
pub struct Latch(Arc<Mutex<(usize, Option<Waker>)>>);

impl Default for Latch {
    fn default() -> Self {
        Self::new(1)
    }
}

impl Latch {
    fn new(openings: usize) -> Self {
        Self(Arc::new(Mutex::new((openings, None))))
    }

    pub fn init(&self) -> impl Future<Output = u64> + Send + use<> {
        let latch = self.clone();
        poll_fn(move |cx| match &mut *latch.0.lock().unwrap() {
            (0, _) => Poll::Ready(1),
            (_, waker) => {
                *waker = Some(cx.waker().clone());
                Poll::Pending
            }
        })
    }

    pub fn open(&self) {
        let mut state = self.0.lock().unwrap();
        state.0 -= 1;
        let waker = state.1.take().expect("the initializer has been polled");
        drop(state);
        waker.wake();
    }
}

/// A seat whose future holds `cell` until `latch` opens.
pub fn hold<'a, C: Async>(cell: &'a C, latch: &'a Latch) -> Vec<Seat<impl Future + use<'a, C>>> {
    let mut holder = seats(1);
    holder[0].register(cell.call(|| latch.init()));
    holder
}

pub fn wake<C: Async>(count: usize) -> impl Fn(u64) -> Duration {
    move |runs| {
        // One set of seats serves every run, as an executor's tasks would be in memory already.
        let cells: Vec<_> = (0..runs)
            .map(|_| (C::default(), Latch::default()))
            .collect();
        let mut holders: Vec<_> = cells
            .iter()
            .map(|(cell, latch)| hold(cell, latch))
            .collect();
        let mut seats = seats(count);
        let start = Instant::now();
        for ((cell, latch), holder) in cells.iter().zip(&mut holders) {
            seats
                .iter_mut()
                .for_each(|seat| seat.register(cell.call(|| async { 2 })));
            latch.open();
            finish(holder);
            finish(&mut seats);
        }
        start.elapsed()
    }
}

pub fn cancel<C: Async>(count: usize) -> impl Fn(u64) -> Duration {
    // 617 has no factor in common with a power of ten, so this visits each seat once.
    let scattered: Vec<_> = (0..count).map(|index| index * 617 % count).collect();
    move |runs| {
        let cells: Vec<_> = (0..runs)
            .map(|_| (C::default(), Latch::default()))
            .collect();
        let _holders: Vec<_> = cells
            .iter()
            .map(|(cell, latch)| hold(cell, latch))
            .collect();
        let mut seats = seats(count);
        let start = Instant::now();
        for (cell, _) in &cells {
            seats
                .iter_mut()
                .for_each(|seat| seat.register(cell.call(|| async { 2 })));
            scattered
                .iter()
                .for_each(|&index| seats[index].future.set(None));
        }
        start.elapsed()
    }
}

pub fn wake_lazies(count: usize, suspensions: usize) -> Vec<(&'static str, Run)> {
    macro_rules! forcing {
        (|$latch:ident| $new:expr, |$lazy:ident| $force:expr) => {
            Box::new(move |runs: u64| {
                let new = |$latch: Latch| ($latch.clone(), $new);
                let lazies: Vec<_> = (0..runs).map(|_| new(Latch::new(suspensions))).collect();
                let mut seats = seats(count);
                let start = Instant::now();
                for (latch, $lazy) in &lazies {
                    seats.iter_mut().for_each(|seat| seat.register($force));
                    for _ in 1..suspensions {
                        latch.open();
                        for seat in seats.iter_mut().filter(|seat| seat.woken.0.load(Relaxed)) {
                            assert!(!seat.poll());
                        }
                    }
                    latch.open();
                    finish(&mut seats);
                }
                start.elapsed()
            }) as Run
        };
    }
    vec![
        (
            "once-async",
            forcing!(
                |latch| once_async::LazyAsync::new(move || latch.init()),
                |lazy| lazy.force()
            ),
        ),
        (
            "async-once-cell",
            forcing!(
                |latch| Box::pin(async_once_cell::Lazy::new(latch.init())),
                |lazy| lazy.as_ref().get()
            ),
        ),
        (
            "Shared",
            forcing!(|latch| latch.init().shared(), |lazy| lazy.clone()),
        ),
    ]
}
