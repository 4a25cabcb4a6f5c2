//! The events of the `tracing` feature.

#![cfg(all(feature = "tracing", not(loom)))]

mod common;

use std::fmt::{Debug, Write};
use std::future::{pending, ready};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use common::{Task, fail, later, no_hang, panic_of, yield_once};
use once_async::{Once, OnceAsync, TryLazyAsync};
use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};

/// Passes each event on as one line of text.
struct Lines<F>(F);

impl<F: Fn(String) + 'static> Subscriber for Lines<F> {
    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, " {value:?}").unwrap());
        (self.0)(line);
    }
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        unreachable!("the crate opens no spans")
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

fn capture() -> (impl Sized, Receiver<String>) {
    let (sender, lines) = channel();
    (
        tracing::subscriber::set_default(Lines(move |line| sender.send(line).unwrap())),
        lines,
    )
}

/// Checks that `run` makes one attempt on a cell of `u8`, which ends as `ending`.
#[track_caller]
fn attempt<R>(ending: &str, run: impl FnOnce() -> R) {
    let (_guard, lines) = capture();
    drop(run());
    let lines: Vec<_> = lines.try_iter().collect();
    assert_eq!(lines.len(), 2, "{lines:?}");
    for (line, event) in lines.iter().zip(["started", ending]) {
        let start = format!("DEBUG attempt {event} \"u8\" {}:", file!());
        assert!(line.starts_with(&start), "{line}");
    }
}

#[test]
fn each_attempt_reports_its_start_and_its_end() {
    let cell = OnceAsync::<u8>::new();
    attempt("failed", || cell.get_or_try_init_blocking(|| Err(())));
    attempt("failed", || {
        panic_of(|| cell.get_or_init_blocking(|| fail("init")))
    });
    attempt("failed", || {
        Task::new(cell.get_or_try_init(ready(Err(())))).ready()
    });
    attempt("failed", || {
        panic_of(|| Task::new(cell.get_or_init(async { fail("init") })).poll())
    });
    attempt("cancelled", || Task::pending(cell.get_or_init(pending())));
    attempt("succeeded", || {
        let mut holder = Task::pending(cell.get_or_init(later(1)));
        let mut waiter = Task::pending(cell.get_or_init(ready(0)));
        (
            holder.ready(),
            waiter.ready(),
            cell.get_or_init_blocking(|| 0),
        )
    });
    attempt("succeeded", || {
        *OnceAsync::<u8>::new().get_or_init_blocking(|| 1)
    });

    let lazy = |result: Result<u8, ()>| {
        TryLazyAsync::new(move || async move {
            yield_once().await;
            result
        })
    };
    attempt("succeeded", || lazy(Ok(1)).force_blocking().is_ok());
    attempt("failed", || lazy(Err(())).force_blocking().is_ok());
    attempt("cancelled", || drop(Task::pending(lazy(Ok(1)).force())));
    let aborted = lazy(Ok(1));
    attempt("cancelled", || {
        (
            drop(Task::pending(aborted.force())),
            aborted.abort_attempt(),
        )
    });
}

#[test]
#[cfg(feature = "map")]
fn the_closure_of_a_refresh_is_part_of_its_attempt() {
    let map = once_async::OnceMap::<(), u8>::new();
    let panics = |_| -> Result<u8, ()> { fail("load") };
    attempt("failed", || {
        panic_of(|| map.get_or_try_refresh_blocking(&(), |_| true, panics))
    });
    attempt("failed", || {
        let call = map.get_or_try_refresh_unshared(&(), |_| true, |old| ready(panics(old)));
        panic_of(|| Task::new(call).poll())
    });
}

#[test]
fn a_thread_parked_for_five_seconds_warns_once() {
    static ONCE: Once = Once::new();
    no_hang(|| {
        let ((sender, lines), start) = (channel(), Instant::now());
        let waiter = std::thread::spawn(|| {
            tracing::subscriber::with_default(Lines(move |line| sender.send(line).unwrap()), || {
                ONCE.wait_blocking()
            })
        });
        let line = lines.recv().unwrap();
        assert!(start.elapsed() >= Duration::from_secs(5));
        assert!(
            line.starts_with("WARN thread has been parked") && line.contains(file!()),
            "{line}"
        );
        ONCE.try_call_once_blocking(|| Err(())).unwrap_err();
        ONCE.call_once_blocking(|| ());
        waiter.join().unwrap();
        assert_eq!(lines.iter().count(), 0);
    });
}

#[test]
fn a_subscriber_cannot_break_the_cell() {
    static SINK: OnceAsync<u8> = OnceAsync::new();
    no_hang(|| {
        let uses_the_cell = Lines(|_| _ = SINK.get_or_init_blocking(|| 0));
        tracing::subscriber::with_default(uses_the_cell, || SINK.get_or_init_blocking(|| 1));
        assert_eq!(SINK.get(), Some(&1));

        let _guard = tracing::subscriber::set_default(Lines(|_| fail("subscriber")));
        let cell = OnceAsync::new();
        assert_eq!(
            panic_of(|| cell.get_or_init_blocking(|| fail("init"))),
            "init"
        );
        assert_eq!(cell.get_or_init_blocking(|| 1), &1);
    });
}
