//! An initialized cell as a service meets it: behind an accessor, inside a future that is polled
//! through `dyn`, where the compiler cannot keep the call's future in registers.

use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use crate::cells::Async;

/// A future of about `BYTES` bytes, which holds its argument until it is polled.
async fn connect<const BYTES: usize>(url: &str) -> u64 {
    let buffer = [0_u8; BYTES];
    std::future::ready(()).await;
    black_box(&buffer).len() as u64 + url.len() as u64
}

async fn database<'a, C: Async, const BYTES: usize>(cell: &'a C, url: &str) -> &'a u64 {
    cell.call(|| connect::<BYTES>(url)).await
}

pub fn accessor<C: Async, const BYTES: usize>() -> impl Fn(u64) -> Duration {
    let cell = C::default();
    move |runs| {
        let handler = async {
            for _ in 0..=runs {
                black_box(*database::<C, BYTES>(black_box(&cell), black_box("url")).await);
            }
        };
        let mut handler: Pin<Box<dyn Future<Output = ()>>> = black_box(Box::pin(handler));
        let start = Instant::now();
        let polled = handler
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        assert!(polled.is_ready());
        start.elapsed()
    }
}
