//! With tracing's `log` feature and no subscriber, events go to the logger. That holds only while
//! the process has never had a subscriber, so this is a binary of its own.

#![cfg(all(feature = "tracing", not(loom)))]

mod common;

use common::no_hang;
use log::{LevelFilter, Log, Metadata, Record};
use once_async::{Once, OnceAsync};

static WARNING: OnceAsync<String> = OnceAsync::new();

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        WARNING.set(record.args().to_string()).unwrap();
    }

    fn flush(&self) {}
}

#[test]
fn the_warning_reaches_a_logger() {
    static ONCE: Once = Once::new();
    log::set_logger(&Logger).unwrap();
    log::set_max_level(LevelFilter::Warn);
    no_hang(|| {
        let waiter = std::thread::spawn(|| ONCE.wait_blocking());
        let warning = futures::executor::block_on(WARNING.wait());
        assert!(warning.starts_with("thread has been parked"), "{warning}");
        ONCE.call_once_blocking(|| ());
        waiter.join().unwrap();
    });
}
