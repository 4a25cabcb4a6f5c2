//! Tools that the test binaries share.

#![allow(dead_code, reason = "no binary uses all of them")]

use std::cell::Cell;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Wake, Waker};
use std::time::{Duration, Instant};
use std::{fs, thread};

use futures::future::BoxFuture;
use futures::task::SpawnExt;
use tokio::runtime::{Builder, Runtime};

/// `full`, or `small` under Miri.
pub const fn size(full: usize, small: usize) -> usize {
    if cfg!(miri) { small } else { full }
}

/// Runs `test` on another thread, so that a hang is a failure.
pub fn no_hang<R: Send + 'static>(test: impl FnOnce() -> R + Send + 'static) -> R {
    no_hang_for(Duration::from_secs(120), test)
}

pub fn no_hang_for<R: Send + 'static>(
    limit: Duration,
    test: impl FnOnce() -> R + Send + 'static,
) -> R {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test()
    });
    let hung = ended.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout);
    assert!(!hung, "the test hung");
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// Spawns `call`, and returns once its thread is asleep or has ended. Without `/proc` it returns at
/// once, so a test must also pass if the thread is late.
pub fn spawn_parked<'scope, R: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    call: impl FnOnce() -> R + Send + 'scope,
) -> thread::ScopedJoinHandle<'scope, R> {
    let (send_status, status) = mpsc::channel();
    let thread = scope.spawn(move || {
        send_status.send(ThreadStatus::of_this_thread()).unwrap();
        call()
    });
    status.recv().unwrap().wait_until_asleep();
    thread
}

/// Where the system says whether a thread is asleep, if it does.
pub struct ThreadStatus(Option<PathBuf>);

impl ThreadStatus {
    pub fn of_this_thread() -> Self {
        if cfg!(miri) {
            return Self(None);
        }
        Self(fs::canonicalize("/proc/thread-self/stat").ok())
    }

    /// Also returns if the thread has ended, and at once without `/proc`.
    pub fn wait_until_asleep(&self) {
        let Some(path) = &self.0 else { return };
        let is_awake = || fs::read_to_string(path).is_ok_and(|stat| !stat.contains(") S "));
        // One look could catch it on the allocator's lock.
        while (0..3).any(|_| {
            thread::yield_now();
            is_awake()
        }) {}
    }
}

/// Runs `call` while four threads compete for the cores, so that giving one up costs a time slice.
/// It may take milliseconds, but not seconds.
#[track_caller]
pub fn prompt_beside_busy_threads<R>(call: impl FnOnce() -> R) -> R {
    const LIMIT: Duration = Duration::from_secs(3);
    let (all_running, has_returned) = (Barrier::new(5), AtomicBool::new(false));
    let (result, took) = thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                all_running.wait();
                // They also stop by the clock, which lets a slow call end and be reported.
                let began = Instant::now();
                while !has_returned.load(SeqCst) && began.elapsed() < 2 * LIMIT {
                    std::hint::spin_loop();
                }
            });
        }
        all_running.wait();
        let began = Instant::now();
        let result = call();
        has_returned.store(true, SeqCst);
        (result, began.elapsed())
    });
    assert!(took < LIMIT, "the call took {took:?}");
    result
}

/// Panics with a `&str` payload, without printing.
pub fn fail(message: &'static str) -> ! {
    resume_unwind(Box::new(message))
}

/// The payload of the panic that `call` must raise.
#[track_caller]
pub fn panic_of<R>(call: impl FnOnce() -> R) -> String {
    let Err(payload) = catch_unwind(AssertUnwindSafe(call)) else {
        panic!("expected a panic");
    };
    match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => payload.downcast_ref::<&str>().unwrap().to_string(),
    }
}

/// Counts, and as a waker counts its wakes.
#[derive(Default, Debug)]
pub struct Counter(AtomicUsize);

impl Counter {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Returns the new count.
    pub fn bump(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        self.bump();
    }
}

