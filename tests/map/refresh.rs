//! Replacing a value without leaving its key empty.

use std::cell::{Cell, RefCell};
use std::future::{Ready, pending, ready};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use futures::future::{FusedFuture, join_all};
use tokio::time::{sleep, timeout};

use crate::Map;
use crate::allocator::allocations;
use crate::common::{
    Counter, Latch, OnDrop, Task, fail, later, multi_thread, no_hang, panic_of, paused, run_woken,
    size, spawn_parked,
};

type Loaded = Result<u8, &'static str>;

const OLD: u8 = 1;
const NEW: u8 = 2;
const SECOND: Duration = Duration::from_secs(1);

fn with_old_value() -> Map {
    Map::from_iter([("key".to_owned(), OLD)])
}

fn is_old(value: &u8) -> bool {
    *value == OLD
}

fn never_called(_: Option<u8>) -> Ready<Loaded> {
    panic!("this caller must not load");
}

/// A refresh of the old value, whose load returns `loaded` once `go` is open.
fn refresh<'a>(
    map: &'a Map,
    go: &'a Latch,
    loaded: Loaded,
) -> impl Future<Output = Result<u8, Arc<&'static str>>> {
    map.get_or_try_refresh("key", is_old, move |_| go.then(loaded))
}

#[test]
fn a_fresh_value_is_returned_with_no_load_and_no_allocation() {
    let map = with_old_value();
    let mut task = Task::new(map.get_or_try_refresh("key", |_| false, never_called));
    let count = allocations(|| {
        assert_eq!(task.ready(), Ok(OLD));
        let blocked = map.get_or_try_refresh_blocking("key", |_| false, |_| Err(()));
        assert_eq!(blocked, Ok(OLD));
    });
    assert_eq!(count, 0);
}

#[test]
fn load_is_given_the_value_that_it_replaces() {
    let next = |old: Option<u8>| Loaded::Ok(old.map_or(10, |old| old + 1));
    let map = Map::new();
    for expected in [10, 11] {
        let call = map.get_or_try_refresh("task", |_| true, |old| later(next(old)));
        assert_eq!(block_on(call), Ok(expected));
        let blocked = map.get_or_try_refresh_blocking("thread", |_| true, next);
        assert_eq!(blocked, Ok(expected));
        assert_eq!([map.get("task"), map.get("thread")], [Some(expected); 2]);
    }
    assert_eq!(map.len(), 2);
}

#[test]
fn the_future_does_nothing_until_polled_and_is_fused() {
    let (map, calls) = (with_old_value(), Counter::new());
    let is_stale = |_: &u8| calls.bump() > 0;
    let load = |_| {
        calls.bump();
        ready(Loaded::Ok(NEW))
    };
    let mut task = Task::new(map.get_or_try_refresh("key", is_stale, load));
    assert_eq!((calls.get(), task.future.is_terminated()), (0, false));
    assert_eq!(task.ready(), Ok(NEW));
    assert!(task.future.is_terminated());
}

#[test]
fn a_failure_is_shared_and_leaves_the_old_value_for_the_next_try() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(refresh(&map, &go, Err("503")));
    let waiter = |_| Task::pending(map.get_or_try_refresh("key", is_old, never_called));
    let waiters = Vec::from_iter((0..20).map(waiter));
    go.open();
    let error = starter.ready().unwrap_err();
    for result in run_woken(waiters).0 {
        assert!(Arc::ptr_eq(&result.unwrap_err(), &error));
    }
    assert_eq!(map.get("key"), Some(OLD));

    let refused = map.get_or_try_refresh_blocking("key", is_old, Err);
    assert_eq!(refused, Err(Arc::new(Some(OLD))));
    let retry = map.get_or_try_refresh("key", is_old, |old| ready(Loaded::Ok(old.unwrap() + 1)));
    assert_eq!(block_on(retry), Ok(NEW));
}

#[test]
fn a_waiter_with_another_type_of_error_runs_its_own_load() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(refresh(&map, &go, Err("503")));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", is_old, |old| ready(Err(old))));
    go.open();
    assert_eq!(starter.ready(), Err(Arc::new("503")));
    assert!(waiter.is_woken());
    assert_eq!(waiter.ready(), Err(Arc::new(Some(OLD))));
}

