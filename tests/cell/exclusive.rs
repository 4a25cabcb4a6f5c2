//! Initializing through `&mut`.

use std::future::{pending, ready};

use futures::future::FusedFuture;
use once_async::OnceAsync;

use crate::common::{Task, fail, later, panic_of, run_woken};

#[test]
fn each_method_initializes_once_even_after_a_leaked_claim() {
    type Method = fn(&mut OnceAsync<u8>, u8) -> &mut u8;
    let methods: [Method; 4] = [
        |cell, value| Task::new(cell.get_mut_or_init(ready(value))).ready(),
        |cell, value| {
            let init = ready(Ok::<_, ()>(value));
            Task::new(cell.get_mut_or_try_init(init)).ready().unwrap()
        },
        |cell, value| cell.get_mut_or_init_blocking(|| value),
        |cell, value| {
            let init = || Ok(value);
            cell.get_mut_or_try_init_blocking::<()>(init).unwrap()
        },
    ];
    for method in methods {
        let mut cell = OnceAsync::new();
        Task::pending(cell.get_or_init(pending())).leak();
        Task::pending(cell.wait()).leak();
        *method(&mut cell, 1) += 1;
        assert_eq!(method(&mut cell, 7), &mut 2);
        assert_eq!(Task::new(cell.wait()).ready(), &2);
    }
}

#[test]
fn an_error_a_panic_or_a_cancellation_leaves_the_cell_empty() {
    let mut cell = OnceAsync::<u8>::new();
    assert_eq!(cell.get_mut_or_try_init_blocking(|| Err(1)), Err(1));
    let failing = Task::pending(cell.get_mut_or_try_init(later(Err(2))));
    assert_eq!(run_woken(vec![failing]).0, [Err(2)]);
    drop(Task::pending(cell.get_mut_or_init(pending())));

    let mut task = Task::new(cell.get_mut_or_init(async { fail("init") }));
    assert_eq!(panic_of(|| task.poll()), "init");
    assert!(task.future.is_terminated());
    assert!(panic_of(|| task.poll()).contains("polled after it had completed"));
    drop(task);
    assert_eq!(cell.set(3), Ok(()));
}

#[test]
fn the_future_holds_its_initializer_once() {
    let mut cell = OnceAsync::new();
    let call = cell.get_mut_or_init(ready([0_u8; 4096]));
    assert!(size_of_val(&call) <= 4096 + 72);
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn joined_futures_can_be_spawned() {
    type Error = Box<dyn std::error::Error + Send + Sync>;
    let task = tokio::spawn(async {
        let (mut first, mut second) = (OnceAsync::<&str>::new(), OnceAsync::<&str>::new());
        let (first, second) = tokio::join!(
            first.get_mut_or_init(async { "a" }),
            second.get_mut_or_try_init(async { Ok::<_, Error>("b") }),
        );
        format!("{first}{}", second.unwrap())
    });
    assert_eq!(task.await.unwrap(), "ab");
}
