//! Waits that the user says will end.

use std::time::Duration;

use futures::executor::block_on;
use once_async::OnceAsync;
use once_async::future::undiagnosed;
use tokio::time::timeout;

use crate::alarm;
use crate::common::{Task, later, no_hang, panic_of, paused, yield_once};

#[test]
fn a_timeout_breaks_a_cycle() {
    let (logger, config) = (OnceAsync::<&str>::new(), OnceAsync::new());
    let make_logger = logger.get_or_init(async {
        yield_once().await;
        let level = timeout(Duration::from_millis(100), undiagnosed(config.wait())).await;
        level.copied().unwrap_or("default")
    });
    let load_config = config.get_or_init(async { *logger.wait().await });
    let both = paused().block_on(async { tokio::join!(make_logger, load_config) });
    assert_eq!(both, (&"default", &"default"));
}

#[test]
fn a_timeout_ends_a_recursion_through_another_initializer() {
    let (outer, inner) = (OnceAsync::<u8>::new(), OnceAsync::new());
    let init = async {
        let needs_outer = inner.get_or_init(async { *outer.wait().await });
        let result = timeout(Duration::from_secs(1), undiagnosed(needs_outer)).await;
        result.copied().unwrap_or(1)
    };
    assert_eq!(paused().block_on(outer.get_or_init(init)), &1);
}

#[test]
fn initializers_inside_it_and_waits_after_it_are_still_diagnosed() {
    no_hang(|| {
        let cell = OnceAsync::<u8>::new();
        let inside = undiagnosed(cell.get_or_init(async { *cell.wait().await }));
        alarm("recursive", || block_on(inside));

        let after = cell.get_or_init(async {
            undiagnosed(later(())).await;
            *cell.wait().await
        });
        alarm("recursive", || block_on(after));
    });
}

#[test]
fn it_refuses_a_poll_after_the_end() {
    let mut task = Task::new(undiagnosed(async { 1 }));
    assert_eq!(task.ready(), 1);
    assert!(panic_of(|| task.poll()).contains("polled after it had completed"));
}
