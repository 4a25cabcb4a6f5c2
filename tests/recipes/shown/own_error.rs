use anyhow::anyhow;
use once_async::OnceMap;

static PORTS: OnceMap<String, u16> = OnceMap::new();

async fn port(service: &str) -> anyhow::Result<u16> {
    let mut own_error = None;
    let load = async {
        look_up(service).await.map_err(|error| {
            let summary = format!("{error:#}");
            own_error = Some(error);
            summary
        })
    };
    let result = PORTS.get_or_try_init(service, load).await;
    result.map_err(|summary| own_error.unwrap_or_else(|| anyhow!(summary)))
}
