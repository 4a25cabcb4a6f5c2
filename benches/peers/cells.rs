//! Every cell behind the same two traits, each called as its own documentation shows.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub type Ours = once_async::OnceAsync<u64>;
pub type Compat = once_async::compat::OnceCell<u64>;
pub type Std = std::sync::OnceLock<u64>;
pub type OnceCell = once_cell::sync::OnceCell<u64>;
pub type Tokio = tokio::sync::OnceCell<u64>;
pub type AsyncLock = async_lock::OnceCell<u64>;
pub type AsyncOnceCell = async_once_cell::OnceCell<u64>;
pub type Asyncband = asyncband::once::OnceCell<u64>;

pub trait Cell: Default + Send + Sync + 'static {
    const NAME: &str;
}

pub trait Blocking: Cell {
    fn block(&self, init: impl FnOnce() -> u64 + Unpin) -> u64;
}

/// A cell that takes a future is given `init()`, and one that takes a closure is given `init`.
pub trait Async: Cell {
    fn call<F>(&self, init: impl FnOnce() -> F + Send) -> impl Future<Output = &u64> + Send
    where
        F: Future<Output = u64> + Send;

    fn try_call<F>(
        &self,
        init: impl FnOnce() -> F + Send,
    ) -> impl Future<Output = Result<&u64, ()>> + Send
    where
        F: Future<Output = Result<u64, ()>> + Send;
}

macro_rules! cell {
    ($type:ty, $name:literal $(, blocks by $method:ident)? $(, awaits with |$init:ident| $argument:expr)?) => {
        impl Cell for $type {
            const NAME: &str = $name;
        }
        $(impl Blocking for $type {
            #[inline]
            fn block(&self, init: impl FnOnce() -> u64 + Unpin) -> u64 {
                *self.$method(init)
            }
        })?
        $(impl Async for $type {
            #[inline]
            fn call<F>(&self, $init: impl FnOnce() -> F + Send) -> impl Future<Output = &u64> + Send
            where
                F: Future<Output = u64> + Send,
            {
                self.get_or_init($argument)
            }

            #[inline]
            fn try_call<F>(&self, $init: impl FnOnce() -> F + Send) -> impl Future<Output = Result<&u64, ()>> + Send
            where
                F: Future<Output = Result<u64, ()>> + Send,
            {
                self.get_or_try_init($argument)
            }
        })?
    };
}

cell!(Ours, "once-async", blocks by get_or_init_blocking, awaits with |init| init());
cell!(Compat, "compat", awaits with |init| init);
cell!(Std, "std", blocks by get_or_init);
cell!(OnceCell, "once_cell", blocks by get_or_init);
cell!(Tokio, "tokio", awaits with |init| init);
cell!(AsyncLock, "async-lock", blocks by get_or_init_blocking, awaits with |init| init);
cell!(AsyncOnceCell, "async-once-cell", awaits with |init| init());
cell!(Asyncband, "asyncband", awaits with |init| async move || init().await);
cell!(BareLoad, "bare load");
cell!(CheckedMutex, "checked mutex");

impl Blocking for Asyncband {
    #[inline]
    fn block(&self, init: impl FnOnce() -> u64 + Unpin) -> u64 {
        *asyncband::blocking::FutureExt::block_on(self.get_or_init(async || init()))
    }
}

/// This crate's cell, given closures.
#[derive(Default)]
pub struct OursWith(Ours);

impl Cell for OursWith {
    const NAME: &str = Ours::NAME;
}

impl Async for OursWith {
    #[inline]
    fn call<F>(&self, init: impl FnOnce() -> F + Send) -> impl Future<Output = &u64> + Send
    where
        F: Future<Output = u64> + Send,
    {
        self.0.get_or_init_with(init)
    }

    #[inline]
    fn try_call<F>(
        &self,
        init: impl FnOnce() -> F + Send,
    ) -> impl Future<Output = Result<&u64, ()>> + Send
    where
        F: Future<Output = Result<u64, ()>> + Send,
    {
        self.0.get_or_try_init_with(init)
    }
}

/// The least that an initialized cell can cost. It does not make initializers take turns.
#[derive(Default)]
pub struct BareLoad {
    done: AtomicBool,
    value: AtomicU64,
}

impl BareLoad {
    #[inline]
    fn get_or(&self, slow: impl FnOnce()) -> u64 {
        #[cold]
        #[inline(never)]
        fn cold(slow: impl FnOnce()) {
            slow();
        }
        if !self.done.load(Ordering::Acquire) {
            cold(slow);
        }
        self.value.load(Ordering::Relaxed)
    }

    fn set(&self, value: u64) {
        self.value.store(value, Ordering::Relaxed);
        self.done.store(true, Ordering::Release);
    }
}

impl Blocking for BareLoad {
    #[inline]
    fn block(&self, init: impl FnOnce() -> u64 + Unpin) -> u64 {
        self.get_or(move || self.set(init()))
    }
}

/// Double-checked locking.
#[derive(Default)]
pub struct CheckedMutex(BareLoad, Mutex<()>);

impl Blocking for CheckedMutex {
    #[inline]
    fn block(&self, init: impl FnOnce() -> u64 + Unpin) -> u64 {
        self.0.get_or(move || {
            let _guard = self.1.lock().unwrap();
            self.0.block(init);
        })
    }
}
