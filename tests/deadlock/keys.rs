//! Keys of a map that need themselves, or each other.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{BoxFuture, join_all, try_join_all};
use once_async::{OnceMap, SingleFlight};
use tokio::time::sleep;

use crate::common::{no_hang, paused, size, yield_once};
use crate::{alarm, is_alarm};

#[test]
fn a_key_that_needs_itself() {
    no_hang(|| {
        let (map, flights) = (OnceMap::<u8, u16>::new(), SingleFlight::<u8, u16>::new());
        let names = |line: u32, message: String| {
            let place = format!("{}:{line}:", file!());
            assert!(message.contains(&place) && message.contains("`u16`"));
        };

        let (inner, line) = (|| map.get_or_init_blocking(&1, || 0), line!());
        let through_another = || map.get_or_init_blocking(&2, inner);
        let call = || map.get_or_init_blocking(&1, through_another);
        names(line, alarm("recursive", call));

        let (inner, line) = (map.get_or_init(&1, async { 0 }), line!());
        let call = map.get_or_init(&1, map.get_or_init(&2, inner));
        names(line, alarm("recursive", || block_on(call)));

        let (inner, line) = (flights.run(&1, async { 0 }), line!());
        let call = flights.run(&1, inner);
        names(line, alarm("recursive", || block_on(call)));

        assert_eq!(map.get_or_init_blocking(&1, || 3), 3);
    });
}

#[test]
fn a_cycle_of_keys() {
    no_hang(|| {
        let (map, all_claimed) = (&OnceMap::new(), &Barrier::new(3));
        let member = move |key: u8| {
            let next = (key + 1) % 3;
            if key == 0 {
                return map.get_or_init_blocking(&key, || {
                    all_claimed.wait();
                    map.get_or_init_blocking(&next, || 1)
                });
            }
            block_on(map.get_or_init(&key, async {
                all_claimed.wait();
                map.get_or_init(&next, async { 1 }).await
            }))
        };
        let results = thread::scope(|scope| {
            let threads = [0, 1, 2].map(|key| scope.spawn(move || member(key)));
            threads.map(|thread| thread.join())
        });
        let mut panics: Vec<_> = results.into_iter().filter_map(Result::err).collect();
        assert_eq!((panics.len(), map.len()), (1, 3));
        let message = is_alarm("cycle", panics.remove(0));
        assert_eq!(message.matches(file!()).count(), 3, "{message}");
    });
}

#[test]
fn a_memoized_recursion_raises_no_alarm() {
    fn fibonacci(map: &OnceMap<usize, usize>, n: usize) -> BoxFuture<'_, usize> {
        let init = async move {
            yield_once().await;
            if n < 2 {
                return n;
            }
            let (a, b) = futures::join!(fibonacci(map, n - 1), fibonacci(map, n - 2));
            a + b
        };
        async move { map.get_or_init(&n, init).await }.boxed()
    }
    no_hang(|| {
        let map = OnceMap::new();
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| block_on(fibonacci(&map, size(30, 5))));
            }
        });
        assert_eq!(map.get(&size(30, 5)), Some(size(832_040, 5)));
    });
}

/// The two keys also need healthy ones, and most of the others need the two.
#[test]
fn two_keys_among_thousands_raise_one_alarm() {
    const KEYS: usize = size(4_000, 20);
    const PAIR: [usize; 2] = [KEYS / 2, KEYS / 2 + 1];
    fn get(map: Arc<OnceMap<usize, ()>>, key: usize) -> BoxFuture<'static, ()> {
        let others = [1, 3, 7]
            .into_iter()
            .filter_map(move |it| key.checked_sub(it));
        let needs = others.chain((key == PAIR[0]).then_some(PAIR[1]));
        Box::pin(async move {
            let init = async {
                sleep(Duration::from_millis(1 + key as u64 * 7_919 % 50)).await;
                join_all(needs.map(|needed| get_or_skip(map.clone(), needed))).await;
            };
            map.get_or_init(&key, init).await;
        })
    }
    async fn get_or_skip(map: Arc<OnceMap<usize, ()>>, key: usize) {
        if let Err(panic) = AssertUnwindSafe(get(map, key)).catch_unwind().await {
            ALARMS.lock().unwrap().push(panic);
        }
    }
    static ALARMS: Mutex<Vec<Box<dyn Any + Send>>> = Mutex::new(Vec::new());

    no_hang(|| {
        let runtime = paused();
        let map = Arc::new(OnceMap::new());
        let tasks = (0..KEYS).map(|key| runtime.spawn(get(map.clone(), key)));
        runtime.block_on(try_join_all(tasks)).unwrap();
        let mut alarms = std::mem::take(&mut *ALARMS.lock().unwrap());
        assert_eq!((alarms.len(), map.len()), (1, KEYS));
        let message = is_alarm("cycle", alarms.remove(0));
        assert_eq!(message.matches(file!()).count(), 2, "{message}");
    });
}
