use once_async::OnceAsync;
use std::{io, time::Duration};
use tokio::time::timeout;

#[derive(Default)]
struct Database(OnceAsync<Option<Pool>>);

impl Database {
    async fn pool(&self) -> io::Result<Option<&Pool>> {
        let open = async { timeout(Duration::from_secs(5), Pool::open()).await?.map(Some) };
        Ok(self.0.get_or_try_init(open).await?.as_ref())
    }

    async fn shut_down(&self) {
        if let Some(pool) = self.0.get_or_init(async { None }).await {
            pool.close().await;
        }
    }
}
