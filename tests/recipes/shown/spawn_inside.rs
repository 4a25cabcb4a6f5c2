use once_async::TryLazyAsync;
use std::{io, sync::Arc, time::Duration};
use tokio::time::timeout;

static MODEL: TryLazyAsync<Vec<u8>, io::Error> = TryLazyAsync::new(|| {
    let task = tokio::spawn(timeout(Duration::from_secs(600), download()));
    Box::pin(async { task.await?? })
});

async fn model() -> Result<&'static Vec<u8>, Arc<io::Error>> {
    match MODEL.get() {
        Some(model) => Ok(model),
        None => tokio::spawn(MODEL.force()).await.map_err(io::Error::other)?,
    }
}
