//! Tasks that are already waiting for a turn when their key gets its first resumable load.

use std::cell::RefCell;
use std::future::{pending, ready};
use std::sync::Arc;

use futures::channel::mpsc;
use futures::{FutureExt, StreamExt};

use crate::Map;
use crate::common::{Latch, Task, no_hang, size, waker_fn};

#[test]
fn callers_that_waited_through_a_failure_all_hear_from_the_resumable_load_after_it() {
    let (map, latch) = (Map::new(), Latch::default());
    let own_load = || map.get_or_init("a", pending());
    let first = Task::pending(own_load());
    let mut waiters = Vec::from_iter((0..size(100, 20)).map(|_| Task::pending(own_load())));
    drop(first);
    let second = Task::asleep(own_load());
    for waiter in &mut waiters {
        assert!(waiter.poll().is_pending());
    }
    // This failure wakes only a few of them.
    drop(second);
    let _idle_starter = Task::asleep(map.get_or_init_resumable("a", latch.then(1)));
    for waiter in waiters.iter_mut().filter(|waiter| waiter.is_woken()) {
        assert!(waiter.poll().is_pending());
    }

    latch.open();
    assert!(waiters.iter().all(Task::is_woken));
    assert_eq!(waiters[10].ready(), 1);
}

/// A refresh that empties the key and calls `join` in its turn, just before it starts `load`.
fn refresh_after<'a>(
    map: &'a Map,
    join: impl Fn() + 'a,
    load: impl Future<Output = Result<u8, ()>> + Send + 'static,
) -> Task<impl Future<Output = Result<u8, Arc<()>>>> {
    map.insert("a".to_owned(), 0);
    let has_looked = RefCell::new(false);
    let is_stale = move |_: &u8| {
        if has_looked.replace(true) {
            map.remove_if("a", |_| true);
            join();
        }
        true
    };
    Task::new(map.get_or_try_refresh("a", is_stale, |_| load))
}

#[test]
fn the_failure_of_that_load_is_their_first_and_so_reaches_each() {
    let map = Map::new();
    let waiters = RefCell::new(Vec::new());
    let join = || {
        let new = (0..20).map(|value| Task::pending(map.get_or_init("a", ready(value))));
        waiters.borrow_mut().extend(new);
    };
    let (end, mut ended) = mpsc::unbounded::<()>();
    let load = async move { ended.next().map(|_| Err(())).await };
    let mut refresh = refresh_after(&map, join, load);
    assert!(refresh.poll().is_pending() && !refresh.is_woken());
    let mut waiters = waiters.take();
    assert!(!waiters.iter().any(Task::is_woken));

    // All but this one are idle from here on. Nobody has an offer for it to sit out.
    drop(end);
    assert!(waiters.iter().all(Task::is_woken));
    assert_eq!(waiters[5].ready(), 5);
}

#[test]
fn a_waker_of_theirs_can_block_on_the_key() {
    no_hang(|| {
        let map = Arc::new(Map::new());
        let same = Arc::clone(&map);
        let blocks = waker_fn(move || assert_eq!(same.get_or_init_blocking("a", || 1), 2));
        let waiter = RefCell::new(None);
        let join = || {
            let call = map.get_or_init("a", pending());
            waiter.replace(Some(Task::pending_with(call, &blocks)));
        };
        assert_eq!(refresh_after(&map, join, ready(Ok(2))).ready(), Ok(2));
    });
}
