//! `stack CALL COPIES` makes a first call with a large value, on a stack that has room for so many
//! copies of it. It crashes if those are too few.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Waker};

const BYTES: usize = 1 << 20;
type Large = [u8; BYTES];

fn make() -> Large {
    [1; BYTES]
}

fn finish(future: impl Future) {
    let cx = &mut Context::from_waker(Waker::noop());
    assert!(pin!(future).poll(cx).is_ready());
}

static OURS: once_async::OnceAsync<Large> = once_async::OnceAsync::new();
static STD: std::sync::OnceLock<Large> = std::sync::OnceLock::new();
static TOKIO: tokio::sync::OnceCell<Large> = tokio::sync::OnceCell::const_new();

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let call: fn() = match &*arguments[1] {
        "async" => || finish(OURS.get_or_init(async { make() })),
        "tokio" => || finish(TOKIO.get_or_init(|| async { make() })),
        "try" => || finish(OURS.get_or_try_init(async { Ok::<_, ()>(make()) })),
        "tokio-try" => || finish(TOKIO.get_or_try_init(|| async { Ok::<_, ()>(make()) })),
        "blocking" => || _ = black_box(OURS.get_or_init_blocking(make)),
        "std" => || _ = black_box(STD.get_or_init(make)),
        other => panic!("no call is named {other}"),
    };
    let copies: usize = arguments[2].parse().expect("a number of copies");
    let thread = std::thread::Builder::new().stack_size(copies * BYTES + BYTES / 2);
    thread.spawn(call).unwrap().join().unwrap();
}
