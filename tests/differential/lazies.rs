//! Lazies, beside `futures::future::Shared`. An attempt runs the initializer of the newest call.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use once_async::{LazyAsync, TryLazyAsync};

use crate::compare::compare;
use crate::run::{Init, NewSubject, Subject};

type Attempt = BoxFuture<'static, Result<(), ()>>;
type Start = Box<dyn Fn() -> Attempt + Send + Sync>;
type Force<L> = fn(&L) -> BoxFuture<'_, Result<(), ()>>;

struct Lazy<L> {
    lazy: L,
    force: Force<L>,
    newest: Arc<Mutex<Option<Init>>>,
}

fn lazy<L: Send + Sync + 'static>(new: fn(Start) -> L, force: Force<L>) -> Arc<dyn Subject> {
    let newest = Arc::new(Mutex::new(None::<Init>));
    let init = Arc::clone(&newest);
    let lazy = new(Box::new(move || {
        init.lock().unwrap().clone().unwrap().fallible()
    }));
    Arc::new(Lazy {
        lazy,
        force,
        newest,
    })
}

impl<L: Send + Sync> Subject for Lazy<L> {
    fn call(&self, init: Init) -> BoxFuture<'_, Result<(), ()>> {
        *self.newest.lock().unwrap() = Some(init);
        (self.force)(&self.lazy)
    }

    fn shares_attempts(&self) -> bool {
        true
    }
}

/// A lazy as one would make it from `Shared`, which is replaced when it has failed.
struct Retried {
    start: Start,
    attempt: Mutex<Option<Shared<BoxFuture<'static, Ended>>>>,
}

/// The first caller to see a panic takes it.
type Ended = Result<Result<(), ()>, Arc<Mutex<Option<Box<dyn std::any::Any + Send>>>>>;

impl Retried {
    async fn force(&self) -> Result<(), ()> {
        loop {
            match self.join().await {
                Ok(result) => return result,
                Err(panic) => {
                    let panic = panic.lock().unwrap().take();
                    if let Some(panic) = panic {
                        resume_unwind(panic);
                    }
                }
            }
        }
    }

    fn join(&self) -> Shared<BoxFuture<'static, Ended>> {
        let mut attempt = self.attempt.lock().unwrap();
        attempt.take_if(|it| matches!(it.peek(), Some(Err(_) | Ok(Err(())))));
        let start = || {
            let caught = AssertUnwindSafe((self.start)()).catch_unwind();
            let keep = |panic| Arc::new(Mutex::new(Some(panic)));
            caught
                .map(move |ended| ended.map_err(keep))
                .boxed()
                .shared()
        };
        attempt.get_or_insert_with(start).clone()
    }
}

pub const SHARED: NewSubject = || {
    lazy(
        |start| Retried {
            start,
            attempt: Mutex::default(),
        },
        |it| it.force().boxed(),
    )
};

#[test]
fn try_lazy_async() {
    let subject = || {
        lazy(TryLazyAsync::boxed, |it| {
            it.force().map(|got| got.copied().map_err(drop)).boxed()
        })
    };
    compare(subject, SHARED);
}

/// It has no errors, so they become panics, here and in the peer.
#[test]
fn lazy_async() {
    fn panicking(start: Start) -> Start {
        Box::new(move || {
            start()
                .map(|result| result.or_else(|()| crate::run::planned_panic()))
                .boxed()
        })
    }
    let subject = || {
        lazy(
            |start| LazyAsync::boxed(panicking(start)),
            |it| it.force().map(|got| *got).boxed(),
        )
    };
    let peer = || {
        lazy(
            |start| Retried {
                start: panicking(start),
                attempt: Mutex::default(),
            },
            |it| it.force().boxed(),
        )
    };
    compare(subject, peer);
}

#[cfg(feature = "map")]
mod keys {
    use once_async::OnceMap;

    use super::*;
    use crate::common::OnDrop;

    /// Every call is given a load that runs the newest call's initializer, and so can stand for a lazy.
    struct Resumable(OnceMap<u8, ()>, Arc<Start>);

    impl Resumable {
        async fn force(&self) -> Result<(), ()> {
            let start = Arc::clone(&self.1);
            let load = async move {
                AssertUnwindSafe(start())
                    .catch_unwind()
                    .await
                    .unwrap_or(Err(()))
            };
            self.0
                .get_or_try_init_resumable(&0, load)
                .await
                .map_err(drop)
        }
    }

    /// `Shared`, dropped when its last caller leaves.
    struct Counted(Retried, Mutex<usize>);

    impl Counted {
        async fn force(&self) -> Result<(), ()> {
            *self.1.lock().unwrap() += 1;
            let _leave = OnDrop(|| {
                let mut callers = self.1.lock().unwrap();
                *callers -= 1;
                let is_unwanted = |it: &mut Shared<_>| *callers == 0 && it.peek().is_none();
                self.0.attempt.lock().unwrap().take_if(is_unwanted);
            });
            self.0.join().await.unwrap_or(Err(()))
        }
    }

    /// Panics become errors, as a call whose load has panicked elsewhere has no counterpart.
    #[test]
    fn resumable_loads() {
        let subject = || {
            lazy(
                |start| Resumable(OnceMap::new(), start.into()),
                |it| it.force().boxed(),
            )
        };
        let peer = || {
            let new = |start| {
                let attempt = Mutex::default();
                Counted(Retried { start, attempt }, Mutex::new(0))
            };
            lazy(new, |it| it.force().boxed())
        };
        compare(subject, peer);
    }
}
