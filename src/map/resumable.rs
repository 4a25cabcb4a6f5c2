//! A resumable load, before and after it has moved to the key's attempt.

use core::pin::Pin;
use core::task::{Context, Poll};
use std::boxed::Box;

use pin_project_lite::pin_project;

use super::errors::{CallError, SharedError};
use crate::attempt::BoxFuture;

pub(super) type Loaded<V> = Result<V, SharedError>;

pin_project! {
    /// It is not pinned, since it is polled only once it has moved.
    pub(crate) struct Resumable<Fut> {
        load: Fut,
    }
}

impl<Fut: Future + Send + 'static> Resumable<Fut> {
    pub(super) fn new(load: Fut) -> Self {
        Self { load }
    }

    pub(super) fn start<V: 'static, E>(self) -> BoxFuture<Loaded<V>>
    where
        E: CallError<V, Input = Fut::Output>,
    {
        let convert: fn(_) -> _ = |input| {
            let share = |error: E| {
                error
                    .to_shared()
                    .expect("a resumable load shares its error")
            };
            E::from_input(input).map_err(share)
        };
        let future = self.load;
        Box::pin(Converted { future, convert })
    }
}

pin_project! {
    /// An async block would hold the future twice.
    struct Converted<Fut: Future, Out> {
        #[pin]
        future: Fut,
        convert: fn(Fut::Output) -> Out,
    }
}

impl<Fut: Future, Out> Future for Converted<Fut, Out> {
    type Output = Out;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Out> {
        let this = self.project();
        this.future.poll(cx).map(*this.convert)
    }
}
