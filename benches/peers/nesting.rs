//! Waits inside initializers, which diagnosis has to follow. Each is timed at two sizes.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use once_async::{LazyAsync, Once, OnceAsync};
use tokio::runtime::Builder;
use tokio::task::yield_now;

use crate::Run;

/// The workload at `size`, and ten times at a tenth of it.
pub fn at_two_sizes(size: usize, workload: fn(usize) -> Duration) -> Vec<(&'static str, Run)> {
    let repeat = move |times, size| (0..times).map(|_| workload(size)).sum();
    vec![
        ("once-async", Box::new(move |runs| repeat(runs, size))),
        (
            "a tenth of the size",
            Box::new(move |runs| repeat(10 * runs, size / 10)),
        ),
    ]
}

fn time(future: impl Future) -> Duration {
    let runtime = Builder::new_current_thread().build().unwrap();
    let start = Instant::now();
    runtime.block_on(future);
    start.elapsed()
}

/// Each caller is inside a cell of its own. Its attempt waits for one more cell, and then fails.
pub fn callers(count: usize) -> Duration {
    let attempt = async || {
        let needed = OnceAsync::new();
        let set_later = async {
            yield_now().await;
            needed.set(()).unwrap();
        };
        futures::join!(needed.wait(), set_later);
        Err(())
    };
    let contend = |shared: Arc<OnceAsync<()>>| {
        tokio::spawn(async move {
            let init = async { shared.get_or_try_init(attempt()).await.unwrap_err() };
            OnceAsync::new().get_or_init(init).await;
        })
    };
    time(async {
        let tasks: Vec<_> = std::iter::repeat_n(Arc::default(), count)
            .map(contend)
            .collect();
        for task in tasks {
            task.await.unwrap();
        }
    })
}

/// Each lazy awaits the next, and the innermost yields 20 times.
pub fn chain_of_lazies(length: usize) -> Duration {
    on_a_deep_stack(move || {
        let mut chain = LazyAsync::from_future(async {
            for _ in 0..20 {
                yield_now().await;
            }
        });
        for _ in 1..length {
            chain = LazyAsync::from_future(async move { *chain.force().await });
        }
        time(chain.force())
    })
}

/// A recursion of blocking calls that waits for another thread at each level, beside the same with
/// timeouts, which diagnosis does not follow.
pub fn blocking_recursions(depth: usize) -> Vec<(&'static str, Run)> {
    let run = |timeout| -> Run {
        Box::new(move |runs| {
            on_a_deep_stack(move || (0..runs).map(|_| blocking_recursion(depth, timeout)).sum())
        })
    };
    let hour = Duration::from_secs(3_600);
    vec![
        ("once-async", run(Duration::MAX)),
        ("with timeouts", run(hour)),
    ]
}

fn blocking_recursion(depth: usize, timeout: Duration) -> Duration {
    fn descend<'a>(cells: &'a [Once], ask: &Sender<&'a Once>, timeout: Duration) {
        if let [cell, deeper @ ..] = cells {
            Once::new().call_once_blocking(|| {
                ask.send(cell).unwrap();
                cell.wait_blocking_timeout(timeout);
                descend(deeper, ask, timeout);
            });
        }
    }
    let cells = Vec::from_iter((0..depth).map(|_| Once::new()));
    thread::scope(|scope| {
        let (ask, asked) = channel::<&Once>();
        scope.spawn(|| {
            asked
                .into_iter()
                .for_each(|cell| cell.call_once_blocking(|| ()))
        });
        let start = Instant::now();
        descend(&cells, &ask, timeout);
        start.elapsed()
    })
}

pub fn on_a_deep_stack(run: impl FnOnce() -> Duration + Send + 'static) -> Duration {
    let deep_stack = thread::Builder::new().stack_size(64 << 20);
    let thread = deep_stack.spawn(|| {
        // The first touch of each page of the stack is not the work.
        touch_stack();
        run()
    });
    thread.unwrap().join().unwrap()
}

#[inline(never)]
fn touch_stack() {
    std::hint::black_box(&mut [0_u8; 8 << 20]);
}
