//! Initializing a cell through `&mut`, where nobody else can be waiting.

use core::convert::identity;
use core::pin::Pin;
use core::task::{Context, Poll};

use futures_core::FusedFuture;
use pin_project_lite::pin_project;

use super::OnceAsync;
use crate::engine::{Initializer, infallible, polled_after_completion};
use crate::gate::Slot;

/// These never wait, and they work on a cell whose initializing future was leaked.
impl<T> OnceAsync<T> {
    /// Returns the value for writing, first awaiting `init` for it if the cell is empty.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let mut cell = once_async::OnceAsync::new();
    /// cell.get_mut_or_init(async { vec![1] }).await.push(2);
    /// assert_eq!(cell.get(), Some(&vec![1, 2]));
    /// # });
    /// ```
    ///
    /// # Cancellation and panics
    ///
    /// If either stops `init`, the cell stays empty.
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub fn get_mut_or_init(
        &mut self,
        init: impl IntoFuture<Output = T>,
    ) -> impl FusedFuture<Output = &mut T> {
        GetMut::new(self, init.into_future(), Ok, infallible)
    }

    /// As [`get_mut_or_init`](Self::get_mut_or_init), but `init` may fail.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let mut cell = once_async::OnceAsync::<u16>::new();
    /// assert!(cell.get_mut_or_try_init(async { "http".parse() }).await.is_err());
    /// assert_eq!(cell.get_mut_or_try_init(async { "80".parse() }).await, Ok(&mut 80));
    /// # });
    /// ```
    ///
    /// # Errors, cancellation and panics
    ///
    /// If any of them stops `init`, the cell stays empty.
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub fn get_mut_or_try_init<E>(
        &mut self,
        init: impl IntoFuture<Output = Result<T, E>>,
    ) -> impl FusedFuture<Output = Result<&mut T, E>> {
        GetMut::new(self, init.into_future(), identity, identity)
    }

    /// Returns the value for writing, first calling `init` for it if the cell is empty.
    ///
    /// ```
    /// let mut cell = once_async::OnceAsync::new();
    /// *cell.get_mut_or_init_blocking(|| 1) += 1;
    /// assert_eq!(cell.get(), Some(&2));
    /// ```
    pub fn get_mut_or_init_blocking(&mut self, init: impl FnOnce() -> T) -> &mut T {
        infallible(self.get_mut_or_try_init_blocking(|| Ok(init())))
    }

    /// As [`get_mut_or_init_blocking`](Self::get_mut_or_init_blocking), but `init` may fail.
    ///
    /// ```
    /// let mut cell = once_async::OnceAsync::<u16>::new();
    /// assert_eq!(cell.get_mut_or_try_init_blocking(|| "80".parse()), Ok(&mut 80));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of `init`, which leaves the cell empty.
    pub fn get_mut_or_try_init_blocking<E>(
        &mut self,
        init: impl FnOnce() -> Result<T, E>,
    ) -> Result<&mut T, E> {
        if self.slot.get_mut().is_none() {
            self.slot = Slot::with_value(init()?);
        }
        Ok(self.slot.get_mut().expect("the cell has its value"))
    }
}

pin_project! {
    /// An `async fn` would hold `init` twice, and could not be fused.
    struct GetMut<'a, T, E, Fut: Future, Out> {
        // As in `engine::future`.
        shortcut: [Fut; 0],
        // `None` once finished.
        cell: Option<&'a mut OnceAsync<T>>,
        #[pin]
        init: Initializer<Fut>,
        to_result: fn(Fut::Output) -> Result<T, E>,
        from_result: fn(Result<&'a mut T, E>) -> Out,
    }
}

impl<'a, T, E, Fut: Future, Out> GetMut<'a, T, E, Fut, Out> {
    fn new(
        cell: &'a mut OnceAsync<T>,
        init: Fut,
        to_result: fn(Fut::Output) -> Result<T, E>,
        from_result: fn(Result<&'a mut T, E>) -> Out,
    ) -> Self {
        Self {
            shortcut: [],
            cell: Some(cell),
            init: Initializer::new(init),
            to_result,
            from_result,
        }
    }
}

impl<T, E, Fut: Future, Out> Future for GetMut<'_, T, E, Fut, Out> {
    type Output = Out;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Out> {
        let this = self.project();
        let Some(cell) = this.cell.take() else {
            polled_after_completion();
        };
        let mut init = this.init.clear_on_drop();
        if cell.get_mut().is_none() {
            let Poll::Ready(output) = init.get().poll(cx) else {
                init.keep();
                *this.cell = Some(cell);
                return Poll::Pending;
            };
            match (this.to_result)(output) {
                Ok(value) => cell.slot = Slot::with_value(value),
                Err(error) => {
                    // Before returning: Rust leaks a return value if a local's destructor panics.
                    drop(init);
                    return Poll::Ready((this.from_result)(Err(error)));
                }
            }
        }
        let value = cell.get_mut().expect("the cell has its value");
        Poll::Ready((this.from_result)(Ok(value)))
    }
}

impl<T, E, Fut: Future, Out> FusedFuture for GetMut<'_, T, E, Fut, Out> {
    fn is_terminated(&self) -> bool {
        self.cell.is_none()
    }
}
