use futures::future::{BoxFuture, Ready, ready};
use once_async::TryLazyAsync;
use std::io;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use tower_service::Service;

type Force = BoxFuture<'static, Result<(), Arc<io::Error>>>;

struct Greeter {
    greeting: Arc<TryLazyAsync<String, io::Error>>,
    waiting: Option<Mutex<Force>>,
}

impl Clone for Greeter {
    fn clone(&self) -> Self {
        Self { greeting: Arc::clone(&self.greeting), waiting: None }
    }
}

impl Service<&str> for Greeter {
    type Response = String;
    type Error = Arc<io::Error>;
    type Future = Ready<Result<String, Self::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        if self.greeting.is_initialized() {
            return Poll::Ready(Ok(()));
        }
        let waiting = self.waiting.get_or_insert_with(|| {
            let greeting = Arc::clone(&self.greeting);
            Mutex::new(Box::pin(async move { greeting.force().await.map(drop) }))
        });
        let result = std::task::ready!(waiting.get_mut().unwrap().as_mut().poll(cx));
        self.waiting = None;
        Poll::Ready(result)
    }

    fn call(&mut self, name: &str) -> Self::Future {
        let greeting = self.greeting.get().expect("`poll_ready` comes first");
        ready(Ok(format!("{greeting}, {name}")))
    }
}
