//! Threads, tasks and data for models. The wakers order no memory unless their thread slept, so a
//! missing `Acquire` in the crate cannot hide behind them.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use loom::cell::UnsafeCell;

pub fn exhaustive(model: impl Fn() + Send + Sync + 'static) {
    check(None, model);
}

pub fn bounded(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    check(Some(preemptions), model);
}

/// Runs an exhaustive model, and returns every result that it had.
pub fn outcomes<R: Ord + Send + 'static>(model: impl Fn() -> R + Send + Sync + 'static) -> Vec<R> {
    collect(None, model)
}

pub fn bounded_outcomes<R: Ord + Send + 'static>(
    preemptions: usize,
    model: impl Fn() -> R + Send + Sync + 'static,
) -> Vec<R> {
    collect(Some(preemptions), model)
}

fn collect<R: Ord + Send + 'static>(
    preemption_bound: Option<usize>,
    model: impl Fn() -> R + Send + Sync + 'static,
) -> Vec<R> {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let record = Arc::clone(&seen);
    check(preemption_bound, move || {
        let outcome = model();
        record.lock().unwrap().insert(outcome);
    });
    std::mem::take(&mut *seen.lock().unwrap())
        .into_iter()
        .collect()
}

fn check(preemption_bound: Option<usize>, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    // `LOOM_MAX_PREEMPTIONS` can lower a model's bound, or give it one.
    let bounds = [preemption_bound, builder.preemption_bound];
    builder.preemption_bound = bounds.into_iter().flatten().min();
    builder.max_branches = 10_000;
    let executions = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&executions);
    builder.check(move || {
        count.fetch_add(1, Relaxed);
        model();
    });
    let executions = executions.load(Relaxed);
    println!("{executions} executions");
    assert!(executions > 1, "the model has no race");
}

/// The caller must join the thread before anything that `run` borrows is dropped.
fn spawn<'a>(run: impl FnOnce() + 'a) -> loom::thread::JoinHandle<()> {
    let run: Box<dyn FnOnce() + 'a> = Box::new(run);
    // SAFETY: both callers join. If the model fails first, loom never resumes the thread. All of
    // loom's threads are one OS thread, so `Send` is moot.
    let run: Box<dyn FnOnce() + Send> = unsafe { std::mem::transmute(run) };
    let builder = loom::thread::Builder::new().stack_size(1 << 14);
    builder.spawn(run).unwrap()
}

/// Runs the two closures on two threads.
pub fn race<A, B>(first: impl FnOnce() -> A, second: impl FnOnce() -> B) -> (A, B) {
    let mut second_result = None;
    let thread = spawn(|| second_result = Some(second()));
    let first_result = first();
    thread.join().unwrap();
    (first_result, second_result.unwrap())
}

/// Plain data: loom fails the model if two accesses are not ordered.
pub struct Data(UnsafeCell<u32>);

// SAFETY: loom checks every access.
unsafe impl Sync for Data {}

impl Data {
    pub fn new() -> Self {
        Self(UnsafeCell::new(0))
    }

    pub fn increment(&self) -> u32 {
        // SAFETY: loom checks every access.
        self.0.with_mut(|value| unsafe {
            *value += 1;
            *value
        })
    }

    pub fn get(&self) -> u32 {
        // SAFETY: loom checks every access.
        self.0.with(|value| unsafe { *value })
    }
}

#[derive(Default)]
struct Signal(Mutex<(bool, Option<loom::thread::Thread>)>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        let (_, sleeper) = std::mem::replace(&mut *self.0.lock().unwrap(), (true, None));
        if let Some(sleeper) = sleeper {
            sleeper.unpark();
        }
    }
}

/// A future with a waker of its own.
pub struct Task<F> {
    future: Pin<Box<F>>,
    signal: Arc<Signal>,
}

impl<F: Future> Task<F> {
    pub fn new(future: F) -> Self {
        Self {
            future: Box::pin(future),
            signal: Arc::default(),
        }
    }

    /// A task that has been polled once.
    pub fn pending(future: F) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    pub fn poll(&mut self) -> Poll<F::Output> {
        self.signal.0.lock().unwrap().0 = false;
        self.poll_with(&Arc::clone(&self.signal).into())
    }

    pub fn poll_with(&mut self, waker: &Waker) -> Poll<F::Output> {
        self.future.as_mut().poll(&mut Context::from_waker(waker))
    }

    pub fn change_waker(&mut self) {
        self.signal = Arc::default();
    }

    pub fn is_woken(&self) -> bool {
        self.signal.0.lock().unwrap().0
    }

    /// Finishes a pending task, polling it only after a wake. A lost wake is a deadlock.
    pub fn finish(mut self) -> F::Output {
        loop {
            if !self.is_woken() {
                self.signal.0.lock().unwrap().1 = Some(loom::thread::current());
                loom::thread::park();
            }
            if let Poll::Ready(output) = self.poll() {
                return output;
            }
        }
    }

    pub fn run(mut self) -> F::Output {
        match self.poll() {
            Poll::Ready(output) => output,
            Poll::Pending => self.finish(),
        }
    }
}

pub fn block_on<F: Future>(future: F) -> F::Output {
    Task::new(future).run()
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

struct Planned;

/// Panics without printing.
pub fn planned_panic() -> ! {
    resume_unwind(Box::new(Planned))
}

/// `None` after [`planned_panic`]. Any other panic goes on.
pub fn survive<R>(run: impl FnOnce() -> R) -> Option<R> {
    match catch_unwind(AssertUnwindSafe(run)) {
        Ok(result) => Some(result),
        Err(payload) if payload.is::<Planned>() => None,
        Err(payload) => resume_unwind(payload),
    }
}

/// The two kinds of caller.
#[derive(Clone, Copy)]
pub enum By {
    Thread,
    Future,
}

impl By {
    pub fn init(self, cell: &once_async::OnceAsync<u32>, init: impl FnOnce() -> u32) -> u32 {
        match self {
            Self::Thread => *cell.get_or_init_blocking(init),
            Self::Future => *block_on(cell.get_or_init(async { init() })),
        }
    }

    pub fn wait(self, cell: &once_async::OnceAsync<u32>) -> u32 {
        match self {
            Self::Thread => *cell.wait_blocking(),
            Self::Future => *block_on(cell.wait()),
        }
    }
}

/// Declares one test for each call.
macro_rules! models {
    ($($name:ident => $call:expr,)*) => {$(
        #[test]
        fn $name() {
            $call;
        }
    )*};
}
pub(crate) use models;
