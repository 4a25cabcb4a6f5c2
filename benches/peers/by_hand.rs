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

/// Times crowds of `$count` futures on what `$new` makes, whose initializer pends `$suspensions` times.
macro_rules! crowd {
    ($count:expr, $suspensions:expr, |$latch:ident| $new:expr, |$shared:ident| $call:expr) => {
        Box::new(move |runs: u64| {
            let suspensions: usize = $suspensions;
            let new = |$latch: Latch| ($latch.clone(), $new);
            let all: Vec<_> = (0..runs).map(|_| new(Latch::new(suspensions))).collect();
            let mut seats = seats($count);
            let start = Instant::now();
            for (latch, $shared) in &all {
                seats.iter_mut().for_each(|seat| seat.register($call));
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

pub fn wake_lazies(count: usize, suspensions: usize) -> Vec<(&'static str, Run)> {
    vec![
        (
            "once-async",
            crowd!(
                count,
                suspensions,
                |latch| once_async::LazyAsync::new(move || latch.init()),
                |lazy| lazy.force()
            ),
        ),
        (
            // It wakes only one caller, which stalls the rest if it is idle. So it is a baseline here.
            "async-once-cell, one wake",
            crowd!(
                count,
                suspensions,
                |latch| Box::pin(async_once_cell::Lazy::new(latch.init())),
                |lazy| lazy.as_ref().get()
            ),
        ),
        (
            "Shared",
            crowd!(count, suspensions, |latch| latch.init().shared(), |lazy| {
                lazy.clone()
            }),
        ),
    ]
}

pub fn wake_lazies_that_can_fail(count: usize) -> Vec<(&'static str, Run)> {
    let succeed = |latch: &Latch| latch.init().map(Ok::<_, ()>);
    let ours = crowd!(
        count,
        1,
        |latch| once_async::TryLazyAsync::new(move || succeed(&latch)),
        |lazy| lazy.force()
    );
    let shared = crowd!(count, 1, |latch| succeed(&latch).shared(), |shared| shared
        .clone());
    vec![("once-async", ours), ("Shared", shared)]
}

#[cfg(all(feature = "map", target_pointer_width = "64"))]
pub fn share_an_error(count: usize) -> Vec<(&'static str, Run)> {
    use std::collections::HashMap;

    use futures::future::{BoxFuture, Shared};

    type Loads = Mutex<HashMap<u64, Shared<BoxFuture<'static, Result<u64, Arc<u64>>>>>>;

    async fn fail(latch: &Latch) -> Result<u64, u64> {
        Err(latch.init().await)
    }
    /// The first caller to get the error forgets the load, so that the next can try again.
    async fn join(loads: &Loads, latch: &Latch) -> Result<u64, Arc<u64>> {
        let start = || {
            latch
                .init()
                .map(|error| Err(Arc::new(error)))
                .boxed()
                .shared()
        };
        let load = loads.lock().unwrap().entry(0).or_insert_with(start).clone();
        let result = load.await;
        let mut loads = loads.lock().unwrap();
        if loads.get(&0).is_some_and(|load| load.peek().is_some()) {
            loads.remove(&0);
        }
        result
    }

    let ours = crowd!(
        count,
        1,
        |latch| (once_async::OnceMap::<u64, u64>::from_iter([(1, 1)]), latch),
        |both| both.0.get_or_try_init(&0, fail(&both.1))
    );
    let moka = crowd!(
        count,
        1,
        |latch| (crate::maps::Moka::<u64>::builder().build(), latch),
        |both| both.0.try_get_with(0, fail(&both.1))
    );
    let shared = crowd!(count, 1, |latch| (Loads::default(), latch), |both| join(
        &both.0, &both.1
    ));
    vec![
        ("once-async", ours),
        ("moka", moka),
        ("mutex and Shared", shared),
    ]
}

#[cfg(all(feature = "map", target_pointer_width = "64"))]
pub fn share_a_resumable_load(count: usize, suspensions: usize) -> Vec<(&'static str, Run)> {
    use std::collections::HashMap;

    use futures::future::{BoxFuture, Shared};

    type Loads = Mutex<HashMap<u64, Shared<BoxFuture<'static, u64>>>>;

    fn join(loads: &Loads, load: impl Future<Output = u64> + Send + 'static) -> impl Future {
        let start = || load.boxed().shared();
        loads.lock().unwrap().entry(0).or_insert_with(start).clone()
    }

    let ours = crowd!(
        count,
        suspensions,
        |latch| (once_async::OnceMap::<u64, u64>::from_iter([(1, 1)]), latch),
        |both| both.0.get_or_init_resumable(&0, both.1.init())
    );
    let shared = crowd!(
        count,
        suspensions,
        |latch| (Loads::default(), latch),
        |both| join(&both.0, both.1.init())
    );
    vec![("once-async", ours), ("mutex and Shared", shared)]
}
