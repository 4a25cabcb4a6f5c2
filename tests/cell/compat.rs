//! `compat::OnceCell` stands in for tokio's cell.

use once_async::{OnceAsync, compat};

use crate::common::Task;

/// One program, compiled against both cells. Returns all that it observed.
macro_rules! observe {
    ($module:path) => {{
        use std::future::{Ready, pending, ready};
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
