//! Cells and keys, beside tokio's `OnceCell`.

use std::sync::Arc;

use futures::future::BoxFuture;
use once_async::*;

use crate::common::no_hang;
use crate::compare::{check, compare};
use crate::run::{Init, NewSubject, Subject};
use crate::workload::{Group, Outcome, Plan, Style};

/// A subject from a type, its infallible call and its fallible one.
macro_rules! subject {
    ($type:ty, |$it:ident, $init:ident| $infallible:expr, $fallible:expr $(, shares_attempts: $shares:expr)?) => {{
        struct Wrapper($type);
        impl Subject for Wrapper {
            fn call(&self, init: Init) -> BoxFuture<'_, Result<(), ()>> {
                let $it = &self.0;
                Box::pin(async move {
                    if init.can_fail() {
                        let $init = init.fallible();
                        return $fallible.await.map(|_| ()).map_err(|_| ());
                    }
                    let $init = init.infallible();
                    _ = $infallible.await;
                    Ok(())
                })
            }

            $(fn shares_attempts(&self) -> bool { $shares })?
        }
        || Arc::new(Wrapper(<$type>::new()))
    }};
}

const TOKIO: NewSubject = subject!(
    tokio::sync::OnceCell<()>,
    |it, init| it.get_or_init(|| init),
    it.get_or_try_init(|| init)
);

const ONCE_ASYNC: NewSubject = subject!(
    OnceAsync<()>,
    |cell, init| cell.get_or_init(init),
    cell.get_or_try_init(init)
);

/// The limits that this crate is held to are ones that the peer keeps.
#[test]
fn tokio_itself() {
    compare(TOKIO, TOKIO);
}

#[test]
fn once_async() {
    compare(ONCE_ASYNC, TOKIO);
}

/// Here a caller waits through more than two failures for each earlier one, which few seeds reach.
#[test]
#[cfg_attr(miri, ignore = "slow")]
fn earlier_callers_miss_their_turns_and_come_back() {
    let failing = |start, count, style, takes| Group {
        start,
        count,
        gap: 0,
        style,
        init: Plan {
            cell: 0,
            needs: None,
            takes,
            steps: 1,
            outcome: Outcome::Error,
        },
    };
    let retries = Style::Retries {
        limit: 10,
        pause: 0,
    };
    let idle = Style::Idle {
        after: 10,
        lasts: 50,
        resumes: true,
    };
    let groups = [
        failing(0, 1, retries, 4),
        failing(0, 8, idle, 1),
        failing(1, 30, Style::Patient, 1),
    ];
    no_hang(move || check(&groups, ONCE_ASYNC, TOKIO)).unwrap();
}

#[test]
fn compat_once_cell() {
    compare(
        subject!(
            compat::OnceCell<()>,
            |it, init| it.get_or_init(|| init),
            it.get_or_try_init(|| init)
        ),
        TOKIO,
    );
}

#[test]
#[cfg(feature = "map")]
fn a_key_of_a_map() {
    compare(
        subject!(OnceMap<u8, ()>, |it, init| it.get_or_init(&0, init), it.get_or_try_init(&0, init)),
        TOKIO,
    );
}

#[test]
#[cfg(feature = "map")]
fn a_key_with_unshared_errors() {
    compare(
        subject!(OnceMap<u8, ()>, |it, init| it.get_or_init(&0, init), it.get_or_try_init_unshared(&0, init)),
        TOKIO,
    );
}

/// An error is a result like any other here, so only panics and cancellations are failures.
#[test]
#[cfg(feature = "map")]
fn single_flight() {
    use std::sync::Mutex;

    use futures::FutureExt;

    /// tokio's cell, replaced once it has a result.
    #[derive(Default)]
    struct Replaced(Mutex<Arc<tokio::sync::OnceCell<Result<(), ()>>>>);

    impl Subject for Replaced {
        fn call(&self, init: Init) -> BoxFuture<'_, Result<(), ()>> {
            let mut current = self.0.lock().unwrap();
            if current.initialized() {
                *current = Arc::default();
            }
            let cell = Arc::clone(&current);
            Box::pin(async move { *cell.get_or_init(|| init.fallible()).await })
        }
    }

    compare(
        subject!(SingleFlight<u8, Result<(), ()>>, |it, init| it.run(&0, init.map(Ok)), it.run(&0, init)),
        || Arc::new(Replaced::default()),
    );
}
