use once_async::OnceMap;
use std::sync::Arc;

static LENGTHS: OnceMap<Arc<str>, usize> = OnceMap::new();

async fn length(word: &str) -> usize {
    if let Some(length) = LENGTHS.get(word) {
        return length;
    }
    let key: Arc<str> = word.into();
    LENGTHS.get_or_init(&key, async { word.len() }).await
}