#[track_caller]
fn assert_readers_get_the_old_value(map: &Map) {
    assert_eq!(map.get("key"), Some(OLD));
    assert!(map.contains_key("key"));
    assert_eq!(Vec::from_iter(map.iter()), [("key".to_owned(), OLD)]);
    assert_eq!(map.get_or_insert("key".to_owned(), 9), OLD);

    let never = pending::<Loaded>;
    assert_eq!(Task::new(map.get_or_init("key", pending())).ready(), OLD);
    let resumable = map.get_or_init_resumable("key", pending());
    assert_eq!(Task::new(resumable).ready(), OLD);
    let shared = map.get_or_try_init("key", never());
    assert_eq!(Task::new(shared).ready(), Ok(OLD));
    let unshared = map.get_or_try_init_unshared("key", never());
    assert_eq!(Task::new(unshared).ready(), Ok(OLD));
    let content = map.get_or_try_refresh("key", |_| false, never_called);
    assert_eq!(Task::new(content).ready(), Ok(OLD));

    assert_eq!(map.get_or_init_blocking("key", || 9), OLD);
    let content = map.get_or_try_refresh_blocking("key", |_| false, |_| Err(()));
    assert_eq!(content, Ok(OLD));
}

#[test]
fn readers_are_served_at_once_during_a_refresh() {
    no_hang(|| {
        let (map, go) = (with_old_value(), Latch::default());
        let mut running = Task::pending(refresh(&map, &go, Ok(NEW)));
        assert_readers_get_the_old_value(&map);
        go.open();
        assert_eq!((running.ready(), map.get("key")), (Ok(NEW), Some(NEW)));

        let map = with_old_value();
        let blocked = map.get_or_try_refresh_blocking("key", is_old, |_| {
            assert_readers_get_the_old_value(&map);
            Loaded::Ok(NEW)
        });
        assert_eq!((blocked, map.get("key")), (Ok(NEW), Some(NEW)));
    });
}

#[test]
fn a_reader_never_finds_the_key_empty() {
    no_hang(|| {
        let map = Map::from_iter([("key".to_owned(), 0)]);
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 1..size(5_000, 10) {
                    let refreshed = map.get_or_try_refresh_blocking("key", |_| true, |_| Ok(round));
                    assert_eq!(refreshed, Ok::<_, Arc<()>>(round));
                }
            });
            let mut last_seen = 0;
            while !writer.is_finished() {
                let seen = map.get("key").expect("the key has a value");
                assert!(seen >= last_seen);
                last_seen = seen;
            }
        });
    });
}

#[test]
fn callers_who_waited_take_the_new_value_without_being_asked() {
    let (map, go) = (with_old_value(), Latch::default());
    let shown = RefCell::new(Vec::new());
    let is_stale = |&value: &u8| {
        shown.borrow_mut().push(value);
        true
    };
    let load = |_| go.then(Loaded::Ok(NEW));
    let mut starter = Task::pending(map.get_or_try_refresh("key", is_stale, load));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", is_stale, never_called));
    go.open();
    assert_eq!((starter.ready(), waiter.ready()), (Ok(NEW), Ok(NEW)));
    assert!(shown.borrow().iter().all(is_old));
}

#[test]
fn a_refresh_joins_the_load_of_another_method() {
    let (map, go) = (Map::new(), Latch::default());
    let mut first = Task::pending(map.get_or_init("key", go.then(OLD)));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", is_old, never_called));
    go.open();
    assert_eq!((first.ready(), waiter.ready()), (OLD, Ok(OLD)));
}

/// The predicate stands in for another thread, whose refresh ends just after this caller has looked.
#[test]
fn a_value_that_was_replaced_after_the_first_look_is_not_refreshed() {
    let map = with_old_value();
    let is_stale = |value: &u8| {
        map.insert("key".to_owned(), NEW);
        is_old(value)
    };
    let call = map.get_or_try_refresh("key", is_stale, never_called);
    assert_eq!(block_on(call), Ok(NEW));

    map.insert("key".to_owned(), OLD);
    let blocked = map.get_or_try_refresh_blocking("key", is_stale, |_| Err(()));
    assert_eq!(blocked, Ok(NEW));
}

#[test]
fn load_is_given_the_value_that_is_stored_in_its_turn() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(refresh(&map, &go, Err("503")));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", is_old, |old| ready(Err(old))));
    assert_eq!(map.remove_if("key", is_old), Some(OLD));
    go.open();
    assert!(starter.ready().is_err());
    assert_eq!(waiter.ready(), Err(Arc::new(None)));
}

