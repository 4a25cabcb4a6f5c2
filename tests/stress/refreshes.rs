//! Threads and tasks refresh one value, and open connections while the map is drained.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use once_async::OnceMap;
use tokio::runtime::Handle;

use crate::common::{Counter, Latch, Task, fail, multi_thread, size, yield_once};
use crate::random::Random;
use crate::rounds::run_rounds;

const CALLERS: usize = size(12, 3);
const GENERATIONS: usize = size(10, 2);

/// Gives the next generation for the latest one, and fails now and then.
struct Issuer {
    /// Relaxed, so that only the map orders the loads.
    latest: AtomicUsize,
    random: Mutex<Random>,
}

impl Issuer {
    fn one_in(&self, chances: usize) -> bool {
        self.random.lock().unwrap().one_in(chances)
    }

    fn redeem(&self, old: Option<usize>) -> Result<usize, ()> {
        assert_eq!(
            old,
            Some(self.latest.load(Relaxed)),
            "it was redeemed before"
        );
        if self.one_in(3) {
            return Err(());
        }
        Ok(self.latest.fetch_add(1, Relaxed) + 1)
    }
}

type Shared = Arc<(OnceMap<(), usize>, Issuer)>;

async fn refresh_in_a_task(shared: Shared) {
    let (map, issuer) = &*shared;
    let mut seen = 0;
    while seen < GENERATIONS {
        let shared = Arc::clone(&shared);
        let load = |old| async move {
            yield_once().await;
            shared.1.redeem(old)
        };
        let is_stale = move |&stored: &usize| stored <= seen;
        let call = async {
            if issuer.one_in(2) {
                let result = map.get_or_try_refresh(&(), is_stale, load).await;
                result.map_err(|error| *error)
            } else {
                map.get_or_try_refresh_unshared(&(), is_stale, load).await
            }
        };
        let result = if issuer.one_in(4) {
            call.now_or_never()
        } else {
            Some(call.await)
        };
        if let Some(Ok(value)) = result {
            assert!(value >= seen);
            seen = value;
        }
    }
}

fn refresh_on_a_thread((map, issuer): &(OnceMap<(), usize>, Issuer)) {
    let mut seen = 0;
    while seen < GENERATIONS {
        assert!(map.contains_key(&()) && map.iter().count() == 1);
        assert!(map.get_or_insert((), 0) >= seen);
        assert_eq!(map.remove_if(&(), |_| false), None);
        let is_stale = |&stored: &usize| stored <= seen;
        let load = |old| issuer.redeem(old);
        let value = if issuer.one_in(3) {
            map.get_or_try_refresh_blocking(&(), is_stale, load).ok()
        } else if issuer.one_in(2) {
            map.get_or_try_refresh_unshared_blocking(&(), is_stale, load)
                .ok()
        } else {
            let brief = Duration::from_micros(50);
            let timed = map.get_or_try_refresh_blocking_timeout(&(), brief, is_stale, load);
            timed.and_then(Result::ok)
        };
        if let Some(value) = value {
            seen = value;
        }
    }
}

fn refresh_round(runtime: &Handle, seed: u32) {
    let issuer = Issuer {
        latest: AtomicUsize::new(0),
        random: Mutex::new(Random::new(seed.into())),
    };
    let shared: Shared = Arc::new((OnceMap::from_iter([((), 0)]), issuer));
    let spawn = |_| runtime.spawn(refresh_in_a_task(Arc::clone(&shared)));
    let tasks = Vec::from_iter((0..CALLERS).map(spawn));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| refresh_on_a_thread(&shared));
        }
    });
    for task in tasks {
        runtime.block_on(task).unwrap();
    }
    let (map, issuer) = &*shared;
    assert_eq!(map.get(&()), Some(issuer.latest.load(Relaxed)));
}

/// Each key has two callers when the drain begins. The first one's load fails or succeeds at random, and the
/// second one's always succeeds, so every key opens one connection.
fn drain_round(runtime: &Handle, seed: u32) {
    let mut random = Random::new(seed.into());
    let map = Arc::new(OnceMap::<usize, usize>::new());
    let (go, opened) = (Latch::default(), Arc::new(Counter::new()));
    let mut callers = Vec::new();
    for key in 0..CALLERS {
        for fails in [random.one_in(2), false] {
            let (map, opened, go) = (Arc::clone(&map), Arc::clone(&opened), go.then(()));
            let load = async move {
                go.await;
                yield_once().await;
                if fails {
                    return Err(());
                }
                opened.bump();
                Ok(key)
            };
            let is_resumable = random.one_in(2);
            let call = async move {
                if !fails {
                    map.get_or_init(&key, load.map(Result::unwrap)).await;
                } else if is_resumable {
                    map.get_or_try_init_resumable(&key, load).await.unwrap_err();
                } else {
                    map.get_or_try_init(&key, load).await.unwrap_err();
                }
            };
            callers.push(runtime.spawn(Task::pending(call).future));
        }
    }

    let drain = Task::pending(map.drain());
    let drained = thread::scope(|scope| {
        let thread = scope.spawn(|| map.drain_blocking());
        go.open();
        let mut drained = runtime.block_on(drain.future);
        drained.extend(thread.join().unwrap());
        drained
    });
    assert_eq!((drained.len(), opened.get()), (CALLERS, CALLERS));
    for caller in callers {
        runtime.block_on(caller).unwrap();
    }
}

/// Each key has an old value, and a refresh that succeeds, fails or panics, and whose callers are never polled
/// again. Three kinds of drain race each other, and predicates that look at the entries.
fn idle_round(runtime: &Handle, seed: u32) {
    let mut random = Random::new(seed.into());
    let (go, keys) = (Latch::default(), Vec::from_iter(0..CALLERS));
    let map = OnceMap::<usize, bool>::from_iter(keys.iter().map(|&key| (key, false)));
    let (mut idle, mut expected) = (Vec::new(), Vec::new());
    for key in &keys {
        let (panics, fails) = (random.one_in(3), random.one_in(2));
        expected.push((*key, !panics && !fails));
        // After a panic a waiter would load, and so must be polled.
        for _ in 0..if panics { 1 } else { 3 } {
            let go = go.then(());
            let load = move |_| async move {
                go.await;
                yield_once().await;
                if panics {
                    fail("load");
                }
                if fails { Err(()) } else { Ok(true) }
            };
            idle.push(Task::pending(map.get_or_try_refresh(key, |_| true, load)));
        }
    }

    let timed = || loop {
        if let Some(entries) = map.drain_blocking_timeout(Duration::from_micros(200)) {
            return entries;
        }
    };
    let look = || {
        map.retain(|_, _| true);
        assert_eq!(map.remove_if(&0, |_| false), None);
        Vec::new()
    };
    let mut drained = thread::scope(|scope| {
        let threads = [
            scope.spawn(|| map.drain_blocking()),
            scope.spawn(|| runtime.block_on(map.drain())),
            scope.spawn(timed),
            scope.spawn(look),
        ];
        go.open();
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    drained.sort();
    assert_eq!(drained, expected);
}

fn stress(round: fn(&Handle, u32)) {
    let runtime = multi_thread(3);
    let handle = runtime.handle().clone();
    run_rounds(300, move |seed| round(&handle, seed));
}

#[test]
fn no_value_is_refreshed_twice_and_the_key_is_never_empty() {
    stress(refresh_round);
}

#[test]
fn two_drains_take_every_connection_between_them() {
    stress(drain_round);
}

#[test]
fn drains_take_every_value_however_the_refreshes_of_idle_callers_end() {
    stress(idle_round);
}
