//! Reading a token that is still fresh, from each place where a client might keep it.

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Instant;

use arc_swap::ArcSwap;
use futures::executor::block_on;
use once_async::OnceMap;
use tokio::sync::RwLock;

use crate::Run;

pub const READS: usize = 100_000;

struct Token {
    seconds_left: u64,
}

fn fresh() -> Arc<Token> {
    Arc::new(Token { seconds_left: 60 })
}

fn is_stale(token: &Arc<Token>) -> bool {
    token.seconds_left == 0
}

/// The threads share the reads, each of which returns a token to keep.
fn reading<P: Sync + 'static>(
    threads: usize,
    place: P,
    read: impl AsyncFn(&P) -> Arc<Token> + Sync + 'static,
) -> Run {
    Box::new(move |runs| {
        let all_ready = Barrier::new(threads);
        let share = || {
            all_ready.wait();
            let start = Instant::now();
            block_on(async {
                for _ in 0..runs as usize * READS / threads {
                    black_box(read(&place).await);
                }
            });
            start.elapsed()
        };
        thread::scope(|scope| {
            let threads = Vec::from_iter((0..threads).map(|_| scope.spawn(share)));
            let times = threads.into_iter().map(|thread| thread.join().unwrap());
            times.max().unwrap()
        })
    })
}

pub fn fresh_reads(threads: usize) -> Vec<(&'static str, Run)> {
    let map = OnceMap::<(), _>::from_iter([((), fresh())]);
    let ours = reading(threads, map, async |map| {
        let fetch = |_| async { Ok::<_, ()>(fresh()) };
        let token = map.get_or_try_refresh_unshared(&(), is_stale, fetch);
        token.await.unwrap()
    });
    let locked = reading(threads, RwLock::new(fresh()), async |lock| {
        let token = Arc::clone(&*lock.read().await);
        assert!(!is_stale(&token));
        token
    });
    let swapped = reading(threads, ArcSwap::new(fresh()), async |swap| {
        let token = swap.load_full();
        assert!(!is_stale(&token));
        token
    });
    vec![
        ("once-async", ours),
        ("tokio's RwLock", locked),
        ("arc-swap", swapped),
    ]
}
