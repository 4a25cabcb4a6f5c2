//! Calls `get_or_try_init` from one place or from 101, each with an initializer of its own.

use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

#[cfg(not(feature = "peer"))]
type Cell = once_async::OnceAsync<u64>;
#[cfg(feature = "peer")]
type Cell = tokio::sync::OnceCell<u64>;

async fn connect<const SITE: u64>(url: &str) -> Result<u64, String> {
    std::future::poll_fn(|_| black_box(Poll::Ready(Ok::<_, String>(())))).await?;
    Ok(url.len() as u64 + SITE)
}

async fn site<const SITE: u64>(cell: &Cell, url: &str) -> Result<u64, String> {
    #[cfg(not(feature = "peer"))]
    let call = cell.get_or_try_init(connect::<SITE>(url));
    #[cfg(feature = "peer")]
    let call = cell.get_or_try_init(|| connect::<SITE>(url));
    call.await.copied()
}

#[inline(never)]
fn run(mut future: Pin<Box<dyn Future<Output = Result<u64, String>> + '_>>) {
    let cx = &mut Context::from_waker(Waker::noop());
    assert!(black_box(&mut future).as_mut().poll(cx).is_ready());
}

fn visit<const SITE: u64>() {
    run(Box::pin(site::<SITE>(&Cell::new(), black_box("url"))));
}

fn main() {
    visit::<100>();

    #[cfg(feature = "many")]
    {
        macro_rules! visit_tens {
            ($($tens:literal)*) => { $(visit_tens!($tens: 0 1 2 3 4 5 6 7 8 9);)* };
            ($tens:literal: $($units:literal)*) => { $(visit::<{ 10 * $tens + $units }>();)* };
        }
        visit_tens!(0 1 2 3 4 5 6 7 8 9);
    }
}
