//! Lazies of the plain types, as struct fields hold them, and exclusive access.

use std::future::{pending, ready};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use futures::executor::block_on;
use once_async::{BoxedInit, LazyAsync, TryLazyAsync};

use crate::common::{Counter, Latch, Task, fail, later, no_hang, panic_of};

#[test]
fn the_plain_types_have_every_auto_trait() {
    fn has_all<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    has_all::<LazyAsync<String, BoxedInit<String>>>();
    has_all::<TryLazyAsync<String, std::io::Error>>();

    type Borrowing<'a> = LazyAsync<u8, &'a dyn Fn() -> std::future::Ready<u8>>;
    fn is_covariant<'a>(lazy: Borrowing<'static>) -> Borrowing<'a> {
        lazy
    }
    assert!(!is_covariant(LazyAsync::new(&|| ready(1))).is_initialized());
}

#[test]
fn boxed_keeps_its_captures_and_can_start_again() {
    let starts = Arc::new(Counter::new());
    let shared = Arc::clone(&starts);
    let mut lazy: TryLazyAsync<usize, ()> = TryLazyAsync::boxed(move || match shared.bump() {
        1 => ready(Err(())),
        start => ready(Ok(start)),
    });
    assert_eq!(lazy.force_mut_blocking(), Err(Arc::new(())));
    assert_eq!(block_on(lazy.force_mut()), Ok(&mut 2));
    assert_eq!((lazy.take(), lazy.is_initialized()), (Some(2), false));
    assert_eq!(lazy.force_mut_blocking(), Ok(&mut 3));
    assert_eq!(Arc::strong_count(&starts), 2);
}

#[test]
fn from_future_waits_to_be_forced_and_frees_its_captures_when_it_ends() {
    let (polls, go) = (Arc::new(Counter::new()), Latch::default());
    let (captured, mut opened) = (Arc::clone(&polls), Box::pin(go.then(1)));
    let mut lazy: LazyAsync<u8> = LazyAsync::from_future(std::future::poll_fn(move |cx| {
        captured.bump();
        opened.as_mut().poll(cx)
    }));
    // With no attempt yet, these cost it nothing.
    lazy.abort_attempt();
    assert_eq!((lazy.take(), polls.get()), (None, 0));

    drop(Task::pending(lazy.force()));
    go.open();
    *block_on(lazy.force_mut()) += 1;
    assert_eq!((lazy.get(), Arc::strong_count(&polls)), (Some(&2), 1));
}

#[test]
fn take_drops_an_unfinished_attempt_even_with_a_leaked_caller() {
    let starts = Counter::new();
    let mut lazy = LazyAsync::new(|| later(starts.bump()));
    Task::pending(lazy.force()).leak();
    assert_eq!(lazy.take(), None);
    assert_eq!(lazy.force_mut_blocking(), &mut 2);
}

#[track_caller]
fn is_spent<R>(call: impl FnOnce() -> R) {
    let message = panic_of(call);
    assert!(message.contains("cannot start again") && message.contains(file!()));
}

#[test]
fn every_caller_of_a_spent_lazy_is_told() {
    no_hang(|| {
        let mut taken = LazyAsync::with_value(1);
        assert_eq!((taken.is_initialized(), taken.take()), (true, Some(1)));

        let aborted = LazyAsync::<u8>::from_future(pending());
        let mut waiters: Vec<_> = (0..20).map(|_| Task::pending(aborted.force())).collect();
        aborted.abort_attempt();

        let panicked = LazyAsync::from_future(async { fail(later("init").await) });
        waiters.push(Task::pending(panicked.force()));
        assert_eq!(panic_of(|| panicked.force_blocking()), "init");

        for waiter in &mut waiters {
            assert!(waiter.is_woken());
            is_spent(|| waiter.poll());
        }
        for lazy in [&taken, &aborted, &panicked] {
            is_spent(|| lazy.force_blocking());
            is_spent(|| block_on(lazy.force()));
        }
        drop(waiters);
        is_spent(|| block_on(taken.force_mut()));
    });
}

#[test]
fn a_fallible_lazy_can_be_made_with_its_value_but_cannot_make_another() {
    static PORT: TryLazyAsync<u16, ()> = TryLazyAsync::with_value(80);
    no_hang(|| {
        assert_eq!((PORT.is_initialized(), PORT.get()), (true, Some(&80)));
        assert_eq!(Task::new(PORT.force()).ready(), Ok(&80));
        assert_eq!(PORT.force_blocking(), Ok(&80));

        let mut lazy = TryLazyAsync::<u16, ()>::with_value(80);
        lazy.abort_attempt();
        *block_on(lazy.force_mut()).unwrap() += 1;
        assert_eq!((lazy.take(), lazy.get()), (Some(81), None));
        is_spent(|| lazy.force_blocking());
        is_spent(|| block_on(lazy.force()));
    });
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn exclusive_calls_can_be_joined_and_spawned() {
    type Error = Box<dyn std::error::Error + Send + Sync>;
    let task = tokio::spawn(async {
        let mut name = LazyAsync::<&str>::boxed(|| ready("name"));
        let mut port = TryLazyAsync::<u8, Error>::boxed(|| ready(Ok(1)));
        format!("{:?}", tokio::join!(name.force_mut(), port.force_mut()))
    });
    assert_eq!(task.await.unwrap(), r#"("name", Ok(1))"#);
}
