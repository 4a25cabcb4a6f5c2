use once_async::OnceMap;
use std::{io, sync::Arc, time::Duration};
use tokio::time::{Instant, timeout};

#[derive(Clone)]
struct Quote {
    price: u32,
    fetched: Instant,
}

static QUOTES: OnceMap<String, Quote> = OnceMap::new();

async fn price(symbol: &str, max_age: Duration) -> Result<u32, Arc<io::Error>> {
    let is_stale = |quote: &Quote| quote.fetched.elapsed() >= max_age;
    let load = |_old| {
        let symbol = symbol.to_owned();
        async move {
            let price = timeout(Duration::from_secs(5), fetch_price(&symbol)).await??;
            Ok(Quote { price, fetched: Instant::now() })
        }
    };
    Ok(QUOTES.get_or_try_refresh(symbol, is_stale, load).await?.price)
}

fn sweep() {
    QUOTES.retain(|_, quote| quote.fetched.elapsed() < Duration::from_secs(600));
}
