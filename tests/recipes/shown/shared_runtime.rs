use once_async::{LazyAsync, OnceAsync};
use tokio::net::TcpListener;
use tokio::runtime::{Handle, Runtime};

fn shared_runtime() -> &'static Handle {
    static RUNTIME: OnceAsync<Runtime> = OnceAsync::new();
    RUNTIME.get_or_init_blocking(|| Runtime::new().unwrap()).handle()
}

static SERVER: LazyAsync<TcpListener> = LazyAsync::new(|| {
    let bind = shared_runtime().spawn(TcpListener::bind("127.0.0.1:0"));
    Box::pin(async { bind.await.unwrap().unwrap() })
});