#[test]
fn a_caller_that_finds_the_value_fresh_in_its_turn_returns_it_alone() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(map.get_or_try_refresh("key", is_old, |_| go.then(Err(()))));
    let is_stale = Cell::new(true);
    let content =
        |_| Task::pending(map.get_or_try_refresh("key", |_| is_stale.get(), never_called));
    let contents = Vec::from_iter((0..3).map(content));
    let mut strict = Task::pending(refresh(&map, &go, Ok(NEW)));

    is_stale.set(false);
    go.open();
    assert!(starter.ready().is_err());
    for mut content in contents {
        // Each may first have to make way for the others.
        assert_eq!(block_on(content.future.as_mut()), Ok(OLD));
    }
    assert!(strict.is_woken());
    assert_eq!((strict.ready(), map.get("key")), (Ok(NEW), Some(NEW)));
}

#[test]
fn the_load_outlives_its_starter_but_not_its_last_caller() {
    let (map, go) = (with_old_value(), Latch::default());
    let starter = Task::pending(refresh(&map, &go, Ok(NEW)));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", is_old, never_called));
    drop(starter);
    go.open();
    assert!(waiter.is_woken());
    assert_eq!(waiter.ready(), Ok(NEW));

    let held = Arc::new(());
    let load = |_| Latch::default().then(Err(Arc::clone(&held)));
    let alone = Task::pending(map.get_or_try_refresh("key", |_| true, load));
    assert_eq!(Arc::strong_count(&held), 2);
    drop(alone);
    assert_eq!((Arc::strong_count(&held), map.get("key")), (1, Some(NEW)));
}

#[test]
fn a_panic_anywhere_leaves_the_old_value_and_the_key_usable() {
    let calls: [fn(&Map); 5] = [
        |map| _ = block_on(map.get_or_try_refresh("key", |_| fail("here"), never_called)),
        |map| {
            // The second look is in the caller's turn.
            let looks = Counter::new();
            let is_stale = |_: &u8| looks.bump() == 1 || fail("here");
            _ = block_on(map.get_or_try_refresh("key", is_stale, never_called));
        },
        |map| {
            let load = |_| -> Ready<Loaded> { fail("here") };
            _ = block_on(map.get_or_try_refresh("key", is_old, load));
        },
        |map| {
            let load = |_| async { Loaded::Err(fail_later().await) };
            _ = block_on(map.get_or_try_refresh("key", is_old, load));
        },
        |map| _ = map.get_or_try_refresh_blocking("key", is_old, |_| -> Loaded { fail("here") }),
    ];
    for call in calls {
        no_hang(move || {
            let map = with_old_value();
            assert_eq!(panic_of(|| call(&map)), "here");
            let next = map.get_or_try_refresh_blocking("key", is_old, Err);
            assert_eq!(next, Err(Arc::new(Some(OLD))));
        });
    }
}

async fn fail_later<T>() -> T {
    fail(later("here").await)
}

#[test]
fn after_a_panic_under_a_waiter_another_loads_and_the_starter_gets_that_value() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(map.get_or_try_refresh("key", is_old, |_| fail_later()));
    let mut unlucky = Task::new(map.get_or_try_refresh("key", is_old, never_called));
    assert_eq!(panic_of(|| unlucky.poll()), "here");
    let mut next = Task::asleep(refresh(&map, &go, Ok(NEW)));
    go.open();
    assert_eq!(next.ready(), Ok(NEW));
    assert_eq!(starter.ready(), Ok::<_, Arc<&str>>(NEW));
}

#[test]
fn a_detached_refresh_serves_its_callers_and_is_not_stored() {
    type Detach = fn(&Map);
    let ways: [(Detach, Option<u8>); 6] = [
        (|map| _ = map.insert("key".to_owned(), 9), Some(9)),
        (|map| _ = map.remove("key"), None),
        (Map::clear, None),
        (|map| _ = map.remove_matching(|_, _| true), None),
        (
            |map| _ = map.remove_matching(|_, value| value.is_none()),
            Some(OLD),
        ),
        (
            |map| {
                map.retain(|_, _| false);
                map.get_or_insert("key".to_owned(), 9);
            },
            Some(9),
        ),
    ];
    for (detach, left) in ways {
        let (map, go) = (with_old_value(), Latch::default());
        let mut starter = Task::pending(refresh(&map, &go, Ok(NEW)));
        let mut waiter = Task::pending(map.get_or_try_refresh("key", is_old, never_called));
        detach(&map);
        go.open();
        assert_eq!((starter.ready(), waiter.ready()), (Ok(NEW), Ok(NEW)));
        assert_eq!(map.get("key"), left);

        let map = with_old_value();
        let blocked = map.get_or_try_refresh_blocking("key", is_old, |_| {
            detach(&map);
            Loaded::Ok(NEW)
        });
        assert_eq!((blocked, map.get("key")), (Ok(NEW), left));
    }
}

