use once_async::OnceMap;
use std::{io, sync::Arc, time::Duration};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

const STALE_AT: Duration = Duration::from_secs(50);
const EXPIRES_AT: Duration = Duration::from_secs(60);

static SETTINGS: OnceMap<(), (Settings, Instant)> = OnceMap::new();
static BACKGROUND: Mutex<()> = Mutex::const_new(());

async fn settings() -> Result<Settings, Arc<io::Error>> {
    let usable = SETTINGS.get(&()).filter(|(_, fetched)| fetched.elapsed() < EXPIRES_AT);
    let Some((settings, fetched)) = usable else {
        return refresh().await;
    };
    if fetched.elapsed() >= STALE_AT {
        refresh_in_background();
    }
    Ok(settings)
}

fn refresh_in_background() {
    let Ok(guard) = BACKGROUND.try_lock() else { return };
    tokio::spawn(async move {
        if refresh().await.is_err() {
            sleep(Duration::from_secs(1)).await;
        }
        drop(guard);
    });
}

async fn refresh() -> Result<Settings, Arc<io::Error>> {
    let is_stale = |(_, fetched): &(_, Instant)| fetched.elapsed() >= STALE_AT;
    let load = |_old| async {
        let settings = timeout(Duration::from_secs(5), fetch_settings()).await??;
        Ok((settings, Instant::now()))
    };
    Ok(SETTINGS.get_or_try_refresh(&(), is_stale, load).await?.0)
}
