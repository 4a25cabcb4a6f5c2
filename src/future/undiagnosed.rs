//! Hiding a future's waits from diagnosis.

use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll};

use futures_core::FusedFuture;
use pin_project_lite::pin_project;

use crate::diagnosis::Frame;
use crate::engine::{Initializer, polled_after_completion};

/// Awaits `future`, whose waits belong to no enclosing initializer and so raise no
/// [alarm](crate#deadlocks).
///
/// A timeout or a `select!` around a wait cannot be seen from inside it, so the wait looks endless.
/// Use this to say that it is not. Initializers that `future` runs are still diagnosed themselves.
///
/// ```
/// use once_async::{OnceAsync, future::undiagnosed};
/// use std::time::Duration;
/// use tokio::time::timeout;
///
/// static LOG_LEVEL: OnceAsync<&str> = OnceAsync::new();
///
/// // The configuration's own initializer may be the one that needs a logger.
/// async fn make_logger() -> String {
///     let level = timeout(Duration::from_millis(100), undiagnosed(LOG_LEVEL.wait())).await;
///     format!("logger at {}", level.unwrap_or(&"info"))
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() {
/// let level = LOG_LEVEL.get_or_init(async {
///     assert_eq!(make_logger().await, "logger at info");
///     "debug"
/// });
/// assert_eq!(level.await, &"debug");
/// # }
/// ```
pub fn undiagnosed<F: IntoFuture>(future: F) -> Undiagnosed<F::IntoFuture> {
    Undiagnosed {
        shortcut: [],
        future: Initializer::new(future.into_future()),
        is_finished: false,
    }
}

pin_project! {
    /// The future of [`undiagnosed`].
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Undiagnosed<F> {
        // As in `engine::future`.
        shortcut: [F; 0],
        #[pin]
        future: Initializer<F>,
        is_finished: bool,
    }
}

impl<F: Future> Future for Undiagnosed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        if *this.is_finished {
            polled_after_completion();
        }
        *this.is_finished = true;
        let _barrier = Frame::barrier();
        let polled = this.future.get().poll(cx);
        *this.is_finished = polled.is_ready();
        polled
    }
}

impl<F: Future> FusedFuture for Undiagnosed<F> {
    fn is_terminated(&self) -> bool {
        self.is_finished
    }
}

impl<F> fmt::Debug for Undiagnosed<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Undiagnosed")
            .field("terminated", &self.is_finished)
            .finish_non_exhaustive()
    }
}
