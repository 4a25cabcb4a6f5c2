//! An initializer that waits for its own cell.

use std::future::{pending, poll_fn, ready};
use std::task::{RawWaker, RawWakerVTable, Waker};
use std::time::Duration;

use futures::executor::block_on;
use once_async::{LazyAsync, Once, OnceAsync, TryLazyAsync};

use crate::alarm;
use crate::common::{Counter, OnDrop, Task, current_thread, no_hang, yield_once};

/// Checks that `call` is reported, and that both cells can be used afterwards.
fn recursive(call: fn(&OnceAsync<u8>, &OnceAsync<u8>) -> u8) {
    no_hang(move || {
        let (cell, other) = (OnceAsync::new(), OnceAsync::new());
        let message = alarm("recursive", || call(&cell, &other));
        assert!(
            message.contains("`u8`") && message.contains(file!()),
            "{message}"
        );
        assert_eq!((cell.set(1), other.set(1)), (Ok(()), Ok(())));
    });
}

#[test]
fn every_blocking_method() {
    recursive(|a, _| *a.get_or_init_blocking(|| *a.get_or_init_blocking(|| 0)));
    recursive(|a, _| *a.get_or_init_blocking(|| *a.get_or_try_init_blocking(|| Err(())).unwrap()));
    recursive(|a, _| *a.get_or_init_blocking(|| *a.try_insert_blocking(0).unwrap()));
    recursive(|a, _| *a.get_or_init_blocking(|| *a.wait_blocking()));
    recursive(|a, _| *a.get_or_init_blocking(|| *a.wait_blocking_timeout(Duration::MAX).unwrap()));
    recursive(|a, _| *block_on(a.get_or_init(async { *a.wait_blocking() })));
}

#[test]
fn every_async_method() {
    recursive(|a, _| *block_on(a.get_or_init(async { *a.get_or_init(ready(0)).await })));
    recursive(|a, _| *block_on(a.get_or_init(async { *a.get_or_init_with(pending).await })));
    recursive(|a, _| {
        *block_on(a.get_or_init(async { *a.get_or_try_init(ready(Err(()))).await.unwrap() }))
    });
    recursive(|a, _| *block_on(a.get_or_init(async { *a.try_insert(0).await.unwrap() })));
    recursive(|a, _| *block_on(a.get_or_init_with(|| async { *a.wait().await })));
}

#[test]
fn after_a_suspension() {
    recursive(|a, _| {
        *block_on(a.get_or_init(async {
            yield_once().await;
            *a.wait().await
        }))
    });
    recursive(|a, _| {
        *block_on(a.get_or_init(async {
            yield_once().await;
            *a.wait_blocking()
        }))
    });
}

#[test]
fn a_blocking_call_after_a_healthy_wait() {
    no_hang(|| {
        let [cell, healthy] = [const { OnceAsync::<u8>::new() }; 2];
        let init = async { healthy.wait().await + cell.wait_blocking() };
        let mut task = Task::pending(cell.get_or_init(init));
        healthy.set(1).unwrap();
        alarm("recursive", || task.poll());
    });
}

#[test]
fn through_another_cell() {
    recursive(|a, b| *a.get_or_init_blocking(|| *b.get_or_init_blocking(|| *a.wait_blocking())));
    recursive(|a, b| {
        let inner = b.get_or_init(async {
            yield_once().await;
            *a.wait().await
        });
        *block_on(a.get_or_init(async { *inner.await }))
    });
    recursive(|a, b| {
        *a.get_or_init_blocking(|| *block_on(b.get_or_init(async { *a.wait_blocking() })))
    });
}

#[test]
fn at_any_depth() {
    fn nest(depth: usize, innermost: &dyn Fn() -> u8) -> u8 {
        match depth {
            0 => innermost(),
            _ => *OnceAsync::new().get_or_init_blocking(|| nest(depth - 1, innermost)),
        }
    }
    recursive(|a, _| *a.get_or_init_blocking(|| nest(20, &|| *a.wait_blocking())));
    recursive(|a, _| nest(20, &|| *a.get_or_init_blocking(|| *a.wait_blocking())));
}

