use once_async::{OnceAsync, OnceMap};
use std::sync::Arc;

static REPLIES: OnceMap<u64, Arc<OnceAsync<String>>> = OnceMap::new();

async fn cell_for(request: u64) -> Arc<OnceAsync<String>> {
    REPLIES.get_or_init(&request, async { Arc::default() }).await
}

async fn deliver(request: u64, reply: String) {
    let _ = cell_for(request).await.set(reply);
}

async fn reply_to(request: u64) -> String {
    let reply = cell_for(request).await.wait().await.clone();
    REPLIES.remove(&request);
    reply
}
