//! The auto traits and the variance of every public type and future. Programs depend on both, and a
//! change to a private field can alter either.
//!
//! The futures write their `Send` out. The library proves that its bounds are enough, and these tables
//! that it asks for no more.

#![cfg(not(loom))]

use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};

use once_async::future::*;
use once_async::*;

/// Sets of auto traits.
type Traits = u8;
const SEND: Traits = 1;
const SYNC: Traits = 2;
const UNPIN: Traits = 4;
const UNWIND: Traits = 8;
const REF_UNWIND: Traits = 16;
const ALWAYS: Traits = 0;
const NEVER: Traits = 32;

/// Has the auto traits of `Marker`.
struct Part<Marker: ?Sized>(PhantomData<Marker>);

/// What a map asks of its keys, values and hasher. None of it is ever called.
#[cfg(feature = "map")]
mod part_of_a_map {
    use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher};

    use super::{Part, any};

    impl<Marker: ?Sized> Clone for Part<Marker> {
        fn clone(&self) -> Self {
            any()
        }
    }

    impl<Marker: ?Sized> PartialEq for Part<Marker> {
        fn eq(&self, _: &Self) -> bool {
            any()
        }
    }

    impl<Marker: ?Sized> Eq for Part<Marker> {}

    impl<Marker: ?Sized> Hash for Part<Marker> {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    impl<Marker: ?Sized> BuildHasher for Part<Marker> {
        type Hasher = DefaultHasher;

        fn build_hasher(&self) -> DefaultHasher {
            any()
        }
    }
}

struct Probe<T>(PhantomData<T>);

fn probe<T>(_never_called: impl FnOnce() -> T) -> Probe<T> {
    Probe(PhantomData)
}

/// Each method answers `false` unless an inherent one of the same name applies.
trait Otherwise: Sized {
    fn send(&self) -> bool {
        false
    }
    fn sync(&self) -> bool {
        false
    }
    fn unpin(&self) -> bool {
        false
    }
    fn unwind(&self) -> bool {
        false
    }
    fn ref_unwind(&self) -> bool {
        false
    }
    fn converts(self) -> bool {
        false
    }
}

impl<T> Otherwise for T {}

macro_rules! probes {
    ($($method:ident: $bound:ident),*) => {$(
        impl<T: $bound> Probe<T> {
            fn $method(&self) -> bool { true }
        }
    )*};
}
probes!(send: Send, sync: Sync, unpin: Unpin, unwind: UnwindSafe, ref_unwind: RefUnwindSafe);

/// Which auto traits `$value` has, for each of these markers in `P`.
macro_rules! auto_traits {
    ($value:expr; $($marker:ty),*) => {[$({
        #[allow(dead_code, reason = "two types have no parameter")]
        type P = Part<$marker>;
        let it = probe(|| $value);
        [it.send(), it.sync(), it.unpin(), it.unwind(), it.ref_unwind()]
    }),*]};
}

/// For each auto trait of `$value`, the traits that it needs of `P`.
macro_rules! needs {
    ($value:expr) => {{
        let [whole, lacking_one @ ..] = auto_traits!($value;
            (),
            dyn Sync + Unpin + UnwindSafe + RefUnwindSafe,
            dyn Send + Unpin + UnwindSafe + RefUnwindSafe,
            dyn Send + Sync + UnwindSafe + RefUnwindSafe,
            dyn Send + Sync + Unpin + RefUnwindSafe,
            dyn Send + Sync + Unpin + UnwindSafe
        );
        needs(whole, lacking_one)
    }};
}

fn needs(whole: [bool; 5], lacking_one: [[bool; 5]; 5]) -> [Traits; 5] {
    std::array::from_fn(|of| match whole[of] {
        true => (0..5)
            .map(|lacked| Traits::from(!lacking_one[lacked][of]) << lacked)
            .sum(),
        false => NEVER,
    })
}

type Subtype = for<'a> fn(&'a ());
type Supertype = fn(&'static ());

/// Whether `$type` converts when `P` goes from `$from` to `$to`. A method's receiver may be a subtype.
macro_rules! converts {
    ($type:ty, $from:ty, $to:ty) => {{
        struct Receiver<T>(PhantomData<T>);
        #[allow(
            dead_code,
            reason = "the method is not chosen if the type does not convert"
        )]
        const _: () = {
            type P = $to;
            impl Receiver<$type> {
                fn converts(self) -> bool {
                    true
                }
            }
        };
        #[allow(dead_code, reason = "two types have no parameter")]
        type P = $from;
        Receiver::<$type>(PhantomData).converts()
    }};
}

#[derive(Debug, PartialEq)]
enum Variance {
    Covariant,
    Contravariant,
    Invariant,
    Unused,
}
use Variance::*;

