//! Puts this crate and its peers through several kinds of trouble, and prints what each does.
//! Where tokio's two runtimes disagree, the outcome is "current-thread / multi-thread".
//!
//! ```sh
//! cargo run --example compare --features map
//! ```

#[allow(dead_code, reason = "the benchmarks use the rest")]
#[path = "../benches/peers/cells.rs"]
mod cells;

#[cfg(all(feature = "map", target_pointer_width = "64"))]
#[path = "compare/keyed.rs"]
mod keyed;

use std::future::{pending, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Wake, Waker};
use std::thread;
use std::time::Duration;

use cells::{
    Async, AsyncLock, AsyncOnceCell, Asyncband, Blocking, Cell, OnceCell, Ours, Std, Tokio,
};
use futures::poll;
use tokio::runtime::Builder;
use tokio::sync::{Barrier, oneshot};
use tokio::time::{Instant, sleep, timeout};

/// How long a scenario has before it counts as stuck.
const PATIENCE: Duration = Duration::from_secs(3);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// A cell that notes when its latest attempt started.
#[derive(Default)]
struct Observed<C> {
    cell: C,
    latest_start: Mutex<Option<Instant>>,
}

impl<C> Observed<C> {
    async fn attempt<F: Future>(&self, init: impl FnOnce() -> F) -> F::Output {
        *self.latest_start.lock().unwrap() = Some(Instant::now());
        init().await
    }

    fn keeps_starting(&self) -> bool {
        let latest = *self.latest_start.lock().unwrap();
        latest.is_some_and(|start| start.elapsed() < PATIENCE / 3)
    }
}

impl<C: Cell> Cell for Observed<C> {
    const NAME: &str = C::NAME;
}

impl<C: Async> Async for Observed<C> {
    fn call<F>(&self, init: impl FnOnce() -> F + Send) -> impl Future<Output = &u64> + Send
    where
        F: Future<Output = u64> + Send,
    {
        self.cell.call(|| self.attempt(init))
    }

    fn try_call<F>(
        &self,
        init: impl FnOnce() -> F + Send,
    ) -> impl Future<Output = Result<&u64, ()>> + Send
    where
        F: Future<Output = Result<u64, ()>> + Send,
    {
        self.cell.try_call(|| self.attempt(init))
    }
}

/// An initializer waits for its own cell.
async fn recursion<C: Async>(cell: &'static C) {
    cell.call(|| async { *cell.call(|| ready(1)).await }).await;
}

/// Two tasks' initializers wait for each other's cells.
async fn cycle<C: Async>(a: &'static C) {
    let (b, both_started) = (leak(C::default()), leak(Barrier::new(2)));
    let member = |own: &'static C, other: &'static C| {
        let init = || async {
            both_started.wait().await;
            *other.call(|| ready(1)).await
        };
        tokio::spawn(async move { own.call(init).await })
    };
    tokio::try_join!(member(a, b), member(b, a)).unwrap();
}

/// Spawns a caller, and returns once it is waiting.
async fn waiting_task<C: Async>(cell: &'static C) -> tokio::task::JoinHandle<u64> {
    let (polled, is_polled) = oneshot::channel();
    let task = tokio::spawn(async move {
        *futures::join!(cell.call(|| ready(1)), async { polled.send(()) }).0
    });
    is_polled.await.unwrap();
    task
}

/// The initializer fails while an active waiter is between two crowds that are no longer polled.
async fn idle_callers<C: Async>(cell: &'static C) {
    let mut holder = pin!(cell.try_call(|| async {
        sleep(ms(50)).await;
        Err(())
    }));
    let idle_crowd = async || {
        let mut crowd = Vec::from_iter((0..20).map(|_| Box::pin(cell.call(|| ready(0)))));
        for call in &mut crowd {
            assert!(poll!(call).is_pending());
        }
        crowd
    };
    assert!(poll!(&mut holder).is_pending());
    let _older = idle_crowd().await;
    let active = waiting_task(cell).await;
    let _newer = idle_crowd().await;
    holder.await.unwrap_err();
    active.await.unwrap();
}

/// The initializer succeeds while a waker that panics is between two ordinary waiters.
async fn panicking_waker<C: Async>(cell: &'static C) {
    struct Panics;
    impl Wake for Panics {
        fn wake(self: Arc<Self>) {
            panic!("a bad waker");
        }
    }
    let (go, may_go) = oneshot::channel();
    let mut holder = Box::pin(cell.call(|| async { may_go.await.unwrap() }));
    assert!(poll!(&mut holder).is_pending());
    let older = waiting_task(cell).await;
    let (mut bad, waker) = (pin!(cell.call(|| ready(0))), Waker::from(Arc::new(Panics)));
    assert!(
        bad.as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
    );
    let newer = waiting_task(cell).await;
    go.send(1).unwrap();
    _ = tokio::spawn(holder).await;
    tokio::try_join!(older, newer).unwrap();
}

