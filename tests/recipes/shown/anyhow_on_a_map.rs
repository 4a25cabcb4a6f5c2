use once_async::OnceMap;
use std::io;

static PORTS: OnceMap<String, u16> = OnceMap::new();

async fn with_own_error(service: &str) -> anyhow::Result<u16> {
    PORTS.get_or_try_init_unshared(service, look_up(service)).await
}

async fn with_shared_error(service: &str) -> anyhow::Result<u16> {
    let load = async { look_up(service).await.map_err(io::Error::other) };
    Ok(PORTS.get_or_try_init(service, load).await?)
}