macro_rules! variance {
    ($type:ty) => {
        match (
            converts!($type, Subtype, Supertype),
            converts!($type, Supertype, Subtype),
        ) {
            (true, false) => Covariant,
            (false, true) => Contravariant,
            (false, false) => Invariant,
            (true, true) => Unused,
        }
    };
}

fn any<T>() -> T {
    unreachable!()
}

fn cell<T>() -> &'static mut OnceAsync<T> {
    any()
}

/// A future with the auto traits of `P`, whatever it returns.
struct Init<Out, P>(PhantomData<(fn() -> Out, P)>);

impl<Out, P> Future for Init<Out, P> {
    type Output = Out;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Out> {
        Poll::Pending
    }
}

fn init<Out, P>() -> Init<Out, P> {
    any()
}

/// A lazy's initializer with the auto traits of `P`.
#[cfg(feature = "std")]
fn holding<Out, P>() -> impl Fn() -> std::future::Pending<Out> {
    let part = any::<P>();
    move || {
        let _held = &part;
        any()
    }
}

#[cfg(feature = "std")]
fn leak<T>(value: T) -> &'static mut T {
    Box::leak(Box::new(value))
}

// What a type's `Send`, `Sync`, `Unpin`, `UnwindSafe` and `RefUnwindSafe` each need of a parameter.
const PLAIN: [Traits; 5] = [SEND, SYNC, UNPIN, UNWIND, REF_UNWIND];
const IN_CELL: [Traits; 5] = [SEND, SEND | SYNC, UNPIN, UNWIND, UNWIND | REF_UNWIND];
#[cfg(feature = "std")]
const ON_HEAP: [Traits; 5] = [SEND | SYNC, SEND | SYNC, ALWAYS, ALWAYS, ALWAYS];
// The same for a future that can wait, by how it holds the parameter.
const SHARED: [Traits; 5] = [SEND | SYNC, SEND | SYNC, NEVER, NEVER, NEVER];
const OWNED: [Traits; 5] = [SEND, SYNC, NEVER, NEVER, NEVER];
#[cfg(feature = "std")]
const BORROWED: [Traits; 5] = [SYNC, SYNC, NEVER, NEVER, NEVER];
const NOT_HELD: [Traits; 5] = [ALWAYS, ALWAYS, NEVER, NEVER, NEVER];
// A drain keeps all that is pinned on the heap.
#[cfg(feature = "map")]
const DRAINED: [Traits; 5] = [SEND | SYNC, SEND | SYNC, ALWAYS, NEVER, NEVER];
// The iterator of a map borrows that, and holds clones.
#[cfg(feature = "map")]
const LISTED: [Traits; 5] = [SEND | SYNC, SEND | SYNC, UNPIN, UNWIND, REF_UNWIND];

/// Each row is a type with `P` for one parameter, its auto traits, and its variance in `P`.
macro_rules! types {
    ($($type:ty => $needs:expr, $variance:expr;)*) => {$(
        assert_eq!(needs!(any::<$type>()), $needs, stringify!($type));
        assert_eq!(variance!($type), $variance, stringify!($type));
    )*};
}

/// The rows for the key, the value, the hasher and the borrowed key, which these futures all begin with.
#[cfg(feature = "map")]
macro_rules! calls_on_a_key {
    ($($future:ident<$($rest:ty),*>),* $(,)?) => {$(
        types! {
            $future<'static, P, (), (), (), $($rest),*> => SHARED, Invariant;
            $future<'static, (), P, (), (), $($rest),*> => SHARED, Invariant;
            $future<'static, (), (), P, (), $($rest),*> => SHARED, Invariant;
            $future<'static, (), (), (), P, $($rest),*> => BORROWED, Invariant;
        }
    )*};
}

/// For futures that have no name.
macro_rules! values {
    ($($value:expr => $needs:expr;)*) => {$(
        assert_eq!(needs!($value), $needs, stringify!($value));
    )*};
}

/// Compiles if each future is covariant in its lifetime. Those of the maps are not.
macro_rules! lifetimes_shorten {
    ($($future:ident<$($parameter:ty),*>),* $(,)?) => {$(
        const _: for<'a> fn($future<'static, $($parameter),*>, &'a ()) -> $future<'a, $($parameter),*> =
            |future, _| future;
    )*};
}

