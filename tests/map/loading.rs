//! Who runs an initializer, and who gets its result.

use std::future::{pending, ready};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::future::FusedFuture;
use once_async::{OnceMap, SingleFlight};

use crate::Map;
use crate::common::{
    Counter, Latch, OnDrop, Task, fail, hooked_waker, later, no_hang, on_every_executor, panic_of,
    run_woken, size, spawn_parked,
};

#[test]
fn each_key_is_loaded_once_for_a_crowd() {
    on_every_executor(|run| {
        let shared = Arc::new((OnceMap::new(), Counter::new()));
        let task = |index: usize| {
            let shared = Arc::clone(&shared);
            async move {
                let ((map, loads), key) = (&*shared, index % 3);
                let init = async {
                    loads.bump();
                    later(key).await
                };
                map.get_or_init(&key, init).await == key
            }
            .boxed()
        };
        assert!(!run((0..size(30, 6)).map(task).collect()).contains(&false));
        assert_eq!((shared.0.len(), shared.1.get()), (3, 3));
    });
}

#[test]
fn threads_and_tasks_wait_for_each_other() {
    no_hang(|| {
        let (map, go) = (Map::new(), Latch::default());
        let holder = Task::pending(map.get_or_init("a", go.then(1)));
        let short = Duration::from_millis(5);
        assert_eq!(map.get_or_init_blocking_timeout("a", short, || 0), None);
        thread::scope(|scope| {
            spawn_parked(scope, || assert_eq!(map.get_or_init_blocking("a", || 0), 1));
            go.open();
            assert_eq!(run_woken(vec![holder]).0, [1]);
        });

        let mut waiter = Task::new(map.get_or_init("b", ready(0)));
        map.get_or_init_blocking("b", || {
            assert!(waiter.poll().is_pending());
            2
        });
        assert_eq!(run_woken(vec![waiter]).0, [2]);
    });
}

#[test]
fn one_error_reaches_its_crowd_and_is_not_kept() {
    let (map, attempts) = (Map::new(), Counter::new());
    let call = |_| {
        let init = async { later(Err(attempts.bump())).await };
        Task::pending(map.get_or_try_init("a", init))
    };
    let results = run_woken((0..size(50, 10)).map(call).collect()).0;
    let errors: Vec<_> = results.into_iter().map(Result::unwrap_err).collect();
    assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
    assert_eq!((attempts.get(), map.len()), (1, 0));
    assert_eq!(map.get_or_try_init_blocking("a", || Ok::<_, ()>(1)), Ok(1));
}

#[test]
fn a_waiter_that_cannot_return_the_error_runs_its_own_initializer() {
    no_hang(|| {
        let map = Map::new();
        let mut holder = Task::pending(map.get_or_try_init("a", later(Err("text"))));
        let mut other_type = Task::pending(map.get_or_try_init("a", ready(Err(7))));
        let mut infallible = Task::pending(map.get_or_init("a", ready(1)));
        assert_eq!(holder.ready(), Err(Arc::new("text")));
        assert_eq!(other_type.ready(), Err(Arc::new(7)));
        assert_eq!(infallible.ready(), 1);

        let mut holder = Task::pending(map.get_or_try_init("b", later(Err("text"))));
        thread::scope(|scope| {
            spawn_parked(scope, || assert_eq!(map.get_or_init_blocking("b", || 2), 2));
            holder.ready().unwrap_err();
        });
    });
}

#[test]
fn after_a_panic_or_a_cancellation_one_waiter_runs_its_own() {
    for panics in [false, true] {
        let (map, log) = (Map::new(), Counter::new());
        let guard = OnDrop(|| assert_eq!(log.bump(), 1));
        let mut holder = Task::pending(map.get_or_init("a", async move {
            let _guard = guard;
            fail(later("init").await)
        }));
        let init = || async { later(log.bump() as u8).await };
        let waiters = (0..20).map(|_| Task::pending(map.get_or_init("a", init())));
        let waiters = waiters.collect();
        match panics {
            true => assert_eq!(panic_of(|| holder.poll()), "init"),
            false => drop(holder),
        }
        assert_eq!(run_woken(waiters).0, [2; 20]);
    }
}

