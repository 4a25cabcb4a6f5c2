use once_async::{OnceAsync, TryLazyAsync};
use std::io;

// The caller knows the path, so the caller brings the initializer.
async fn template<'a>(cell: &'a OnceAsync<String>, path: &str) -> io::Result<&'a String> {
    cell.get_or_try_init(tokio::fs::read_to_string(path)).await
}

// Every request needs this, and each has a deadline of its own.
static HOSTS: TryLazyAsync<String, io::Error> =
    TryLazyAsync::new(|| Box::pin(tokio::fs::read_to_string("hosts.txt")));