#[test]
fn a_waiter_starts_again_from_the_map_when_a_detached_refresh_fails() {
    let (map, go) = (with_old_value(), Latch::default());
    let mut starter = Task::pending(refresh(&map, &go, Err("503")));
    let mut waiter = Task::pending(map.get_or_try_refresh("key", |_| true, |old| ready(Err(old))));
    map.insert("key".to_owned(), 9);
    go.open();
    assert!(starter.ready().is_err() && waiter.is_woken());
    assert_eq!(waiter.ready(), Err(Arc::new(Some(9))));
}

#[test]
fn removing_only_the_old_value_leaves_the_refresh_running() {
    let ways: [fn(&Map); 3] = [
        |map| _ = map.remove_if("key", is_old),
        |map| map.retain(|_, _| false),
        |map| _ = map.remove_matching(|_, value| value.is_some()),
    ];
    for remove in ways {
        let (map, go) = (with_old_value(), Latch::default());
        let mut starter = Task::pending(refresh(&map, &go, Ok(NEW)));
        remove(&map);
        let mut reader = Task::pending(map.get_or_init("key", ready(9)));
        go.open();
        assert_eq!((reader.ready(), starter.ready()), (NEW, Ok(NEW)));
        assert_eq!(map.get("key"), Some(NEW));
    }
}

#[test]
fn remove_matching_is_shown_both_the_old_value_and_the_refresh() {
    let (map, go) = (with_old_value(), Latch::default());
    let _running = Task::pending(refresh(&map, &go, Ok(NEW)));
    let mut shown = Vec::new();
    map.remove_matching(|_, value| {
        shown.push(value.copied());
        false
    });
    shown.sort();
    assert_eq!(shown, [None, Some(OLD)]);
}

#[test]
fn a_value_that_is_refreshed_while_retain_looks_at_it_stays() {
    no_hang(|| {
        let map = with_old_value();
        map.retain(|_, _| {
            let refreshed = map.get_or_try_refresh_blocking("key", is_old, |_| Loaded::Ok(NEW));
            refreshed != Ok(NEW)
        });
        assert_eq!(map.get("key"), Some(NEW));
    });
}

#[test]
fn the_closures_and_the_old_values_destructor_may_use_the_map() {
    type Value = Option<Arc<OnDrop<fn()>>>;
    static MAP: Map<Value> = Map::new();
    static USES: Counter = Counter::new();
    fn lock_every_shard() {
        MAP.remove_matching(|_, _| false);
        USES.bump();
    }
    no_hang(|| {
        let is_stale = |_: &Value| MAP.remove_matching(|_, _| false).is_empty();
        let load = |_| {
            lock_every_shard();
            Ok::<Value, ()>(None)
        };
        let old = || Some(Arc::new(OnDrop(lock_every_shard as fn())));

        MAP.insert("key".to_owned(), old());
        let call = MAP.get_or_try_refresh("key", is_stale, |old| ready(load(old)));
        assert_eq!((block_on(call).is_ok(), USES.get()), (true, 2));

        MAP.insert("key".to_owned(), old());
        let blocked = MAP.get_or_try_refresh_blocking("key", is_stale, load);
        assert_eq!((blocked.is_ok(), USES.get()), (true, 4));
    });
}

#[test]
fn a_thread_polls_the_refresh_of_an_idle_task() {
    no_hang(|| {
        let (map, go) = (with_old_value(), Latch::default());
        let mut idle = Task::pending(refresh(&map, &go, Ok(NEW)));
        thread::scope(|scope| {
            let call = || map.get_or_try_refresh_blocking("key", is_old, |_| Err("its own"));
            let blocked = spawn_parked(scope, call);
            go.open();
            assert_eq!(blocked.join().unwrap(), Ok(NEW));
        });
        assert_eq!(idle.ready(), Ok(NEW));
    });
}

#[test]
fn a_task_shares_the_error_of_a_threads_refresh() {
    no_hang(|| {
        let map = with_old_value();
        let mut waiter = Task::new(map.get_or_try_refresh("key", is_old, never_called));
        let (started, go) = (Latch::default(), Latch::default());
        thread::scope(|scope| {
            scope.spawn(|| {
                map.get_or_try_refresh_blocking("key", is_old, |_| {
                    started.open();
                    go.block();
                    Err("503")
                })
            });
            started.block();
            let polled = waiter.poll();
            go.open();
            assert!(polled.is_pending());
        });
        assert!(waiter.is_woken());
        assert_eq!(waiter.ready(), Err(Arc::new("503")));
        assert_eq!(map.get("key"), Some(OLD));
    });
}