#[test]
fn cells() {
    types! {
        OnceAsync<P> => IN_CELL, Invariant;
        SetError<P> => PLAIN, Covariant;
        compat::OnceCell<P> => IN_CELL, Invariant;
        compat::SetError<P> => PLAIN, Covariant;
        Once => [ALWAYS, ALWAYS, ALWAYS, ALWAYS, ALWAYS], Unused;
        GetOrInit<'static, P, ()> => SHARED, Invariant;
        GetOrInit<'static, (), P> => OWNED, Invariant;
        GetOrTryInit<'static, P, ()> => SHARED, Invariant;
        GetOrTryInit<'static, (), P> => OWNED, Invariant;
        GetOrInitWith<'static, P, (), ()> => SHARED, Invariant;
        GetOrInitWith<'static, (), P, ()> => OWNED, Invariant;
        GetOrInitWith<'static, (), (), P> => OWNED, Invariant;
        GetOrTryInitWith<'static, P, (), ()> => SHARED, Invariant;
        GetOrTryInitWith<'static, (), P, ()> => OWNED, Invariant;
        GetOrTryInitWith<'static, (), (), P> => OWNED, Invariant;
        TryInsert<'static, P> => SHARED, Invariant;
        Wait<'static, P> => SHARED, Invariant;
        CallOnce<'static, P> => OWNED, Invariant;
        TryCallOnce<'static, P> => OWNED, Invariant;
        Completed<'static> => NOT_HELD, Unused;
        Undiagnosed<P> => [SEND, SYNC, UNPIN, UNWIND, NEVER], Invariant;
    }
    values! {
        cell::<P>().get_mut_or_init(init::<P, ()>()) => [SEND, SEND | SYNC, ALWAYS, NEVER, NEVER];
        cell::<()>().get_mut_or_init(init::<(), P>()) => [SEND, SYNC, UNPIN, NEVER, NEVER];
        cell::<P>().get_mut_or_try_init(init::<Result<P, ()>, ()>()) => [SEND, SEND | SYNC, ALWAYS, NEVER, NEVER];
        cell::<()>().get_mut_or_try_init(init::<Result<(), P>, ()>()) => [ALWAYS, ALWAYS, ALWAYS, NEVER, NEVER];
        cell::<()>().get_mut_or_try_init(init::<Result<(), ()>, P>()) => [SEND, SYNC, UNPIN, NEVER, NEVER];
    }
    lifetimes_shorten! {
        GetOrInit<(), ()>, GetOrTryInit<(), ()>, GetOrInitWith<(), (), ()>, GetOrTryInitWith<(), (), ()>,
        TryInsert<()>, Wait<()>, CallOnce<()>, TryCallOnce<()>, Completed<>,
    }
}

#[test]
#[cfg(feature = "std")]
fn lazies() {
    types! {
        LazyAsync<P, ()> => IN_CELL, Invariant;
        LazyAsync<(), P> => PLAIN, Covariant;
        TryLazyAsync<P, (), ()> => IN_CELL, Invariant;
        TryLazyAsync<(), P, ()> => ON_HEAP, Invariant;
        TryLazyAsync<(), (), P> => PLAIN, Covariant;
        Force<'static, P, ()> => SHARED, Invariant;
        Force<'static, (), P> => BORROWED, Invariant;
        TryForce<'static, P, (), ()> => SHARED, Invariant;
        TryForce<'static, (), P, ()> => SHARED, Invariant;
        TryForce<'static, (), (), P> => BORROWED, Invariant;
    }
    values! {
        any::<&mut LazyAsync<P>>().force_mut() => SHARED;
        leak(LazyAsync::new(holding::<(), P>())).force_mut() => [SEND | SYNC, SYNC, NEVER, NEVER, NEVER];
        any::<&mut TryLazyAsync<P, ()>>().force_mut() => SHARED;
        any::<&mut TryLazyAsync<(), P>>().force_mut() => SHARED;
        leak(TryLazyAsync::new(holding::<Result<(), ()>, P>())).force_mut() => [SEND | SYNC, SYNC, NEVER, NEVER, NEVER];
    }
    lifetimes_shorten! {
        Force<(), ()>, TryForce<(), (), ()>,
    }
}

