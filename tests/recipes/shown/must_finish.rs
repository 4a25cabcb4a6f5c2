use once_async::OnceMap;
use std::{io, sync::Arc, time::Duration};
use tokio::time::timeout;

static RECEIPTS: OnceMap<u64, String> = OnceMap::new();

async fn receipt(order: u64) -> Result<String, Arc<io::Error>> {
    if let Some(receipt) = RECEIPTS.get(&order) {
        return Ok(receipt);
    }
    let load = async move { timeout(Duration::from_secs(30), charge(order)).await? };
    let call = async move { RECEIPTS.get_or_try_init(&order, load).await };
    tokio::spawn(call).await.map_err(io::Error::other)?
}