/// A caller comes each millisecond and gives up after 100. Attempts begun in the first 300 never
/// finish, and later ones take 70.
async fn outage<C: Async>(cell: &'static C) {
    let (start, (served, mut is_served)) = (Instant::now(), tokio::sync::mpsc::unbounded_channel());
    let connect = move || async move {
        if start.elapsed() < ms(300) {
            pending::<()>().await;
        }
        sleep(ms(70)).await;
        1
    };
    let mut arrivals = tokio::time::interval(ms(1));
    while is_served.try_recv().is_err() {
        arrivals.tick().await;
        let served = served.clone();
        tokio::spawn(async move {
            timeout(ms(100), cell.call(connect))
                .await
                .map(|_| served.send(()))
        });
    }
}

/// A caller comes every 50 ms and gives up after 100, before its initializer can finish. One more
/// caller has no timeout, and an initializer that takes 150.
async fn patient_caller<C: Async>(cell: &'static C) {
    let impatient = move || timeout(ms(100), cell.call(pending));
    let mut first = Box::pin(impatient());
    assert!(poll!(&mut first).is_pending());
    tokio::spawn(first);
    let arrivals = tokio::spawn(async move {
        loop {
            sleep(ms(50)).await;
            tokio::spawn(impatient());
        }
    });
    let connect = || async {
        sleep(ms(150)).await;
        1
    };
    tokio::spawn(cell.call(connect)).await.unwrap();
    arrivals.abort();
}

/// One task gives up after 10 ms, before its initializer can finish, and calls again at once. Another
/// has no timeout.
async fn retry_loop<C: Async>(cell: &'static C) {
    let mut retries =
        Box::pin(async move { while timeout(ms(10), cell.call(pending)).await.is_err() {} });
    assert!(poll!(&mut retries).is_pending());
    tokio::spawn(retries);
    tokio::spawn(cell.call(|| ready(1))).await.unwrap();
}

fn blocking_recursion<C: Blocking>() {
    let cell = C::default();
    cell.block(|| cell.block(|| 1));
}

fn blocking_cycle<C: Blocking>() {
    let (a, b, both_started) = (C::default(), C::default(), std::sync::Barrier::new(2));
    let member = |own: &C, other: &C| {
        own.block(|| {
            both_started.wait();
            other.block(|| 1)
        })
    };
    thread::scope(|scope| {
        scope.spawn(|| member(&a, &b));
        member(&b, &a);
    });
}

/// Starts a scenario on a thread of its own, and returns a way to get its outcome.
fn watch(scenario: impl FnOnce() + Send + 'static) -> impl FnOnce() -> &'static str {
    let (outcome, result) = mpsc::channel();
    let deadline = std::time::Instant::now() + PATIENCE;
    thread::spawn(move || outcome.send(catch_unwind(AssertUnwindSafe(scenario)).is_ok()));
    move || match result.recv_timeout(deadline.saturating_duration_since(std::time::Instant::now()))
    {
        Ok(true) => "finishes",
        Ok(false) => "panics",
        Err(_) => "hangs",
    }
}

fn on_both_runtimes<C: Async, F: Future>(
    scenario: impl Fn(&'static Observed<C>) -> F + Send + Copy + 'static,
) -> impl FnOnce() -> String {
    let [single, multi] =
        [Builder::new_current_thread(), Builder::new_multi_thread()].map(|mut builder| {
            let runtime = leak(builder.enable_time().build().unwrap());
            let cell = leak(Observed::default());
            let outcome = watch(move || _ = runtime.block_on(scenario(cell)));
            move || match outcome() {
                "hangs" if cell.keeps_starting() => "starves",
                outcome => outcome,
            }
        });
    || match (single(), multi()) {
        (single, multi) if single == multi => single.to_owned(),
        (single, multi) => format!("{single} / {multi}"),
    }
}

fn async_row<C: Async>() {
    let outcomes: [Box<dyn FnOnce() -> String>; 7] = [
        Box::new(on_both_runtimes::<C, _>(recursion)),
        Box::new(on_both_runtimes::<C, _>(cycle)),
        Box::new(on_both_runtimes::<C, _>(idle_callers)),
        Box::new(on_both_runtimes::<C, _>(panicking_waker)),
        Box::new(on_both_runtimes::<C, _>(outage)),
        Box::new(on_both_runtimes::<C, _>(patient_caller)),
        Box::new(on_both_runtimes::<C, _>(retry_loop)),
    ];
    println!(
        "| {} | {} |",
        C::NAME,
        outcomes.map(|outcome| outcome()).join(" | ")
    );
}

fn blocking_row<C: Blocking>() {
    let recursion = watch(blocking_recursion::<C>);
    let cycle = watch(blocking_cycle::<C>);
    println!("| {} | {} | {} |", C::NAME, recursion(), cycle());
}

fn main() {
    std::panic::set_hook(Box::new(|_| {}));
    println!(
        "| Async | Recursion | Cycle | Idle callers | Panicking waker | Outage | Patient caller | Retry loop |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    async_row::<Ours>();
    async_row::<Tokio>();
    async_row::<AsyncLock>();
    async_row::<AsyncOnceCell>();
    async_row::<Asyncband>();

    println!("\n| Blocking | Recursion | Cycle |\n|---|---|---|");
    blocking_row::<Ours>();
    blocking_row::<Std>();
    blocking_row::<OnceCell>();
    blocking_row::<AsyncLock>();

    #[cfg(all(feature = "map", target_pointer_width = "64"))]
    keyed::print();
}
