use once_async::OnceMap;
use std::{io, sync::Arc, time::Duration};
use tokio::time::{Instant, timeout};

const SECOND: Duration = Duration::from_secs(1);

static PORTS: OnceMap<String, u16> = OnceMap::new();
/// When each key last failed, and how long to pause from then.
static FAILURES: OnceMap<String, (Instant, Duration)> = OnceMap::new();

async fn load(service: String) -> io::Result<u16> {
    let pause = match FAILURES.get(&service) {
        Some((failed, pause)) if failed.elapsed() < pause => return Err(io::Error::other("backing off")),
        Some((_, pause)) => (2 * pause).min(30 * SECOND),
        None => SECOND,
    };
    let result = timeout(5 * SECOND, look_up(&service)).await;
    if matches!(result, Ok(Ok(_))) {
        FAILURES.remove(&service);
    } else {
        FAILURES.insert(service, (Instant::now(), pause));
    }
    result?
}

async fn port(service: &str) -> Result<u16, Arc<io::Error>> {
    PORTS.get_or_try_init_resumable(service, load(service.to_owned())).await
}
