//! Calls nest as deeply inside `tokio::spawn` as they do on tokio's cell. The compiler goes through
//! every level, so a future that wraps its initializer in too many types makes this fail to compile.
//!
//! `.ci/run` also builds this with `-Znext-solver=globally`, which counts depth in another way.

#![cfg(not(loom))]

use once_async::*;

/// Each row is a test. Its expression adds one to `$inner`, the level below, through the static `IT`.
macro_rules! nested {
    ($($(#[$cfg:meta])* $name:ident: $it:ident: $type:ty = $new:expr, |$inner:ident| $call:expr;)*) => {$(
        #[tokio::test]
        $(#[$cfg])*
        async fn $name() {
            // The check for `Send` is the limit when the lowest level is defined first. Tokio's cell
            // reaches 15 levels, and 14 with the next solver.
            levels!($it: $type = $new, |$inner| $call;
                a1:zero a2:a1 a3:a2 a4:a3 a5:a4 a6:a5 a7:a6 a8:a7 a9:a8 a10:a9 a11:a10 a12:a11 a13:a12
                a14:a13 a15:a14);
            // Otherwise the layout is, and tokio's cell reaches ten levels.
            levels!($it: $type = $new, |$inner| $call;
                b11:b10 b10:b9 b9:b8 b8:b7 b7:b6 b6:b5 b5:b4 b4:b3 b3:b2 b2:b1 b1:zero);
            assert_eq!(tokio::spawn(a15()).await.unwrap(), 15);
            assert_eq!(tokio::spawn(b11()).await.unwrap(), 11);
        }
    )*};
}

macro_rules! levels {
    ($it:ident: $type:ty = $new:expr, |$inner:ident| $call:expr; $($level:ident:$below:ident)*) => {$(
        async fn $level() -> u32 {
            use $below as $inner;
            static $it: $type = $new;
            $call
        }
    )*};
}

async fn zero() -> u32 {
    0
}

fn ok<T>(value: T) -> Result<T, ()> {
    Ok(value)
}

nested! {
    get_or_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_init(async { inner().await + 1 }).await;
    get_or_try_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_try_init(async { ok(inner().await + 1) }).await.unwrap();
    get_or_init_with: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_init_with(|| async { inner().await + 1 }).await;
    get_or_try_init_with: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.get_or_try_init_with(|| async { ok(inner().await + 1) }).await.unwrap();
    get_mut_or_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.clone().get_mut_or_init(async { inner().await + 1 }).await;
    get_mut_or_try_init: IT: OnceAsync<u32> = OnceAsync::new(),
        |inner| *IT.clone().get_mut_or_try_init(async { ok(inner().await + 1) }).await.unwrap();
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
