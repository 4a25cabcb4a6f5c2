//! An error reaches a whole crowd, although a failure wakes only a few of those who have been woken
//! before, and the next load has begun before any of them is polled.

use std::future::pending;
use std::sync::Arc;

use crate::Map;
use crate::common::{Counter, Latch, Task, run_woken};

type Outcome = Result<u8, Arc<&'static str>>;

fn crowd(map: &Map) -> Vec<Task<impl Future<Output = Outcome>>> {
    let call = || map.get_or_try_init("a", pending());
    (0..30).map(|_| Task::pending(call())).collect()
}

fn answer_a_wake(crowd: &mut [Task<impl Future>]) {
    for task in crowd {
        assert!(task.is_woken() && task.poll().is_pending());
    }
}

fn all_hear_during_the_next_load(map: &Map, crowd: Vec<Task<impl Future<Output = Outcome>>>) {
    let starts = Counter::new();
    let _next = Task::asleep(map.get_or_init("a", async {
        starts.bump();
        pending().await
    }));
    assert_eq!(starts.get(), 1);
    assert_eq!(run_woken(crowd).0, vec![Err(Arc::new("failed")); 30]);
}

#[test]
fn a_crowd_that_a_cancellation_woke_hears_of_an_error_although_the_key_is_claimed_at_once() {
    let (map, go) = (Map::new(), Latch::default());
    let cancelled = Task::pending(map.get_or_init("a", pending()));
    let mut crowd = crowd(&map);
    drop(cancelled);
    let mut failing = Task::asleep(map.get_or_try_init("a", go.then(Err("failed"))));
    answer_a_wake(&mut crowd);
    go.open();
    assert!(failing.ready().is_err());
    all_hear_during_the_next_load(&map, crowd);
}

#[test]
fn so_does_a_crowd_that_a_resumable_load_woke() {
    let (map, first, second) = (Map::new(), Latch::default(), Latch::default());
    let steps = (first.then(()), second.then(Err("failed")));
    let mut failing = Task::pending(map.get_or_try_init_resumable("a", async {
        steps.0.await;
        steps.1.await
    }));
    let mut crowd = crowd(&map);
    first.open();
    assert!(failing.poll().is_pending());
    answer_a_wake(&mut crowd);
    second.open();
    assert!(failing.ready().is_err());
    all_hear_during_the_next_load(&map, crowd);
}
