//! The cell recovers from an outage, although every caller has a timeout.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use once_async::OnceAsync;
use tokio::time::{Instant, interval, sleep, timeout};

use crate::common::{paused, size};

fn ms(count: usize) -> Duration {
    Duration::from_millis(count as u64)
}

/// Callers keep coming, and each gives up after 100 ms. Attempts begun in the first 300 never finish,
/// and later ones need 70. Returns whether the cell is initialized within `limit`.
async fn recovers_within(limit: Duration) -> bool {
    let (cell, start) = (Arc::new(OnceAsync::new()), Instant::now());
    let mut arrivals = interval(ms(size(1, 10)));
    while !cell.is_initialized() && start.elapsed() < limit {
        arrivals.tick().await;
        let cell = Arc::clone(&cell);
        tokio::spawn(async move {
            let connect = async {
                if start.elapsed() < ms(300) {
                    pending::<()>().await;
                }
                sleep(ms(70)).await;
            };
            _ = timeout(ms(100), cell.get_or_init(connect)).await;
        });
    }
    cell.is_initialized()
}

#[test]
fn on_one_thread() {
    assert!(paused().block_on(recovers_within(ms(500))));
}

/// A worker runs the task that it woke last first. Its clock cannot be paused.
#[test]
#[cfg_attr(miri, ignore = "needs real time")]
fn on_several() {
    for workers in [1, 2, 4] {
        let runtime = crate::common::multi_thread(workers);
        let started = std::time::Instant::now();
        assert!(runtime.block_on(recovers_within(ms(5_000))));
        println!("{workers} workers recovered after {:?}", started.elapsed());
    }
}
