//! Sizes, traits, and what each method returns.

use std::future::{Ready, pending, ready};
use std::panic::{RefUnwindSafe, UnwindSafe};

use futures::executor::block_on;
use futures::future::FusedFuture;
use once_async::future::{GetOrInit, GetOrInitWith};
use once_async::{Once, OnceAsync, SetError};

use crate::common::{Counter, Task, panic_of};

#[test]
fn a_cell_is_one_word_that_starts_at_zero() {
    assert_eq!(size_of::<Once>(), size_of::<usize>());
    assert_eq!(size_of::<OnceAsync<u64>>(), size_of::<(usize, u64)>());
    // SAFETY: a `Once` is one initialized word.
    let word = unsafe { std::mem::transmute::<Once, usize>(Once::new()) };
    assert_eq!(word, 0);
}

#[test]
fn a_future_holds_its_initializer_once() {
    fn added<I>() -> usize {
        let with = size_of::<GetOrInitWith<'_, u8, I, I>>();
        assert!(with < size_of::<I>() + 100);
        size_of::<GetOrInit<'_, u8, I>>() - size_of::<I>()
    }
    assert!(added::<[u64; 512]>() <= 72);
    assert!(added::<[u8; 4096]>() <= 72);
    assert!(added::<[u8; 4097]>() <= 72);
}

#[test]
fn auto_traits() {
    fn cell<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Default>() {}
    fn send<T: Send>() {}
    fn future(_: impl Send + Sync + FusedFuture + std::fmt::Debug) {}
    cell::<Once>();
    cell::<OnceAsync<String>>();
    send::<OnceAsync<std::cell::Cell<u8>>>();

    let (cell, once) = (OnceAsync::<u8>::new(), Once::new());
    future(cell.get_or_init(ready(1)));
    future(cell.get_or_try_init(ready(Err(()))));
    future(cell.get_or_init_with(|| ready(1)));
    future(cell.get_or_try_init_with(|| ready(Err(()))));
    future(cell.try_insert(1));
    future(cell.wait());
    future(once.call_once(ready(())));
    future(once.try_call_once(ready(Err(()))));
    future(once.wait());
}

#[test]
fn value_traits() {
    let (empty, full) = (OnceAsync::<u8>::default(), OnceAsync::from(1));
    assert_eq!(
        (empty.clone(), full.clone()),
        (OnceAsync::new(), OnceAsync::with_value(1))
    );
    assert_ne!(empty, full);
    assert_eq!(
        format!("{empty:?} {full:?}"),
        "OnceAsync(<uninit>) OnceAsync(1)"
    );
    assert_eq!(format!("{:?}", Once::new()), "Once { completed: false }");
}

#[test]
fn exclusive_access() {
    let mut cell = OnceAsync::new();
    assert_eq!((cell.get_mut().is_none(), cell.take()), (true, None));
    cell.set("a".to_owned()).unwrap();
    cell.get_mut().unwrap().push('b');
    // SAFETY: this thread initialized the cell.
    assert_eq!(unsafe { cell.get_unchecked() }, "ab");
    assert_eq!(cell.take().as_deref(), Some("ab"));
    assert!(!cell.is_initialized());
    cell.set("c".to_owned()).unwrap();
    assert_eq!(cell.into_inner().as_deref(), Some("c"));
}

#[test]
fn refused_values_come_back() {
    let cell = OnceAsync::new();
    let holder = Task::pending(cell.get_or_init(pending()));
    let refusal = cell.set(1).unwrap_err();
    assert_eq!(refusal, SetError::Initializing(1));
    assert!(refusal.to_string().contains("being initialized"));

    let mut winner = Task::pending(cell.try_insert(2));
    let mut loser = Task::pending(cell.try_insert(3));
    drop(holder);
    assert_eq!((winner.ready(), loser.ready()), (Ok(&2), Err((&2, 3))));
    assert_eq!(cell.set(4).map_err(SetError::into_inner), Err(4));
}

#[test]
fn futures_do_nothing_until_polled() {
    let (cell, calls) = (OnceAsync::new(), Counter::new());
    let _direct = cell.get_or_init(async { calls.bump() });
    let deferred = cell.get_or_init_with(|| ready(calls.bump()));
    let _insert = cell.try_insert(7);
    assert_eq!(cell.set(9), Ok(()));
    assert_eq!((block_on(deferred), calls.get()), (&9, 0));
}

#[test]
fn initializers_may_borrow_and_be_into_future() {
    struct Borrowed<'a>(&'a str);
    impl<'a> IntoFuture for Borrowed<'a> {
        type Output = &'a str;
        type IntoFuture = Ready<&'a str>;
        fn into_future(self) -> Self::IntoFuture {
            ready(self.0)
        }
    }
    let text = "local".to_owned();
    let cell = OnceAsync::new();
    assert_eq!(*block_on(cell.get_or_init(Borrowed(&text))), "local");
}

#[test]
fn finished_futures_are_fused_and_refuse_another_poll() {
    fn check(future: impl FusedFuture) {
        let mut task = Task::new(future);
        assert!(!task.future.is_terminated());
        task.ready();
        assert!(task.future.is_terminated());
        assert!(panic_of(|| task.poll()).contains("polled after it had completed"));
    }
    let (cell, once) = (OnceAsync::new(), Once::new());
    check(cell.get_or_try_init(ready(Err(()))));
    check(cell.get_or_try_init_with(|| ready(Err(()))));
    check(cell.get_or_init_with(|| ready(1)));
    check(cell.get_or_init(ready(1)));
    check(cell.try_insert(1));
    check(cell.wait());
    check(once.try_call_once(ready(Err(()))));
    check(once.call_once(ready(())));
    check(once.wait());
}

#[test]
fn futures_go_into_select_as_they_are() {
    let (empty, cell) = (OnceAsync::<u8>::new(), OnceAsync::new());
    let first = block_on(async {
        futures::select! {
            value = empty.wait() => value,
            value = cell.get_or_init(async { 1 }) => value,
        }
    });
    assert_eq!(first, &1);
}

/// The compiler forgets lifetimes when it checks a task for `Send`, which bounds must survive.
#[tokio::test]
async fn joined_futures_can_be_spawned_whatever_lifetimes_they_hold() {
    type Shared = std::sync::Arc<dyn std::fmt::Debug + Send + Sync>;
    type Error = Box<dyn std::error::Error + Send + Sync>;
    static TEXT: OnceAsync<&str> = OnceAsync::new();
    static OBJECT: OnceAsync<Shared> = OnceAsync::new();
    let task = tokio::spawn(async {
        let local = "local".to_owned();
        let object = || std::sync::Arc::new(local.len()) as Shared;
        let (text, ..) = tokio::join!(
            biased;
            TEXT.get_or_init(async { "text" }),
            TEXT.get_or_try_init(ready(Err::<&str, Error>("no".into()))),
            TEXT.try_insert("late"),
            OBJECT.get_or_init_with(|| async { object() }),
            OBJECT.get_or_try_init_with(|| async { Ok::<_, Error>(object()) }),
            OBJECT.wait(),
        );
        format!("{text} {:?}", OBJECT.get())
    });
    assert_eq!(task.await.unwrap(), "text Some(5)");
}