/// The compiler may give a waker's clone a second copy of the vtable, which `will_wake` rejects.
#[test]
fn through_a_waker_with_another_vtable() {
    static WAKES: Counter = Counter::new();
    static ORIGINAL: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, drop);
    static COPY: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, drop);
    fn clone(data: *const ()) -> RawWaker {
        RawWaker::new(data, &COPY)
    }
    fn wake(_: *const ()) {
        WAKES.bump();
    }
    recursive(|a, _| {
        // SAFETY: the functions ignore the data pointer, and are thread-safe.
        let waker = unsafe { Waker::new((&raw const WAKES).cast(), &ORIGINAL) };
        let mut wait = Task::new(a.wait());
        let init = poll_fn(|cx| wait.poll_with(&cx.waker().clone()).map(|&value| value));
        let mut task = Task::pending_with(a.get_or_init(init), &waker);
        assert_eq!(WAKES.get(), 1);
        _ = task.poll_with(&waker);
        0
    });
}

#[test]
fn under_an_async_timeout() {
    recursive(|a, _| {
        let wait = async {
            *tokio::time::timeout(Duration::from_secs(60), a.wait())
                .await
                .unwrap()
        };
        *current_thread().block_on(a.get_or_init(wait))
    });
}

#[test]
fn in_the_destructor_of_a_cancelled_initializer() {
    recursive(|a, _| {
        let guard = OnDrop(|| _ = a.wait_blocking());
        drop(Task::pending(a.get_or_init(async {
            let _guard = guard;
            pending().await
        })));
        0
    });
}

#[test]
fn the_message_gives_the_line_and_advice() {
    no_hang(|| {
        let once = Once::new();
        let (wait, line) = (|| once.wait_blocking(), line!());
        let message = alarm("recursive", || once.call_once_blocking(wait));
        assert!(
            message.contains(&format!("{}:{line}:", file!())),
            "{message}"
        );
        assert!(message.lines().count() == 2 && message.contains("undiagnosed"));

        let (wait, line) = (once.wait(), line!());
        let message = alarm("recursive", || block_on(once.call_once(wait)));
        assert!(
            message.contains(&format!("{}:{line}:", file!())),
            "{message}"
        );
    });
}

#[test]
fn a_lazy_that_forces_itself() {
    static AWAITS: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *(&AWAITS).await }));
    static BLOCKS: LazyAsync<u8> = LazyAsync::new(|| Box::pin(ready(*BLOCKS.force_blocking())));
    static LATER: TryLazyAsync<u8, ()> = TryLazyAsync::new(|| {
        Box::pin(async {
            yield_once().await;
            LATER.force().await.copied().map_err(drop)
        })
    });
    no_hang(|| {
        for lazy in [&AWAITS, &BLOCKS] {
            assert!(alarm("recursive", || lazy.force_blocking()).contains(file!()));
            assert!(alarm("recursive", || block_on(lazy.force())).contains(file!()));
        }
        alarm("recursive", || block_on(LATER.force()));
    });
}

#[test]
fn through_a_lazy() {
    static FIRST: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *SECOND.force().await }));
    static SECOND: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *FIRST.force().await }));
    static CELL: OnceAsync<u8> = OnceAsync::new();
    static NEEDS_CELL: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *CELL.wait().await }));
    no_hang(|| {
        alarm("recursive", || block_on(FIRST.force()));
        alarm("recursive", || {
            block_on(CELL.get_or_init(async { *NEEDS_CELL.force().await }))
        });
        alarm("recursive", || {
            CELL.get_or_init_blocking(|| *NEEDS_CELL.force_blocking())
        });
        CELL.set(1).unwrap();
        assert_eq!(NEEDS_CELL.force_blocking(), &1);
    });
}
