//! Calls nest as deeply inside `tokio::spawn` as they do on tokio's cell. The compiler goes through
//! every level, so a future that wraps its initializer in too many types makes this fail to compile.
//!
//! `.ci/run` also builds this with `-Znext-solver=globally`, which counts depth in another way.

#![cfg(not(loom))]

use once_async::*;

/// Each row is a test. Its expression adds one to `$inner`, the level below, through the static `IT`.
///
/// The check for `Send` is the limit when the lowest level is defined first. Tokio's cell then reaches 15
/// levels, or 14 with the next solver. Otherwise the layout is, and it reaches 10.
macro_rules! nested {
    (
        lowest_first: $up:tt
        highest_first: $down:tt
        $($(#[$cfg:meta])* $name:ident: $it:ident: $type:ty = $new:expr, |$inner:ident| $call:expr;)*
    ) => {$(
        #[tokio::test]
        $(#[$cfg])*
        async fn $name() {
            levels!($it: $type = $new, |$inner| $call; $up);
            levels!($it: $type = $new, |$inner| $call; $down);
        }
    )*};
}

/// Defines each level in terms of the one below, and spawns the one named `top`.
macro_rules! levels {
    ($it:ident: $type:ty = $new:expr, |$inner:ident| $call:expr; [$($level:ident:$below:ident)*]) => {{
        $(async fn $level() -> u32 {
            use $below as $inner;
            static $it: $type = $new;
            $call
        })*
        let depth = [$(stringify!($level)),*].len();
        assert_eq!(tokio::spawn(top()).await.unwrap() as usize, depth);
    }};
}

async fn zero() -> u32 {
    0
}

fn ok<T>(value: T) -> Result<T, ()> {
    Ok(value)
}

// These have always nested a level further than the rest.
nested! {
    lowest_first: [
        l1:zero l2:l1 l3:l2 l4:l3 l5:l4 l6:l5 l7:l6 l8:l7 l9:l8 l10:l9 l11:l10 l12:l11
        l13:l12 l14:l13 l15:l14 top:l15
    ]
    highest_first: [top:l11 l11:l10 l10:l9 l9:l8 l8:l7 l7:l6 l6:l5 l5:l4 l4:l3 l3:l2 l2:l1 l1:zero]

    get_or_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_init(async { inner().await + 1 }).await;
    get_or_try_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_try_init(async { ok(inner().await + 1) }).await.unwrap();
    get_or_init_with: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_init_with(|| async { inner().await + 1 }).await;
    get_or_try_init_with: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_try_init_with(|| async { ok(inner().await + 1) }).await.unwrap();
    try_insert: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.try_insert(inner().await + 1).await.unwrap();
    wait: IT: OnceAsync<u32> = OnceAsync::new(), |inner| {
        IT.get_or_init(async { inner().await + 1 }).await;
        *IT.wait().await
    };
    undiagnosed: IT: u32 = 1, |inner| future::undiagnosed(async { inner().await + IT }).await;

    call_once: IT: Once = Once::new(), |inner| {
        let mut depth = 0;
        IT.call_once(async { depth = inner().await + 1 }).await;
        IT.wait().await;
        depth
    };
    try_call_once: IT: Once = Once::new(),
        |inner| IT.try_call_once(async { Err(inner().await + 1) }).await.unwrap_err();

    compat_get_or_init: IT: compat::OnceCell<u32> = compat::OnceCell::const_new(),
        |inner| *IT.get_or_init(|| async { inner().await + 1 }).await;
    compat_get_or_try_init: IT: compat::OnceCell<u32> = compat::OnceCell::const_new(),
        |inner| *IT.get_or_try_init(|| async { ok(inner().await + 1) }).await.unwrap();
}

nested! {
    lowest_first: [
        l1:zero l2:l1 l3:l2 l4:l3 l5:l4 l6:l5 l7:l6 l8:l7 l9:l8 l10:l9 l11:l10 l12:l11
        l13:l12 l14:l13 top:l14
    ]
    highest_first: [top:l10 l10:l9 l9:l8 l8:l7 l7:l6 l6:l5 l5:l4 l4:l3 l3:l2 l2:l1 l1:zero]

    get_mut_or_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.clone().get_mut_or_init(async { inner().await + 1 }).await;
    get_mut_or_try_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.clone().get_mut_or_try_init(async { ok(inner().await + 1) }).await.unwrap();

    // A lazy's future does not hold its attempt, so the level below is in a cell around it.
    #[cfg(feature = "std")]
    lazy_force: IT: OnceAsync<u32> = OnceAsync::new(), |inner| {
        let lazy = LazyAsync::new(|| async { 1 });
        *IT.get_or_init(async { inner().await + lazy.force().await }).await
    };
    #[cfg(feature = "std")]
    lazy_force_mut: IT: OnceAsync<u32> = OnceAsync::new(), |inner| {
        let mut lazy = LazyAsync::new(|| async { 1 });
        *IT.get_or_init(async { inner().await + *lazy.force_mut().await }).await
    };
    #[cfg(feature = "std")]
    try_lazy_force: IT: OnceAsync<u32> = OnceAsync::new(), |inner| {
        let lazy = TryLazyAsync::new(|| async { ok(1) });
        *IT.get_or_init(async { inner().await + lazy.force().await.unwrap() }).await
    };
    #[cfg(feature = "std")]
    try_lazy_force_mut: IT: OnceAsync<u32> = OnceAsync::new(), |inner| {
        let mut lazy = TryLazyAsync::new(|| async { ok(1) });
        *IT.get_or_init(async { inner().await + *lazy.force_mut().await.unwrap() }).await
    };

    #[cfg(feature = "map")]
    map_get_or_init: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_init(&0, async { inner().await + 1 }).await;
    #[cfg(feature = "map")]
    map_get_or_try_init: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_try_init(&0, async { ok(inner().await + 1) }).await.unwrap();
    #[cfg(feature = "map")]
    map_unshared: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_try_init_unshared(&0, async { ok(inner().await + 1) }).await.unwrap();
    #[cfg(feature = "map")]
    map_resumable: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_init_resumable(&0, async { inner().await + 1 }).await;
    #[cfg(feature = "map")]
    map_try_resumable: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_try_init_resumable(&0, async { ok(inner().await + 1) }).await.unwrap();
    #[cfg(feature = "map")]
    map_refresh: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_try_refresh(&0, |_| true, |_| async { ok(inner().await + 1) }).await.unwrap();
    #[cfg(feature = "map")]
    map_refresh_unshared: IT: OnceMap<u8, u32> = OnceMap::new(),
        |inner| IT.get_or_try_refresh_unshared(&0, |_| true, |_| async { ok(inner().await + 1) }).await.unwrap();
    #[cfg(feature = "map")]
    map_drain: IT: OnceMap<u8, u32> = OnceMap::new(), |inner| {
        // A drain has no initializer, so the level below is in the load whose value it takes.
        IT.get_or_init(&0, async { inner().await + 1 }).await;
        IT.drain().await[0].1
    };
    #[cfg(feature = "map")]
    single_flight_resumable: IT: SingleFlight<u8, u32> = SingleFlight::new(),
        |inner| IT.run_resumable(&0, async { inner().await + 1 }).await;
    #[cfg(feature = "map")]
    single_flight_run: IT: SingleFlight<u8, u32> = SingleFlight::new(),
        |inner| IT.run(&0, async { inner().await + 1 }).await;
}
