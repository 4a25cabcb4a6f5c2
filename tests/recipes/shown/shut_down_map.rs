use once_async::OnceMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, sync::Arc, time::Duration};
use tokio::{sync::oneshot, time::timeout};

static CONNECTIONS: OnceMap<u32, Connection> = OnceMap::new();
static IS_SHUT_DOWN: AtomicBool = AtomicBool::new(false);

async fn connection(tenant: u32) -> Result<Connection, Arc<io::Error>> {
    match CONNECTIONS.get(&tenant) {
        Some(connection) if !connection.is_stale() => Ok(connection),
        _ => tokio::spawn(connect(tenant)).await.map_err(io::Error::other)?,
    }
}

async fn connect(tenant: u32) -> Result<Connection, Arc<io::Error>> {
    let (send_replaced, mut replaced) = oneshot::channel();
    let load = |old| async move {
        if IS_SHUT_DOWN.load(SeqCst) {
            return Err(io::Error::other("shut down"));
        }
        let new = timeout(Duration::from_secs(5), Connection::open(tenant)).await??;
        let _ = send_replaced.send(old);
        Ok(new)
    };
    let new = CONNECTIONS.get_or_try_refresh(&tenant, Connection::is_stale, load).await?;
    if let Ok(Some(old)) = replaced.try_recv() {
        tokio::spawn(old.close());
    }
    Ok(new)
}

async fn shut_down() {
    IS_SHUT_DOWN.store(true, SeqCst);
    for (_tenant, connection) in CONNECTIONS.drain().await {
        connection.close().await;
    }
}