/// Makes futures panic once they have been polled too often between them, so that a spin is a failure.
#[derive(Clone)]
pub struct PollLimit {
    polls: Arc<Counter>,
    limit: usize,
}

impl PollLimit {
    pub fn new(limit: usize) -> Self {
        let polls = Arc::default();
        Self { polls, limit }
    }

    pub fn apply<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let Self { polls, limit } = self.clone();
        let mut future = Box::pin(future);
        poll_fn(move |cx| {
            assert!(polls.bump() <= limit, "more than {limit} polls");
            future.as_mut().poll(cx)
        })
    }
}

pub fn waker_fn(on_wake: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Call<F>(F);
    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            (self.0)();
        }
    }
    Arc::new(Call(on_wake)).into()
}

/// A waker that runs `hook` when it is first cloned, in the middle of a poll, and `on_wake` for each wake.
pub fn hooked_waker(hook: impl FnOnce() + 'static, on_wake: fn()) -> Waker {
    thread_local!(static HOOK: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) });
    thread_local!(static ON_WAKE: Cell<fn()> = const { Cell::new(|| ()) });
    static VTABLE: RawWakerVTable =
        RawWakerVTable::new(clone, |_| ON_WAKE.get()(), |_| ON_WAKE.get()(), drop);
    fn clone(data: *const ()) -> RawWaker {
        HOOK.take().into_iter().for_each(|hook| hook());
        RawWaker::new(data, &VTABLE)
    }
    HOOK.set(Some(Box::new(hook)));
    ON_WAKE.set(on_wake);
    // SAFETY: no function of the table uses the data.
    unsafe { Waker::new(std::ptr::null(), &VTABLE) }
}

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// A future that is polled by hand, with a waker of its own.
pub struct Task<F> {
    pub future: Pin<Box<F>>,
    pub wakes: Arc<Counter>,
    wakes_at_last_poll: usize,
}

impl<F: Future> Task<F> {
    pub fn new(future: F) -> Self {
        Self {
            future: Box::pin(future),
            wakes: Arc::default(),
            wakes_at_last_poll: 0,
        }
    }

    /// A task that has been polled once.
    #[track_caller]
    pub fn pending(future: F) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    /// As `pending`, with `waker` in place of its own.
    #[track_caller]
    pub fn pending_with(future: F, waker: &Waker) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll_with(waker).is_pending());
        task
    }

    /// A task that has been polled until it no longer wakes itself, and so has sat out any offer.
    #[track_caller]
    pub fn asleep(future: F) -> Self {
        let mut task = Self::pending(future);
        while task.is_woken() {
            assert!(task.wakes.get() < 100_000, "the task wakes itself for ever");
            assert!(task.poll().is_pending());
        }
        task
    }

    pub fn poll(&mut self) -> Poll<F::Output> {
        self.wakes_at_last_poll = self.wakes.get();
        self.poll_with(&Arc::clone(&self.wakes).into())
    }

    pub fn poll_with(&mut self, waker: &Waker) -> Poll<F::Output> {
        self.future.as_mut().poll(&mut Context::from_waker(waker))
    }

    #[track_caller]
    pub fn ready(&mut self) -> F::Output {
        let Poll::Ready(output) = self.poll() else {
            panic!("the task is pending");
        };
        output
    }

    /// Whether it has been woken since its last poll.
    pub fn is_woken(&self) -> bool {
        self.wakes.get() > self.wakes_at_last_poll
    }

    /// How many clones of its waker exist.
    pub fn live_wakers(&self) -> usize {
        Arc::strong_count(&self.wakes) - 1
    }

    /// Leaks the future, leaving it reachable so that leak checkers do not report it.
    pub fn leak(self) {
        static LEAKED: Mutex<Vec<AtomicPtr<()>>> = Mutex::new(Vec::new());
        // SAFETY: the future is never moved or freed.
        let future = Box::into_raw(unsafe { Pin::into_inner_unchecked(self.future) });
        LEAKED.lock().unwrap().push(AtomicPtr::new(future.cast()));
    }
}

