//! The two things that a future can bring to a key: an initializer of its own, or a resumable load.

use core::hash::{BuildHasher, Hash};
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use super::caller::{KeyCaller, Next};
use super::errors::CallError;
use super::resumable::Resumable;
use super::table::Table;

pub(super) trait Load<V, E>: Sized {
    /// Returns [`Next::Turn`] only if the caller has nothing left to run.
    fn poll<K: Hash, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V>>,
        table: &Table<K, V, S>,
        cx: &mut Context<'_>,
    ) -> Poll<Next<V, E>>;
}

impl<V: Clone, E: CallError<V>, Fut: Future<Output = E::Input>> Load<V, E> for Fut {
    #[inline]
    fn poll<K: Hash, S: BuildHasher>(
        this: Pin<&mut Option<Self>>,
        mut caller: Pin<&mut KeyCaller<'_, K, V>>,
        table: &Table<K, V, S>,
        cx: &mut Context<'_>,
    ) -> Poll<Next<V, E>> {
        let is_starting = !caller.has_claim();
        if is_starting {
            match ready!(caller.as_mut().wait(table, cx.waker())) {
                Next::Turn => {}
                next => return Poll::Ready(next),
            }
        }
        caller.poll_own(table, cx, this, is_starting)
    }
}

impl<V: Clone + 'static, E: CallError<V>, Fut> Load<V, E> for Resumable<Fut>
where
    Fut: Future<Output = E::Input> + Send + 'static,
{
    #[inline]
    fn poll<K: Hash, S: BuildHasher>(
        mut this: Pin<&mut Option<Self>>,
        caller: Pin<&mut KeyCaller<'_, K, V>>,
        table: &Table<K, V, S>,
        cx: &mut Context<'_>,
    ) -> Poll<Next<V, E>> {
        let start = move || Some(this.take()?.start::<V, E>());
        caller.poll(table, cx.waker(), start)
    }
}
