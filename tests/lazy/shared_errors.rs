//! An error reaches everyone who waited for its attempt, whatever happens before they are polled.

use std::future::pending;
use std::sync::Arc;

use once_async::TryLazyAsync;

use crate::common::{Counter, Latch, Task, run_woken};

#[test]
fn a_crowd_that_has_been_woken_hears_of_an_error_although_the_next_attempt_starts_at_once() {
    let (first, second, starts) = (Latch::default(), Latch::default(), Counter::new());
    let lazy = TryLazyAsync::new(|| {
        let is_retry = starts.bump() > 1;
        let (first, second) = (first.then(()), second.then(()));
        async move {
            if is_retry {
                return pending().await;
            }
            first.await;
            second.await;
            Err::<u8, _>("failed")
        }
    });
    let mut failing = Task::pending(lazy.force());
    let mut crowd: Vec<_> = (0..30).map(|_| Task::pending(lazy.force())).collect();
    first.open();
    assert!(failing.poll().is_pending());
    for task in &mut crowd {
        assert!(task.is_woken() && task.poll().is_pending());
    }

    second.open();
    assert!(failing.ready().is_err());
    let _next = Task::asleep(lazy.force());
    assert_eq!(starts.get(), 2);
    assert_eq!(run_woken(crowd).0, vec![Err(Arc::new("failed")); 30]);
}
