//! Repeating a round with one seed after another.

use std::thread;
use std::time::{Duration, Instant};

use crate::common::{OnDrop, no_hang, size};

/// Runs `quick` rounds, unless `ONCE_ASYNC_STRESS_SECONDS` asks for a length of time.
pub fn run_rounds(quick: usize, round: impl Fn(u32) + Clone + Send + 'static) {
    let seconds = std::env::var("ONCE_ASYNC_STRESS_SECONDS").ok();
    let length =
        seconds.map(|seconds| Duration::from_secs(seconds.parse().expect("whole seconds")));
    let start = Instant::now();
    for seed in 0.. {
        let is_over = match length {
            Some(length) => start.elapsed() >= length,
            None => seed as usize == size(quick, 1),
        };
        if is_over {
            println!("{seed} rounds");
            return;
        }
        let _name_the_round = OnDrop(|| {
            if thread::panicking() {
                println!("round {seed} failed");
            }
        });
        let round = round.clone();
        no_hang(move || round(seed));
    }
}
