//! A word index for each of several files, which HTTP handlers and worker threads share.
//!
//! A thread may carry on a load that a handler began. The `tokio` feature lends it the runtime for that.
//!
//! ```sh
//! cargo run --example indexes --features map,tokio
//! ```

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use axum::{Router, extract::Path, http::StatusCode, routing::get};
use once_async::OnceMap;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;
use tokio::time::timeout;

const FILES: [&str; 3] = ["README.md", "Cargo.toml", "missing.txt"];
const REQUESTS: usize = 30;
const THREADS: usize = 4;
/// Stands for slow storage. The missing file would otherwise fail before a crowd could gather.
const LATENCY: Duration = Duration::from_millis(500);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

type Index = Arc<HashMap<String, usize>>;

static INDEXES: OnceMap<String, Index> = OnceMap::new();
static READS: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn start_reading(file: &str) -> String {
    READS.lock().unwrap().push(file.to_owned());
    format!("{}/{file}", env!("CARGO_MANIFEST_DIR"))
}

fn build(text: String) -> Index {
    let mut index = HashMap::new();
    for word in text.split(|c: char| !c.is_alphanumeric()) {
        *index.entry(word.to_lowercase()).or_default() += 1;
    }
    Arc::new(index)
}

/// The load is resumable: if the request that started it is cancelled, the file's other callers carry
/// it on. It can outlive this call, so it owns its copy of the name. Under steady traffic it always has
/// a caller, so only its own timeout ends a read that hangs.
async fn index(file: &str) -> Result<Index, Arc<io::Error>> {
    let name = file.to_owned();
    let load = async move {
        let path = start_reading(&name);
        tokio::time::sleep(LATENCY).await;
        let text = timeout(READ_TIMEOUT, tokio::fs::read_to_string(path)).await?;
        text.map(build)
    };
    INDEXES.get_or_try_init_resumable(file, load).await
}

fn index_blocking(file: &str) -> Result<Index, Arc<io::Error>> {
    INDEXES.get_or_try_init_blocking(file, || {
        let path = start_reading(file);
        thread::sleep(LATENCY);
        std::fs::read_to_string(path).map(build)
    })
}

async fn handle(Path((file, word)): Path<(String, String)>) -> (StatusCode, String) {
    if !FILES.contains(&file.as_str()) {
        return (StatusCode::NOT_FOUND, "no such file\n".to_owned());
    }
    match index(&file).await {
        Ok(index) => (
            StatusCode::OK,
            format!("{}\n", index.get(&word).unwrap_or(&0)),
        ),
        // The error is not kept, so the next request tries again.
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let router = Router::new().route("/count/{file}/{word}", get(handle));
    tokio::spawn(axum::serve(listener, router).into_future());

    let crowds = FILES.map(|file| crowd(address, file));
    for (file, served) in FILES
        .iter()
        .zip(futures::future::try_join_all(crowds).await?)
    {
        let reads = READS.lock().unwrap().iter().filter(|it| it == file).count();
        let failed = REQUESTS + THREADS - served;
        println!("{file}: read {reads} time(s), {served} callers served, {failed} got the error");
        assert_eq!(reads, 1);
    }
    println!("indexes kept: {}", INDEXES.len());
    assert_eq!(INDEXES.len(), 2);

    let file = FILES[0];
    INDEXES.remove(file);
    READS.lock().unwrap().clear();
    let (first, second) = tokio::join!(biased; timeout(LATENCY / 10, index(file)), index(file));
    let reads = READS.lock().unwrap().len();
    let first = first.map_or("gave up", |_| "was served");
    println!("{file}, once removed: read {reads} time(s), and the caller that began it {first}");
    assert!(second.is_ok() && reads == 1);
    Ok(())
}

/// Sends requests and threads at one cold file all at once, and returns how many were served.
async fn crowd(address: SocketAddr, file: &'static str) -> io::Result<usize> {
    let start = Arc::new(Barrier::new(REQUESTS + THREADS));
    let worker = |_| {
        let start = Arc::clone(&start);
        thread::spawn(move || {
            futures::executor::block_on(start.wait());
            index_blocking(file).is_ok()
        })
    };
    let threads: Vec<_> = (0..THREADS).map(worker).collect();
    let request = async |_| {
        let mut stream = TcpStream::connect(address).await?;
        start.wait().await;
        let request = format!("GET /count/{file}/once HTTP/1.0\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        io::Result::Ok(response.starts_with("HTTP/1.0 200"))
    };
    let mut results = futures::future::try_join_all((0..REQUESTS).map(request)).await?;
    results.extend(threads.into_iter().map(|thread| thread.join().unwrap()));
    Ok(results.into_iter().filter(|&is_served| is_served).count())
}
