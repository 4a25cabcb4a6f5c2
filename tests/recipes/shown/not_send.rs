use once_async::LazyAsync;

// The caller that starts it must be inside a `LocalSet`.
static LEVEL: LazyAsync<u8> = LazyAsync::new(|| {
    let task = tokio::task::spawn_local(not_send());
    Box::pin(async { task.await.unwrap() })
});