/// Polls the tasks that are woken until all are ready, dropping each as it ends. Returns their
/// outputs in that order, and the total of their wakes.
#[track_caller]
pub fn run_woken<F: Future>(mut tasks: Vec<Task<F>>) -> (Vec<F::Output>, usize) {
    let (mut outputs, mut wakes) = (Vec::new(), 0);
    while !tasks.is_empty() {
        let mut stalled = true;
        tasks.retain_mut(|task| {
            stalled &= !task.is_woken();
            let Some(Poll::Ready(output)) = task.is_woken().then(|| task.poll()) else {
                return true;
            };
            wakes += task.wakes.get();
            outputs.push(output);
            false
        });
        assert!(!stalled, "{} tasks were never woken", tasks.len());
    }
    (outputs, wakes)
}

/// Returns a waiter that is polled only now and then. It has missed several offers, and has just been
/// made another. `call` must make calls on one cell or key whose initializers never end.
pub fn slow_waiter_with_an_offer<F: Future>(call: impl Fn() -> F) -> Task<F> {
    let mut running = Task::pending(call());
    let mut slow = Task::pending(call());
    for _ in 0..3 {
        drop(running);
        running = Task::asleep(call());
        assert!(slow.poll().is_pending());
    }
    drop(running);
    slow
}

/// Is pending once, having woken its task.
pub async fn yield_once() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Is pending once, and then returns `value`.
pub async fn later<T>(value: T) -> T {
    yield_once().await;
    value
}

/// An event that any number of futures can wait for.
#[derive(Clone, Default)]
pub struct Latch(Arc<Mutex<(bool, Vec<Waker>)>>);

impl Latch {
    pub fn open(&self) {
        let (_, wakers) = std::mem::replace(&mut *self.0.lock().unwrap(), (true, Vec::new()));
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Waits until the latch is open, and returns `value`.
    pub fn then<T>(&self, value: T) -> impl Future<Output = T> + use<T> {
        let latch = self.clone();
        let opened = poll_fn(move |cx| match &mut *latch.0.lock().unwrap() {
            (true, _) => Poll::Ready(()),
            (false, wakers) => {
                wakers.push(cx.waker().clone());
                Poll::Pending
            }
        });
        async move {
            opened.await;
            value
        }
    }

    pub fn block(&self) {
        futures::executor::block_on(self.then(()));
    }
}

pub fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

/// A runtime whose clock jumps ahead whenever every task is waiting.
pub fn paused() -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

pub fn multi_thread(workers: usize) -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder
        .worker_threads(workers)
        .enable_time()
        .build()
        .unwrap()
}

/// Runs tasks to their ends, and returns their outputs in order.
pub type Executor<T> = fn(Vec<BoxFuture<'static, T>>) -> Vec<T>;

/// Runs `test` on both flavours of tokio, on the `futures` executor, and with a thread per task.
pub fn on_every_executor<T: Send + 'static>(test: fn(Executor<T>)) {
    fn on_tokio<T: Send + 'static>(runtime: Runtime, tasks: Vec<BoxFuture<'static, T>>) -> Vec<T> {
        let tasks = tasks.into_iter().map(|task| runtime.spawn(task));
        runtime
            .block_on(futures::future::try_join_all(tasks))
            .unwrap()
    }
    let executors: [Executor<T>; 4] = [
        |tasks| on_tokio(current_thread(), tasks),
        |tasks| on_tokio(multi_thread(2), tasks),
        |tasks| {
            let mut pool = futures::executor::LocalPool::new();
            let spawn = |task| pool.spawner().spawn_with_handle(task).unwrap();
            let tasks: Vec<_> = tasks.into_iter().map(spawn).collect();
            pool.run_until(futures::future::join_all(tasks))
        },
        |tasks| {
            let spawn = |task| thread::spawn(|| futures::executor::block_on(task));
            let threads: Vec<_> = tasks.into_iter().map(spawn).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        },
    ];
    for executor in executors {
        no_hang(move || test(executor));
    }
}
