//! This crate beside its peers. `benches/times.sh --features map` ends with a table of ratios from
//! the one run.
//!
//! Criterion plans each workload's samples and tracks this crate's own time. Inside each sample every
//! contestant runs in turn, so that drift in the machine's speed reaches them all alike.

#[path = "../../tests/common/allocator.rs"]
mod allocator;
mod by_hand;
mod cells;
mod chart;
mod crowds;
mod footprint;
#[cfg(feature = "map")]
mod graphs;
mod handler;
#[cfg(all(feature = "map", target_pointer_width = "64"))]
mod maps;
mod nesting;
mod report;
mod single;
#[cfg(all(feature = "map", target_pointer_width = "64"))]
mod tokens;
#[cfg(all(feature = "map", target_pointer_width = "64"))]
mod upkeep;
mod workloads;

use std::time::Duration;

use criterion::{Criterion, SamplingMode};
use report::Row;
use workloads::Workload;

const SAMPLES: usize = 101;
const TOO_SLOW: Duration = Duration::from_millis(500);

/// Runs a workload so many times, and returns the time that counts.
type Run = Box<dyn Fn(u64) -> Duration>;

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
    (samples[0].len() > SAMPLES).then(|| Row::new(&workload.name, names.zip(measured).collect()))
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // For profilers: `--only WORKLOAD CONTESTANT RUNS`.
    if let [flag, name, contestant, runs, ..] = &arguments[..] {
        if flag == "--only" {
            let workload = workloads::all()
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
        .measurement_time(Duration::from_secs(4))
        .configure_from_args();
    let rows: Vec<_> = workloads::all()
        .iter()
        .filter_map(|workload| measure(&mut criterion, workload))
        .collect();
    if !rows.is_empty() {
        report::print(&rows);
        footprint::print();
        #[cfg(all(feature = "map", target_pointer_width = "64"))]
        upkeep::print_footprint();
        let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/ratios.svg");
        std::fs::write(path, chart::draw(&rows)).expect("the target directory is writable");
        println!("\nThe chart is in {path}");
    }
}
