//! The cell recovers from an outage, although every caller has a timeout.

use std::collections::VecDeque;
use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::poll;
use once_async::OnceAsync;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, interval, sleep, timeout};

use crate::common::{multi_thread, no_hang, paused, size};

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

/// A runtime with workers cannot pause its clock. So this plays the same outage in ticks, each of which
/// lasts until its caller has arrived, the oldest has given up, and an attempt is running.
async fn recovers_within_ticks(limit: usize) -> bool {
    let cell = Arc::new(OnceAsync::new());
    let (send_attempt, mut attempts) = mpsc::unbounded_channel();
    let mut callers = VecDeque::from([arrive(&cell, &send_attempt).await]);
    let (mut began, mut attempt) = (0, attempts.recv().await.unwrap());
    for now in 1..limit {
        if began >= 300 && now - began >= 70 {
            attempt.send(()).unwrap();
            cell.wait().await;
            return true;
        }
        callers.push_back(arrive(&cell, &send_attempt).await);
        if now >= 100 {
            let oldest = callers.pop_front().unwrap();
            oldest.abort();
            assert!(oldest.await.unwrap_err().is_cancelled());
        }
        if attempt.is_closed() {
            (began, attempt) = (now, attempts.recv().await.unwrap());
        }
    }
    false
}

/// Spawns a caller, and returns once that has been polled. In its turn, it sends the means to finish its attempt.
async fn arrive(
    cell: &Arc<OnceAsync<()>>,
    send_attempt: &mpsc::UnboundedSender<oneshot::Sender<()>>,
) -> JoinHandle<()> {
    let (cell, send_attempt) = (Arc::clone(cell), send_attempt.clone());
    let (send_arrival, arrival) = oneshot::channel();
    let caller = tokio::spawn(async move {
        let mut call = pin!(cell.get_or_init(async {
            let (finish, finished) = oneshot::channel();
            _ = send_attempt.send(finish);
            _ = finished.await;
        }));
        assert!(poll!(&mut call).is_pending());
        send_arrival.send(()).unwrap();
        call.await;
    });
    arrival.await.unwrap();
    caller
}

/// A worker runs the task that it woke last first.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn on_several() {
    for workers in [1, 2, 4] {
        let recovers =
            no_hang(move || multi_thread(workers).block_on(recovers_within_ticks(5_000)));
        assert!(recovers, "{workers} workers did not recover");
    }
}
