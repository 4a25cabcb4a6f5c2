//! Calls `get_or_try_init` from one place or from 101, each with an initializer of its own.

use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

#[cfg(not(feature = "peer"))]
type Cell<T> = once_async::OnceAsync<T>;
#[cfg(feature = "peer")]
type Cell<T> = tokio::sync::OnceCell<T>;

#[cfg(not(feature = "own-types"))]
type Value<const SITE: usize> = [u64; 1];
#[cfg(feature = "own-types")]
type Value<const SITE: usize> = [u64; SITE];

async fn connect<const SITE: usize>(url: &str) -> Result<Value<SITE>, String> {
    std::future::poll_fn(|_| black_box(Poll::Ready(Ok::<_, String>(())))).await?;
    Ok(std::array::from_fn(|_| (url.len() + SITE) as u64))
}

async fn site<const SITE: usize>(cell: &Cell<Value<SITE>>, url: &str) -> Result<u64, String> {
    #[cfg(not(feature = "peer"))]
    let call = cell.get_or_try_init(connect::<SITE>(url));
    #[cfg(feature = "peer")]
    let call = cell.get_or_try_init(|| connect::<SITE>(url));
    call.await.map(|value| value[0])
}

#[inline(never)]
fn run(mut future: Pin<Box<dyn Future<Output = Result<u64, String>> + '_>>) {
    let cx = &mut Context::from_waker(Waker::noop());
    assert!(black_box(&mut future).as_mut().poll(cx).is_ready());
}

fn visit<const SITE: usize>() {
    run(Box::pin(site::<SITE>(&Cell::new(), black_box("url"))));
}

fn main() {
    visit::<101>();

    #[cfg(feature = "many")]
    {
        macro_rules! visit_tens {
            ($($tens:literal)*) => { $(visit_tens!($tens: 0 1 2 3 4 5 6 7 8 9);)* };
            ($tens:literal: $($units:literal)*) => { $(visit::<{ 10 * $tens + $units + 1 }>();)* };
        }
        visit_tens!(0 1 2 3 4 5 6 7 8 9);
    }
}
