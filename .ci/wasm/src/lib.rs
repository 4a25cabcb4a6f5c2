use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use once_async::{LazyAsync, OnceAsync};

mod threads;

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    safe fn report_panic(message: *const u8, length: usize);
}

#[unsafe(no_mangle)]
extern "C" fn without_waiting() -> u32 {
    let (cell, cx) = (OnceAsync::new(), &mut Context::from_waker(Waker::noop()));
    let mut waiter = pin!(cell.wait());
    assert!(waiter.as_mut().poll(cx).is_pending());
    assert_eq!(cell.wait_blocking_timeout(Duration::ZERO), None);
    assert!(pin!(cell.get_or_init(async { 40 })).poll(cx).is_ready());
    assert_eq!(waiter.poll(cx), Poll::Ready(&40));
    let lazy = LazyAsync::new(|| async { 2 });
    cell.wait_blocking() + lazy.force_blocking_timeout(Duration::from_secs(1)).unwrap()
}

#[unsafe(no_mangle)]
extern "C" fn report_panics() {
    std::panic::set_hook(Box::new(|info| {
        let message = info.to_string();
        report_panic(message.as_ptr(), message.len());
    }));
}

#[unsafe(no_mangle)]
extern "C" fn wait_for_ever() {
    OnceAsync::<u8>::new().wait_blocking();
}

#[unsafe(no_mangle)]
extern "C" fn times_out(milliseconds: u32) -> bool {
    let timeout = Duration::from_millis(milliseconds.into());
    OnceAsync::<u8>::new()
        .wait_blocking_timeout(timeout)
        .is_none()
}
