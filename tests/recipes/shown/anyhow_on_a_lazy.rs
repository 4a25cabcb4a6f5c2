use once_async::TryLazyAsync;
use std::{error::Error, io};

type BoxError = Box<dyn Error + Send + Sync>;

static PORT: TryLazyAsync<u16, io::Error> =
    TryLazyAsync::new(|| Box::pin(async { read_port().await.map_err(io::Error::other) }));
static HOST: TryLazyAsync<String, io::Error> =
    TryLazyAsync::new(|| Box::pin(async { read_host().await.map_err(io::Error::other) }));

async fn port() -> anyhow::Result<u16> {
    Ok(*PORT.force().await?)
}

async fn host() -> Result<&'static str, BoxError> {
    Ok(HOST.force().await?)
}
