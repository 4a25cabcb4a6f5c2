use once_async::OnceMap;
use std::{io, sync::Arc};

#[derive(Default)]
struct Templates(OnceMap<String, Arc<str>>);

impl Templates {
    async fn get(&self, path: &str) -> Result<Arc<str>, Arc<io::Error>> {
        let read = async { tokio::fs::read_to_string(path).await.map(Arc::from) };
        self.0.get_or_try_init(path, read).await
    }
}