#[test]
#[cfg(feature = "map")]
fn maps() {
    types! {
        OnceMap<P, (), ()> => ON_HEAP, Invariant;
        OnceMap<(), P, ()> => ON_HEAP, Invariant;
        OnceMap<(), (), P> => IN_CELL, Invariant;
        SingleFlight<P, (), ()> => ON_HEAP, Invariant;
        SingleFlight<(), P, ()> => ON_HEAP, Invariant;
        SingleFlight<(), (), P> => IN_CELL, Invariant;
        MapDrain<'static, P, (), ()> => DRAINED, Invariant;
        MapDrain<'static, (), P, ()> => DRAINED, Invariant;
        MapDrain<'static, (), (), P> => DRAINED, Invariant;
        MapGetOrInit<'static, (), (), (), (), P> => OWNED, Invariant;
        MapGetOrInitResumable<'static, (), (), (), (), P> => OWNED, Invariant;
        Run<'static, (), (), (), (), P> => OWNED, Invariant;
        RunResumable<'static, (), (), (), (), P> => OWNED, Invariant;
        MapGetOrTryInit<'static, (), (), (), (), P, ()> => OWNED, Invariant;
        MapGetOrTryInit<'static, (), (), (), (), (), P> => NOT_HELD, Invariant;
        MapGetOrTryInitUnshared<'static, (), (), (), (), P, ()> => OWNED, Invariant;
        MapGetOrTryInitUnshared<'static, (), (), (), (), (), P> => NOT_HELD, Invariant;
        MapGetOrTryInitResumable<'static, (), (), (), (), P, ()> => OWNED, Invariant;
        MapGetOrTryInitResumable<'static, (), (), (), (), (), P> => NOT_HELD, Invariant;
        MapGetOrTryRefresh<'static, (), (), (), (), P, (), ()> => OWNED, Invariant;
        MapGetOrTryRefresh<'static, (), (), (), (), (), P, ()> => OWNED, Invariant;
        MapGetOrTryRefresh<'static, (), (), (), (), (), (), P> => NOT_HELD, Invariant;
        MapGetOrTryRefreshUnshared<'static, (), (), (), (), P, (), (), ()> => OWNED, Invariant;
        MapGetOrTryRefreshUnshared<'static, (), (), (), (), (), P, (), ()> => OWNED, Invariant;
        MapGetOrTryRefreshUnshared<'static, (), (), (), (), (), (), P, ()> => OWNED, Invariant;
        MapGetOrTryRefreshUnshared<'static, (), (), (), (), (), (), (), P> => NOT_HELD, Invariant;
    }
    calls_on_a_key! {
        MapGetOrInit<()>, MapGetOrInitResumable<()>, Run<()>, RunResumable<()>,
        MapGetOrTryInit<(), ()>, MapGetOrTryInitUnshared<(), ()>, MapGetOrTryInitResumable<(), ()>,
        MapGetOrTryRefresh<(), (), ()>, MapGetOrTryRefreshUnshared<(), (), (), ()>,
    }
    values! {
        any::<&OnceMap<P, ()>>().iter() => LISTED;
        any::<&OnceMap<(), P>>().iter() => LISTED;
        any::<&OnceMap<(), (), P>>().iter() => [ALWAYS; 5];
    }
}

/// The tables cannot see lifetimes, which the compiler forgets when it checks a task for `Send`.
#[cfg(feature = "map")]
mod an_unshared_refresh {
    use std::error::Error;
    use std::rc::Rc;

    use futures::executor::block_on;
    use once_async::OnceMap;
    use tokio::task::yield_now;

    type Failure = Box<dyn Error + Send + Sync>;

    struct Client {
        tokens: OnceMap<String, String>,
        issuer: &'static str,
    }

    impl Client {
        async fn fetch(&self, old: Option<String>, scope: &str) -> Result<String, Failure> {
            yield_now().await;
            Ok(format!("{}:{scope} after {old:?}", self.issuer))
        }

        async fn both(&self, scope: &str, other: &str, rejected: &str) -> [String; 2] {
            let is_stale = |token: &String| token == rejected;
            let tokens = &self.tokens;
            let (first, second) = tokio::join!(
                tokens.get_or_try_refresh_unshared(scope, is_stale, |old| self.fetch(old, scope)),
                tokens.get_or_try_refresh_unshared(other, is_stale, |old| self.fetch(old, other)),
            );
            [first.unwrap(), second.unwrap()]
        }
    }

    #[tokio::test]
    async fn may_borrow_inside_a_join_in_a_spawned_task() {
        let client = Client {
            tokens: OnceMap::from_iter([("read".to_owned(), "old".to_owned())]),
            issuer: "sso",
        };
        let task = tokio::spawn(async move { client.both("read", "write", "old").await });
        let expected = [r#"sso:read after Some("old")"#, "sso:write after None"];
        assert_eq!(task.await.unwrap(), expected);
    }

    #[test]
    fn needs_nothing_to_be_send() {
        let (map, step) = (
            OnceMap::<(), Rc<u8>>::from_iter([((), Rc::new(1))]),
            Rc::new(1),
        );
        let load = async |old: Option<Rc<u8>>| {
            let step = Rc::clone(&step);
            yield_now().await;
            match *old.unwrap() {
                1 => Ok(Rc::new(1 + *step)),
                _ => Err(step),
            }
        };
        let refresh = || block_on(map.get_or_try_refresh_unshared(&(), |_| true, load));
        assert_eq!(refresh(), Ok(Rc::new(2)));
        assert_eq!(refresh(), Err(Rc::new(1)));
        assert_eq!(map.get(&()), Some(Rc::new(2)));
    }
}
