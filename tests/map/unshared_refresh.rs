//! A refresh whose load and error are its caller's alone.

use std::cell::Cell;
use std::future::{Ready, pending, ready};
use std::sync::Arc;
use std::thread;

use futures::future::FusedFuture;
use once_async::OnceMap;

use crate::allocator::allocations;
use crate::common::{Latch, OnDrop, Task, fail, later, no_hang, panic_of, spawn_parked};

type Token = OnceMap<(), u8>;
type Loaded = Result<u8, &'static str>;

const OLD: u8 = 1;
const NEW: u8 = 2;

fn with_old_value() -> Token {
    Token::from_iter([((), OLD)])
}

fn is_old(value: &u8) -> bool {
    *value == OLD
}

fn never_called(_: Option<u8>) -> Ready<Loaded> {
    panic!("this caller must not load");
}

fn next(old: Option<u8>) -> Loaded {
    Ok(old.map_or(10, |old| old + 1))
}

fn refresh<'a, F: Future<Output = Loaded> + 'a>(
    map: &'a Token,
    load: impl FnOnce(Option<u8>) -> F + 'a,
) -> Task<impl FusedFuture<Output = Loaded>> {
    Task::new(map.get_or_try_refresh_unshared(&(), is_old, load))
}

fn waiting<F: Future>(mut task: Task<F>) -> Task<F> {
    assert!(task.poll().is_pending());
    task
}

#[test]
fn a_fresh_value_is_returned_with_no_load_and_no_allocation() {
    let map = Token::from_iter([((), NEW)]);
    let mut task = refresh(&map, never_called);
    let count = allocations(|| {
        assert_eq!(task.ready(), Ok(NEW));
        let blocked = map.get_or_try_refresh_unshared_blocking(&(), is_old, |_| Err(()));
        assert_eq!(blocked, Ok(NEW));
    });
    assert_eq!(count, 0);
    assert!(task.future.is_terminated());
}

#[test]
fn load_is_given_the_value_that_it_replaces_which_stays_meanwhile() {
    let map = Token::new();
    assert_eq!(
        map.get_or_try_refresh_unshared_blocking(&(), is_old, next),
        Ok(10)
    );
    let call = map.get_or_try_refresh_unshared(&(), |_| true, |old| later(next(old)));
    let mut task = Task::pending(call);
    assert_eq!(map.get(&()), Some(10));
    assert_eq!((task.ready(), map.get(&())), (Ok(11), Some(11)));
}

#[test]
fn waiters_take_the_new_value_without_being_asked() {
    let map = with_old_value();
    let mut first = waiting(refresh(&map, |_| later(Ok(OLD))));
    let mut waiter = waiting(refresh(&map, never_called));
    assert_eq!((first.ready(), waiter.ready()), (Ok(OLD), Ok(OLD)));
}

#[test]
fn an_error_is_its_callers_alone_and_a_waiter_takes_its_own_turn() {
    let map = with_old_value();
    let mut first = waiting(refresh(&map, |_| later(Err("first"))));
    let shared = map.get_or_try_refresh(&(), is_old, |_| ready(Loaded::Err("second")));
    let mut second = Task::pending(shared);
    let mut third = waiting(refresh(&map, |old| ready(next(old))));
    assert_eq!((first.ready(), map.get(&())), (Err("first"), Some(OLD)));
    assert_eq!(second.ready(), Err(Arc::new("second")));
    assert_eq!(third.ready(), Ok(NEW));
}

#[test]
fn only_its_own_caller_polls_the_load_which_is_dropped_before_the_next_begins() {
    let (map, was_dropped) = (with_old_value(), Cell::new(false));
    let first = waiting(refresh(&map, |_| async {
        let _guard = OnDrop(|| was_dropped.set(true));
        later(Ok(9)).await
    }));
    let mut waiter = waiting(refresh(&map, |old| {
        assert!(was_dropped.get());
        ready(next(old))
    }));
    assert!(first.is_woken() && !waiter.is_woken());
    drop(first);
    assert!(waiter.is_woken());
    assert_eq!(waiter.ready(), Ok(NEW));
}

#[test]
fn a_panic_anywhere_goes_to_its_caller_and_leaves_the_old_value() {
    let map = with_old_value();
    let mut in_future = waiting(refresh(&map, |_| async { fail(later("future").await) }));
    let mut in_closure = waiting(refresh(&map, |_| -> Ready<Loaded> { fail("closure") }));
    let has_looked = Cell::new(false);
    let in_turn = |_: &u8| !has_looked.replace(true) || fail("predicate");
    let mut in_predicate =
        Task::pending(map.get_or_try_refresh_unshared(&(), in_turn, never_called));
    let mut last = waiting(refresh(&map, |old| ready(next(old))));

    assert_eq!(panic_of(|| in_future.poll()), "future");
    assert_eq!(panic_of(|| in_closure.poll()), "closure");
    assert_eq!(panic_of(|| in_predicate.poll()), "predicate");
    assert!(in_closure.future.is_terminated());
    assert_eq!((map.get(&()), last.ready()), (Some(OLD), Ok(NEW)));
}

#[test]
fn a_caller_that_finds_the_value_fresh_in_its_turn_does_not_load() {
    let (map, is_stale) = (with_old_value(), Cell::new(true));
    let first = waiting(refresh(&map, |_| pending()));
    let call = map.get_or_try_refresh_unshared(&(), |_| is_stale.get(), never_called);
    let mut waiter = Task::pending(call);
    drop(first);
    is_stale.set(false);
    assert_eq!(waiter.ready(), Ok(OLD));
}

#[test]
fn a_detached_load_is_not_stored() {
    let map = with_old_value();
    let mut first = waiting(refresh(&map, |_| later(Ok(NEW))));
    let mut waiter = waiting(refresh(&map, never_called));
    map.insert((), 9);
    assert_eq!((first.ready(), waiter.ready()), (Ok(NEW), Ok(NEW)));
    assert_eq!(map.get(&()), Some(9));
}

#[test]
fn if_that_fails_a_waiter_starts_again_from_the_map_with_its_closure() {
    let map = with_old_value();
    let mut first = waiting(refresh(&map, |_| later(Err("503"))));
    let mut waiter = waiting(refresh(&map, |old| ready(next(old))));
    map.remove(&());
    assert_eq!((first.ready(), waiter.ready()), (Err("503"), Ok(10)));
}

#[test]
fn a_thread_takes_its_turn_after_a_tasks_error() {
    no_hang(|| {
        let (map, go) = (with_old_value(), Latch::default());
        let mut first = waiting(refresh(&map, |_| go.then(Err("503"))));
        thread::scope(|scope| {
            let refresh = || map.get_or_try_refresh_unshared_blocking(&(), is_old, next);
            let thread = spawn_parked(scope, refresh);
            go.open();
            assert_eq!(first.ready(), Err("503"));
            assert_eq!(thread.join().unwrap(), Ok(NEW));
        });
    });
}

#[test]
fn a_drain_waits_for_it_and_for_the_waiter_after_its_error() {
    let map = with_old_value();
    let mut first = waiting(refresh(&map, |_| later(Err("503"))));
    let mut waiter = waiting(refresh(&map, |old| later(next(old))));
    let mut drain = Task::asleep(map.drain());
    assert!(first.ready().is_err() && drain.poll().is_pending());
    assert!(waiter.poll().is_pending() && drain.poll().is_pending());
    assert_eq!((waiter.ready(), drain.ready()), (Ok(NEW), vec![((), NEW)]));
}
