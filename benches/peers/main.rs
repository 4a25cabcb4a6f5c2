//! This crate beside its peers. `cargo bench` ends with a table of ratios from the one run.
//!
//! Criterion plans each workload's samples and tracks this crate's own time. Inside each sample every
//! contestant runs in turn, so that drift in the machine's speed reaches them all alike.

mod by_hand;
mod cells;
mod chart;
mod crowds;
mod footprint;
mod report;
mod single;

use std::time::Duration;

use cells::{
    AsyncLock, AsyncOnceCell, Asyncband, BareLoad, Cell, CheckedMutex, OnceCell, Ours, Std, Tokio,
};
use criterion::{Criterion, SamplingMode};
use report::Row;

const SAMPLES: usize = 101;
const TOO_SLOW: Duration = Duration::from_millis(500);

/// Runs a workload so many times, and returns the time that counts.
type Run = Box<dyn Fn(u64) -> Duration>;

struct Workload {
    name: String,
    /// How many calls or waiters one run has.
    items: usize,
    /// The most that this crate's time should be, over the fastest peer's.
    target: Option<f64>,
    /// This crate comes first.
    contestants: Vec<(&'static str, Run)>,
}

/// Instantiates a generic workload for each cell.
macro_rules! on {
    ($module:ident::$workload:ident $arguments:tt: $($cell:ty),*) => {
        vec![$((<$cell>::NAME, Box::new($module::$workload::<$cell> $arguments) as Run)),*]
    };
}

fn workloads() -> Vec<Workload> {
    macro_rules! on_async {
        ($($workload:tt)*) => { on!($($workload)*: Ours, Tokio, AsyncLock, AsyncOnceCell, Asyncband) };
    }
    let mut all = Vec::new();
    let mut add = |name: &str, items, target, contestants| {
        all.push(Workload {
            name: name.replace('#', &format!("{items}")),
            items,
            target,
            contestants,
        });
    };
    let blocking =
        on!(single::initialized_blocking(): Ours, Std, OnceCell, AsyncLock, CheckedMutex, BareLoad);
    add(
        "initialized, blocking",
        single::UNROLL,
        Some(1.05),
        blocking,
    );
    add(
        "initialized, async",
        single::UNROLL,
        Some(1.0),
        on_async!(single::initialized_async()),
    );
    let blocking = on!(single::first_blocking(): Ours, Std, OnceCell, AsyncLock, CheckedMutex);
    add("first call, blocking", 1, Some(0.8), blocking);
    add(
        "first call, async",
        1,
        Some(0.75),
        on_async!(single::first_async()),
    );
    for count in [10, 1_000, 100_000] {
        add(
            "wake # futures",
            count,
            Some(1.0),
            on_async!(by_hand::wake(count)),
        );
    }
    add(
        "cancel # futures",
        1_000,
        Some(0.8),
        on_async!(by_hand::cancel(1_000)),
    );
    add(
        "wake # tokio tasks",
        10_000,
        Some(1.0),
        on_async!(crowds::tasks(10_000)),
    );
    let threads = on!(crowds::threads(64): Ours, Std, OnceCell, AsyncLock, CheckedMutex);
    add("wake # threads", 64, Some(1.05), threads);
    let mixed = on!(crowds::mixed(32, 1_000): Ours, AsyncLock, Asyncband);
    add("wake 32 threads and 1000 tasks", 1_032, Some(1.0), mixed);
    for count in [300, 3_000] {
        add(
            "# contenders that fail",
            count,
            Some(2.0),
            on_async!(crowds::failures(count)),
        );
    }
    add(
        "lazy, initialized",
        single::UNROLL,
        None,
        single::initialized_lazies(),
    );
    add(
        "lazy, wake # futures",
        1_000,
        None,
        by_hand::wake_lazies(1_000),
    );
    all
}

fn measure(criterion: &mut Criterion, workload: &Workload) -> Option<Row> {
    let count = workload.contestants.len();
    let each =
        |time: Duration, runs| time.as_secs_f64() * 1e9 / (runs as f64 * workload.items as f64);
    let (mut samples, mut retired) = (vec![Vec::new(); count], vec![false; count]);
    let mut group = criterion.benchmark_group(&workload.name);
    group.sampling_mode(SamplingMode::Flat).sample_size(SAMPLES);
    group.bench_function("once-async", |bencher| {
        // A peer that is quadratic would use up the whole run, so it gets this one sample.
        if samples[0].is_empty() {
            for (index, (_, run)) in workload.contestants.iter().enumerate() {
                let time = run(1);
                samples[index].push(each(time, 1));
                retired[index] = index > 0 && time > TOO_SLOW;
            }
        }
        bencher.iter_custom(|runs| {
            // The order rotates and reverses, so that nobody always follows the same contestant.
            let (sample, mut ours) = (samples[0].len(), Duration::ZERO);
            let mut order = Vec::from_iter((0..count).filter(|&index| !retired[index]));
            let first = sample / 2 % order.len();
            order.rotate_left(first);
            if sample % 2 == 1 {
                order.reverse();
            }
            for index in order {
                let time = workload.contestants[index].1(runs);
                samples[index].push(each(time, runs));
                ours = if index == 0 { time } else { ours };
            }
            ours
        });
    });
    group.finish();

    // There are too few samples if the workload was skipped. The earlier ones are the warm-up.
    let measured = samples
        .iter()
        .map(|times| &times[times.len().saturating_sub(SAMPLES)..]);
    let names = workload.contestants.iter().map(|(name, _)| *name);
    (samples[0].len() > SAMPLES).then(|| {
        Row::new(
            &workload.name,
            workload.target,
            names.zip(measured).collect(),
        )
    })
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // For profilers: `--only WORKLOAD CONTESTANT RUNS`.
    if let [flag, name, contestant, runs, ..] = &arguments[..] {
        if flag == "--only" {
            let workload = workloads()
                .into_iter()
                .find(|it| it.name == *name)
                .expect("no such workload");
            let (_, run) = workload
                .contestants
                .iter()
                .find(|it| it.0 == contestant)
                .expect("no such contestant");
            let runs = runs.parse().expect("a number of runs");
            return println!("{} items in {:?}", runs * workload.items as u64, run(runs));
        }
    }

    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(6))
        .configure_from_args();
    let rows: Vec<_> = workloads()
        .iter()
        .filter_map(|workload| measure(&mut criterion, workload))
        .collect();
    if !rows.is_empty() {
        report::print(&rows);
        footprint::print();
        let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/ratios.svg");
        std::fs::write(path, chart::draw(&rows)).expect("the target directory is writable");
        println!("\nThe chart is in {path}");
    }
}