#[test]
fn tasks_and_threads_redeem_each_token_once() {
    const ROUNDS: usize = size(300, 3);
    static TOKENS: Map<usize> = Map::new();
    static ISSUED: Counter = Counter::new();
    fn redeem(old: Option<usize>) -> Result<usize, &'static str> {
        let new = ISSUED.bump();
        if old.unwrap_or(0) + 1 == new {
            Ok(new)
        } else {
            Err("redeemed twice")
        }
    }
    async fn on_task() {
        for wanted in 1..=ROUNDS {
            let load = |old| later(redeem(old));
            let token = TOKENS.get_or_try_refresh("key", |&has| has < wanted, load);
            assert!(token.await.unwrap() >= wanted);
        }
    }
    fn on_thread() {
        for wanted in 1..=ROUNDS {
            let token = TOKENS.get_or_try_refresh_blocking("key", |&has| has < wanted, redeem);
            assert!(token.unwrap() >= wanted);
        }
    }
    no_hang(|| {
        let runtime = multi_thread(2);
        thread::scope(|scope| {
            scope.spawn(on_thread);
            scope.spawn(on_thread);
            let tasks = Vec::from_iter((0..size(8, 2)).map(|_| runtime.spawn(on_task())));
            for result in runtime.block_on(join_all(tasks)) {
                result.unwrap();
            }
        });
        assert_eq!((ISSUED.get(), TOKENS.get("key")), (ROUNDS, Some(ROUNDS)));
    });
}

/// The load takes longer than any one request will wait, and its first run is never answered.
#[test]
fn steady_traffic_recovers_through_a_timeout_inside_the_load() {
    let (map, loads) = (&with_old_value(), &Counter::new());
    let load = |_| {
        let takes = if loads.bump() == 1 { 3_600 } else { 3 };
        timeout(5 * SECOND, async move {
            sleep(takes * SECOND).await;
            NEW
        })
    };
    let request = |at| async move {
        sleep(at * SECOND).await;
        let token = map.get_or_try_refresh("key", is_old, load);
        timeout(2 * SECOND, token).await == Ok(Ok(NEW))
    };
    let served = paused().block_on(join_all((0..20).map(request)));
    assert!(served[..5].iter().all(|&served| !served), "{served:?}");
    assert!(served[8..].iter().all(|&served| served), "{served:?}");
    assert_eq!(loads.get(), 2);
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn calls_that_borrow_can_be_joined_and_spawned() {
    type Error = Box<dyn std::error::Error + Send + Sync>;
    let task = tokio::spawn(async {
        let (names, ports) = (Map::<&str>::new(), once_async::OnceMap::<&str, u8>::new());
        let (key, rejected) = (String::from("key"), String::from("old"));
        names.insert(key.clone(), "old");
        let (name, port, drained) = tokio::join!(
            names.get_or_try_refresh(
                key.as_str(),
                |name| *name == rejected,
                |old| {
                    let is_known = old == Some(rejected.as_str());
                    async move { Ok::<_, Error>(later(if is_known { "new" } else { "" }).await) }
                },
            ),
            ports.get_or_try_refresh(&"web", |_| key.is_empty(), |_| ready(Loaded::Ok(80))),
            names.drain(),
        );
        // The iterator is held across an await.
        let mut listed = Vec::new();
        for entry in ports.iter() {
            listed.push(later(entry).await);
        }
        format!("{name:?} {port:?} {drained:?} {listed:?}")
    });
    let expected = r#"Ok("new") Ok(80) [("key", "new")] [("web", 80)]"#;
    assert_eq!(task.await.unwrap(), expected);
}

#[test]
fn the_waiters_get_the_new_value_before_the_old_one_is_dropped() {
    type Value = (u8, Option<Arc<OnDrop<fn()>>>);
    let bomb: OnDrop<fn()> = OnDrop(|| fail("drop"));
    let map = Map::<Value>::from_iter([("a".to_owned(), (0, Some(Arc::new(bomb))))]);
    let go = Latch::default();
    let refresh = |new| {
        let load = go.then(Ok::<_, ()>((new, None)));
        Task::pending(map.get_or_try_refresh("a", |_| true, |_| load))
    };
    let (mut poller, mut waiter) = (refresh(1), refresh(2));
    go.open();
    assert_eq!(panic_of(|| poller.poll()), "drop");
    assert_eq!(waiter.ready().unwrap().0, 1);
}
