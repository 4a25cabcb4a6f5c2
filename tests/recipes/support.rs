use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::common::{no_hang, paused};

const PAGES: [&str; 2] = [
    include_str!("../../docs/maps.md"),
    include_str!("../../docs/recipes.md"),
];

/// What follows this line in a code block only lets it compile. A test brings its own.
const STUBS: &str = "\n// Your code:\n";

/// Fails unless `code` is the whole of one of the pages' code blocks, but for its stubs.
pub fn assert_shown(file: &str, code: &str) {
    // Git may check files out with CRLF.
    let code = code.replace("\r\n", "\n");
    let pages = PAGES.concat().replace("\r\n", "\n");
    let is_followed_by = |end| pages.contains(&format!("```rust\n{code}{end}"));
    assert!(
        is_followed_by("```\n") || is_followed_by(STUBS),
        "no code block of the manual is the same as {file}"
    );
}

/// Runs `test` under a paused clock, and fails if it hangs.
pub fn run(test: impl Future<Output = ()> + Send + 'static) {
    no_hang(|| paused().block_on(async { timeout(secs(100_000), test).await })).expect("it hung");
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn live_tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}
