use once_async::OnceMap;
use std::{sync::Arc, time::Duration};
use tokio::time::{error::Elapsed, timeout};
use tracing::{Instrument, info_span};

tokio::task_local!(static REQUEST_ID: u32);

static PAGES: OnceMap<String, String> = OnceMap::new();

async fn page(path: &str) -> Result<String, Arc<Elapsed>> {
    let request_id = REQUEST_ID.try_with(|id| *id).unwrap_or(0);
    let load = async { timeout(Duration::from_secs(5), render()).await };
    let load = REQUEST_ID.scope(request_id, load).instrument(info_span!("render", path));
    PAGES.get_or_try_init_resumable(path, load).await
}
