//! Where a lazy gets the future for each attempt.

use core::panic::AssertUnwindSafe;
use core::pin::Pin;
use core::task::Waker;

use crate::attempt::{BoxFuture, GroupClaim, Member, OwnedFuture};
use crate::diagnosis::Site;
use crate::sys::Mutex;

/// The default initializer of the lazy types: a function pointer, which a static or a field can name.
///
/// It needs `std`. `Out` is `T` for a [`LazyAsync`](crate::LazyAsync), and `Result<T, E>` for a
/// [`TryLazyAsync`](crate::TryLazyAsync).
pub type BoxedInit<Out> = fn() -> Pin<Box<dyn Future<Output = Out> + Send>>;

/// The wrapper keeps the lazy's auto traits those of `F`. Its state is sound after a panic.
type Boxed<Out> = AssertUnwindSafe<Box<dyn Fn() -> BoxFuture<Out> + Send + Sync>>;

pub(super) enum Init<F, Out> {
    Given(F),
    Boxed(Boxed<Out>),
    /// Good for one attempt. `None` once that has begun, or if the lazy began with its value.
    Single(Mutex<Option<BoxFuture<Out>>>),
}

/// Starts an attempt. As a value it stands in for bounds on `Future` impls, which would keep `join!` in
/// a spawned task from compiling: the compiler forgets lifetimes when it checks for `Send`.
pub(super) type Start<F, Out> =
    fn(&Init<F, Out>, Pin<&mut Member<Out>>, GroupClaim<Out>, &Waker) -> Box<OwnedFuture<Out>>;

pub(super) fn start<F, Fut>(
    init: &Init<F, Fut::Output>,
    member: Pin<&mut Member<Fut::Output>>,
    claim: GroupClaim<Fut::Output>,
    waker: &Waker,
) -> Box<OwnedFuture<Fut::Output>>
where
    F: Fn() -> Fut,
    Fut: Future + Send + 'static,
{
    let site = member.site();
    member.start(claim, waker, || match init {
        Init::Given(init) => Box::pin(init()),
        Init::Boxed(init) => init.0(),
        Init::Single(future) => future.with(Option::take).unwrap_or_else(|| spent(site)),
    })
}

/// A function of its own, so that the closure does not make `T` or `E` have to be `'static`.
pub(super) fn boxed<F, Fut>(init: F) -> Boxed<Fut::Output>
where
    F: Fn() -> Fut + Send + Sync + 'static,
    Fut: Future + Send + 'static,
{
    AssertUnwindSafe(Box::new(move || Box::pin(init())))
}

#[cold]
fn spent(site: Site) -> ! {
    panic!(
        "once-async: {site}, but the lazy cannot start again: it was made by `from_future` or \
         `with_value`, and a panic, `abort_attempt` or `take` has cost it its future or value.\n\
         Make it with `new` or `boxed` if it must be able to retry."
    )
}
