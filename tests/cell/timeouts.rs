//! Timed waits.

use std::future::pending;
use std::thread;
use std::time::{Duration, Instant};

use once_async::{Once, OnceAsync};

use crate::common::{Task, no_hang, spawn_parked};

const SHORT: Duration = Duration::from_millis(20);

#[test]
fn zero_never_waits_but_may_initialize() {
    no_hang(|| {
        let (cell, zero) = (OnceAsync::new(), Duration::ZERO);
        assert_eq!(cell.wait_blocking_timeout(zero), None);
        let holder = Task::pending(cell.get_or_init(pending()));
        assert_eq!(cell.get_or_init_blocking_timeout(zero, || 0), None);
        drop(holder);
        assert_eq!(
            cell.get_or_try_init_blocking_timeout(zero, || Err(())),
            Some(Err(()))
        );
        assert_eq!(cell.get_or_init_blocking_timeout(zero, || 1), Some(&1));
        assert_eq!(cell.wait_blocking_timeout(zero), Some(&1));
    });
}

#[test]
fn very_long_timeouts_wait() {
    no_hang(|| {
        let cell = &OnceAsync::new();
        thread::scope(|scope| {
            let seconds =
                [u64::MAX, i64::MAX as u64 / 2, 1 << 32, 1 << 31].map(Duration::from_secs);
            let holder = Task::pending(cell.get_or_init(pending()));
            for timeout in seconds.into_iter().chain([Duration::MAX]) {
                spawn_parked(scope, move || {
                    assert_eq!(cell.wait_blocking_timeout(timeout), Some(&1))
                });
                spawn_parked(scope, move || {
                    assert_eq!(cell.get_or_init_blocking_timeout(timeout, || 1), Some(&1));
                });
            }
            drop(holder);
        });
    });
}

#[test]
fn a_timeout_lasts_its_time_and_leaves_the_cell_usable() {
    no_hang(|| {
        let (once, start) = (Once::new(), Instant::now());
        assert!(!once.wait_blocking_timeout(SHORT));
        assert!(start.elapsed() >= SHORT);
        once.call_once_blocking(|| ());
        assert!(once.wait_blocking_timeout(SHORT));
    });
}

/// Windows counts in milliseconds, and may end a sleep up to a timer tick early.
#[test]
fn a_fraction_of_a_millisecond_is_not_cut_off() {
    no_hang(|| {
        let never = Once::new();
        for timeout in [1, 500, 999, 1_001, 1_999].map(Duration::from_micros) {
            let start = Instant::now();
            assert!(!never.wait_blocking_timeout(timeout));
            assert!(start.elapsed() >= timeout);
        }
    });
}

#[test]
fn the_timeout_does_not_bound_the_callers_own_initializer() {
    let (cell, never) = (OnceAsync::new(), Once::new());
    let outlast = || never.wait_blocking_timeout(2 * SHORT);
    assert_eq!(
        cell.get_or_init_blocking_timeout(SHORT, outlast),
        Some(&false)
    );
}

/// Interrupts a timed wait without pause until it ends. A timeout that restarted would never end.
fn interrupted(interrupt: fn(&Once, &thread::JoinHandle<Duration>)) {
    const TIMEOUT: Duration = Duration::from_millis(300);
    no_hang(move || {
        let once = std::sync::Arc::new(Once::new());
        let shared = std::sync::Arc::clone(&once);
        let waiter = thread::spawn(move || {
            let start = Instant::now();
            assert!(!shared.wait_blocking_timeout(TIMEOUT));
            start.elapsed()
        });
        while !waiter.is_finished() {
            interrupt(&once, &waiter);
            thread::yield_now();
        }
        assert!(waiter.join().unwrap() >= TIMEOUT);
    });
}

#[test]
fn failed_attempts_neither_shorten_nor_stretch_a_timeout() {
    interrupted(|once, _| once.try_call_once_blocking(|| Err(())).unwrap_err());
}

#[test]
#[cfg(all(target_os = "linux", not(miri)))]
fn signals_neither_shorten_nor_stretch_a_timeout() {
    use std::os::unix::thread::JoinHandleExt;

    static SIGNALS: crate::common::Counter = crate::common::Counter::new();
    extern "C" fn count(_: libc::c_int) {
        SIGNALS.bump();
    }
    // SAFETY: zeroes are a valid `sigaction`, without `SA_RESTART`. The handler touches one atomic.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = count as *const () as usize;
        assert_eq!(
            libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut()),
            0
        );
    }
    interrupted(|_, waiter| {
        // SAFETY: the thread has not been joined, so its id is valid.
        unsafe { libc::pthread_kill(waiter.as_pthread_t() as _, libc::SIGUSR1) };
    });
    assert!(SIGNALS.get() > 1);
}
