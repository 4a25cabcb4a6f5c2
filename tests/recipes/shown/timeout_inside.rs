use once_async::TryLazyAsync;
use std::{io, sync::Arc, time::Duration};
use tokio::time::timeout;

static CONFIG: TryLazyAsync<String, io::Error> =
    TryLazyAsync::new(|| Box::pin(async { timeout(Duration::from_secs(5), fetch_config()).await? }));

async fn config() -> Result<&'static String, Arc<io::Error>> {
    match CONFIG.get() {
        Some(config) => Ok(config),
        None => tokio::spawn(CONFIG.force()).await.map_err(io::Error::other)?,
    }
}
