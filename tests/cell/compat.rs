//! `compat::OnceCell` stands in for tokio's cell.

use std::future::{pending, ready};
use std::time::Duration;

use once_async::{OnceAsync, compat};

use crate::common::{Task, current_thread, no_hang, paused};

/// One program, compiled against both cells. Returns all that it observed.
macro_rules! observe {
    ($module:path) => {{
        use std::future::Ready;
        use $module::{OnceCell, SetError};

        fn has_traits<T: Clone + Default + Eq + From<u8> + Send + Sync + Unpin>() {}
        has_traits::<OnceCell<u8>>();
        static EMPTY: OnceCell<u8> = OnceCell::const_new();
        static FULL: OnceCell<u8> = OnceCell::const_new_with(1);

        let mut seen = Vec::new();
        let mut see = |what: &dyn std::fmt::Debug| seen.push(format!("{what:?}"));
        see(&(
            &EMPTY,
            &FULL,
            EMPTY == FULL,
            FULL.clone(),
            OnceCell::from(2),
        ));
        see(&[None, Some(3)].map(OnceCell::new_with));

        let mut cell = OnceCell::<u8>::new();
        let mut refuse = |cell: &OnceCell<u8>| {
            let error = cell.set(4).unwrap_err();
            let text = (&error as &dyn std::error::Error).to_string();
            see(&(&error, text, cell.initialized()));
            see(&(error.is_already_init_err(), error.is_initializing_err()));
            let (SetError::AlreadyInitializedError(4) | SetError::InitializingError(4)) = error
            else {
                panic!("the value was lost");
            };
        };
        let holder = Task::pending(cell.get_or_init(pending));
        refuse(&cell);
        drop(holder);
        let failed = Task::new(cell.get_or_try_init::<&str, _, _>(|| ready(Err("no")))).ready();
        let first = Task::new(cell.get_or_init(async || 5)).ready();
        let second = Task::new(cell.get_or_init::<_, Ready<u8>>(|| unreachable!())).ready();
        refuse(&cell);
        see(&(failed, first, second, cell.get()));
        see(&cell.get_mut());
        see(&(cell.take(), cell.set(6), cell.into_inner()));
        seen
    }};
}

#[test]
fn a_program_sees_the_same_as_with_tokio() {
    assert_eq!(observe!(once_async::compat), observe!(tokio::sync));
}

/// What `$program` returns with tokio's cell as `OnceCell`, and then with this crate's.
macro_rules! on_both {
    ($program:expr) => {
        no_hang(|| {
            let theirs = {
                use tokio::sync::OnceCell;
                $program
            };
            use compat::OnceCell;
            (theirs, $program)
        })
    };
}

const TICK: Duration = Duration::from_millis(10);

#[test]
fn the_newest_goes_first_and_then_alternates_with_the_oldest() {
    let (theirs, ours) = on_both!(paused().block_on(async {
        let cell = std::sync::Arc::new(OnceCell::<()>::new());
        let mut callers = tokio::task::JoinSet::new();
        for caller in 0..6 {
            let cell = cell.clone();
            callers.spawn(async move {
                let fails = async || {
                    tokio::time::sleep(TICK).await;
                    Err(caller)
                };
                cell.get_or_try_init(fails).await.unwrap_err()
            });
        }
        callers.join_all().await
    }));
    assert_eq!(theirs, [0, 1, 2, 3, 4, 5]);
    assert_eq!(ours, [0, 5, 1, 4, 2, 3]);
}

#[test]
fn a_future_that_is_not_polled_loses_its_turn() {
    let is_served = on_both!({
        let cell = OnceCell::new();
        let holder = Task::pending(cell.get_or_init(pending));
        let _idle = Task::pending(cell.get_or_init(|| ready(1)));
        let mut active = Task::pending(cell.get_or_init(|| ready(2)));
        drop(holder);
        active.is_woken() && active.poll().is_ready()
    });
    assert_eq!(is_served, (false, true));
}

#[test]
fn a_loop_of_instant_failures_yields_only_with_the_tokio_feature() {
    let yields = on_both!(current_thread().block_on(async {
        let cell = OnceCell::<()>::new();
        let mut retries = Task::new(async {
            for _ in 0..1_000 {
                cell.get_or_try_init(|| ready(Err(()))).await.unwrap_err();
            }
        });
        retries.poll().is_pending()
    }));
    assert_eq!(yields, (true, cfg!(feature = "tokio")));
}

#[test]
fn set_succeeds_between_two_attempts() {
    let (theirs, ours) = on_both!({
        let cell = OnceCell::new();
        let holder = Task::pending(cell.get_or_init(pending));
        let mut waiter = Task::pending(cell.get_or_init(|| ready("the waiter's")));
        drop(holder);
        let result = cell.set("set").map_err(|error| error.is_initializing_err());
        (result, *waiter.ready())
    });
    assert_eq!(theirs, (Err(true), "the waiter's"));
    assert_eq!(ours, (Ok(()), "set"));
}

#[test]
#[cfg(feature = "std")]
fn a_wait_on_a_cycle_panics_under_a_timeout_unless_it_is_undiagnosed() {
    use crate::common::{panic_of, yield_once};
    use once_async::future::undiagnosed;
    use std::convert::identity;

    /// Two initializers each wait for the other's cell for a while. Returns whether one timed out.
    macro_rules! cycle {
        ($cell:ty, $wrap:expr) => {
            paused().block_on(async {
                let (first, second) = (<$cell>::new(), <$cell>::new());
                let call = async |own: &$cell, other: &$cell| {
                    let init = async || {
                        yield_once().await;
                        let wait = $wrap(other.get_or_init(|| ready(false)));
                        tokio::time::timeout(TICK, wait).await.is_err()
                    };
                    *own.get_or_init(init).await
                };
                let timed_out = futures::join!(call(&first, &second), call(&second, &first));
                timed_out.0 || timed_out.1
            })
        };
    }
    no_hang(|| {
        assert!(cycle!(tokio::sync::OnceCell<bool>, identity));
        assert!(panic_of(|| cycle!(compat::OnceCell<bool>, identity)).contains("cycle"));
        assert!(cycle!(compat::OnceCell<bool>, undiagnosed));
    });
}

#[test]
fn it_is_the_plain_cell_underneath() {
    assert_eq!(
        size_of::<compat::OnceCell<u64>>(),
        size_of::<OnceAsync<u64>>()
    );
    let mut cell = compat::OnceCell::new();
    let mut waiter = Task::pending(cell.wait());
    cell.set(1).unwrap();
    assert_eq!(waiter.ready(), &1);
    drop(waiter);
    assert_eq!(cell.get_mut_or_init_blocking(|| 0), &mut 1);
}

#[test]
#[cfg(feature = "std")]
fn messages_name_the_users_line() {
    use crate::common::{panic_of, run_woken};

    let cell = compat::OnceCell::<u8>::new();
    let (inner, line) = (cell.get_or_init(async || 0), line!());
    let outer = Task::pending(cell.get_or_init(async || *inner.await));
    let message = panic_of(|| run_woken(vec![outer]));
    assert!(message.contains(&format!("{}:{line}:", file!())));

    let (inner, line) = (cell.get_or_try_init(async || Err(())), line!());
    let outer = Task::pending(cell.get_or_init(async || *inner.await.unwrap()));
    let message = panic_of(|| run_woken(vec![outer]));
    assert!(message.contains(&format!("{}:{line}:", file!())));
}