#[test]
fn single_flight_shares_a_run_and_keeps_nothing() {
    let flights = SingleFlight::<String, u8>::new();
    let calls = [1, 2].map(|value| Task::pending(flights.run("a", later(value))));
    assert_eq!(flights.run_blocking("b", || 3), 3);
    assert_eq!(
        flights.run_blocking_timeout("a", Duration::ZERO, || 0),
        None
    );
    assert_eq!(run_woken(calls.into()).0, [1, 1]);
    assert_eq!(flights.run_blocking("a", || 4), 4);

    let calls = [5, 6].map(|value| Task::pending(flights.run("a", later(value))));
    flights.forget("a");
    assert_eq!(flights.run_blocking("a", || 7), 7);
    assert_eq!(run_woken(calls.into()).0, [5, 5]);
}

#[test]
fn futures_are_fused_and_do_nothing_until_polled() {
    fn check(future: impl FusedFuture + Send + Sync + std::fmt::Debug) {
        let mut task = Task::new(future);
        assert!(!task.future.is_terminated());
        task.ready();
        assert!(task.future.is_terminated());
        assert!(panic_of(|| task.poll()).contains("polled after it had completed"));
    }
    let (map, flights) = (Map::new(), SingleFlight::new());
    let _unpolled = map.get_or_init("a", pending());
    check(map.get_or_try_init("a", ready(Err(()))));
    check(map.get_or_init("a", ready(1)));
    check(map.get_or_init("a", ready(1)));
    check(flights.run("a", ready(1)));
}

#[test]
fn the_usual_traits() {
    fn has_all<T: Default + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    has_all::<Map>();
    has_all::<SingleFlight<String, u8>>();

    let map: OnceMap<_, _> = [("a", 0), ("a", 1)].into_iter().collect();
    Task::pending(map.get_or_init(&"b", pending())).leak();
    assert_eq!(format!("{map:?}"), r#"{"a": 1}"#);
    assert_eq!(Vec::from_iter(map), [("a", 1)]);
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn joined_calls_with_borrowed_keys_can_be_spawned() {
    type Shared = Arc<dyn std::fmt::Debug + Send + Sync>;
    type Error = Box<dyn std::error::Error + Send + Sync>;
    static OBJECTS: Map<Shared> = OnceMap::new();
    static NAMES: OnceMap<&str, &str> = OnceMap::new();
    static FLIGHTS: SingleFlight<Vec<u8>, &str> = SingleFlight::new();
    let task = tokio::spawn(async {
        let key = "local".to_owned();
        let object = || Arc::new(key.len()) as Shared;
        let all = tokio::join!(
            OBJECTS.get_or_init(key.as_str(), async { object() }),
            OBJECTS.get_or_try_init(&key, async { Ok::<_, Error>(object()) }),
            NAMES.get_or_try_init(&"key", ready(Ok::<_, &str>("name"))),
            FLIGHTS.run(key.as_bytes(), async { "run" }),
        );
        format!("{all:?}")
    });
    assert_eq!(task.await.unwrap(), r#"(5, Ok(5), Ok("name"), "run")"#);
}

/// The failure itself wakes only the oldest caller and the newest few, and this one is neither.
#[test]
fn an_error_that_comes_while_a_waiter_changes_its_waker_reaches_the_new_one() {
    static MAP: Map = Map::new();
    static WAKES: Counter = Counter::new();
    let first = Task::pending(MAP.get_or_init("a", pending()));
    let waiter = |_| Task::pending(MAP.get_or_try_init("a", pending::<Result<u8, ()>>()));
    let mut waiters = Vec::from_iter((0..12).map(waiter));
    drop(first);
    let mut holder = Task::pending(MAP.get_or_try_init("a", later(Err::<u8, ()>(()))));
    let mut waiter = waiters.remove(1);
    assert!(waiters.iter_mut().all(|it| it.poll().is_pending()));

    // The waker is cloned to wait for the error, and then to wait for a turn.
    let count_wake = || _ = WAKES.bump();
    let fail_load = move || assert!(holder.ready().is_err());
    let waker = hooked_waker(
        move || drop(hooked_waker(fail_load, count_wake)),
        count_wake,
    );
    assert_eq!(waiter.poll_with(&waker), Poll::Ready(Err(().into())));
    assert!(WAKES.get() > 0);
}
