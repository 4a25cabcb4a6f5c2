//! Errors that stay with their caller.

use std::future::ready;
use std::rc::Rc;

use crate::Map;
use crate::common::{Latch, Task, later, run_woken, size};

#[test]
fn an_error_needs_no_bounds_and_reaches_nobody_else() {
    let (map, local) = (Map::new(), Rc::new(()));
    let mut failing = Task::pending(map.get_or_try_init_unshared("a", later(Err(&local))));
    assert_eq!(failing.ready(), Err(&local));
    assert_eq!(
        map.get_or_try_init_unshared_blocking("a", || Err(&local)),
        Err(&local)
    );

    let mut failing = Task::pending(map.get_or_try_init_unshared("a", later(Err(1))));
    let waiter = Task::pending(map.get_or_try_init("a", ready(Ok::<_, i32>(2))));
    assert_eq!(failing.ready(), Err(1));
    assert_eq!(run_woken(vec![waiter]).0, [Ok(2)]);
}

#[test]
fn a_shared_error_of_the_same_type_does_not_reach_the_call() {
    let map = <Map>::new();
    let mut failing = Task::pending(map.get_or_try_init("a", later(Err(1))));
    let waiter = Task::pending(map.get_or_try_init_unshared("a", ready(Err(2))));
    assert_eq!(failing.ready(), Err(1.into()));
    assert_eq!(run_woken(vec![waiter]).0, [Err(2)]);
}

#[test]
fn a_run_of_failures_costs_at_most_twelve_wakes_for_each_caller() {
    const COUNT: usize = size(1_000, 12);
    let (map, go) = (<Map>::new(), Latch::default());
    let init = async |error| later(go.then(Err(error)).await).await;
    let call = |error| Task::pending(map.get_or_try_init_unshared("a", init(error)));
    let tasks = (0..COUNT).map(call).collect();
    go.open();
    let (mut errors, wakes) = run_woken(tasks);
    errors.sort();
    assert!(errors.into_iter().eq((0..COUNT).map(Err)));
    assert!(wakes <= 12 * COUNT, "{wakes} wakes");
}
