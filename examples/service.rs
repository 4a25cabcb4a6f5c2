//! A word index that HTTP handlers and worker threads share, built by whichever needs it first.
//!
//! ```sh
//! cargo run --example service                                   # race for the cold index
//! cargo run --example service -- --serve 127.0.0.1:3000 FILE    # curl 127.0.0.1:3000/count/WORD
//! ```

use std::collections::HashMap;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, io, thread};

use axum::extract::{Path, State};
use axum::{Router, http::StatusCode, routing::get};
use once_async::OnceAsync;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;

type Index = HashMap<String, usize>;

#[derive(Default)]
struct Service {
    file: String,
    index: OnceAsync<Index>,
    builds: AtomicUsize,
}

impl Service {
    async fn count(&self, word: &str) -> io::Result<usize> {
        let build = async { self.build(tokio::fs::read(&self.file).await) };
        Ok(look_up(self.index.get_or_try_init(build).await?, word))
    }

    fn count_blocking(&self, word: &str) -> io::Result<usize> {
        let build = || self.build(std::fs::read(&self.file));
        Ok(look_up(self.index.get_or_try_init_blocking(build)?, word))
    }

    fn build(&self, contents: io::Result<Vec<u8>>) -> io::Result<Index> {
        let text = String::from_utf8_lossy(&contents?).to_lowercase();
        let mut index = Index::new();
        for word in text
            .split(|c: char| !c.is_alphanumeric())
            .filter(|word| !word.is_empty())
        {
            *index.entry(word.to_owned()).or_default() += 1;
        }
        self.builds.fetch_add(1, Relaxed);
        Ok(index)
    }
}

fn look_up(index: &Index, word: &str) -> usize {
    index.get(&word.to_lowercase()).copied().unwrap_or(0)
}

async fn handle(
    State(service): State<Arc<Service>>,
    Path(word): Path<String>,
) -> (StatusCode, String) {
    match service.count(&word).await {
        Ok(count) => (StatusCode::OK, format!("{count}\n")),
        // The cell is still empty, so the next request tries again.
        Err(error) => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("cannot read {}: {error}\n", service.file),
        ),
    }
}

#[tokio::main]
async fn main() -> io::Result<ExitCode> {
    let args: Vec<String> = env::args().skip(1).collect();
    let (address, file) = match &args[..] {
        [] => (
            "127.0.0.1:0",
            concat!(env!("CARGO_MANIFEST_DIR"), "/README.md"),
        ),
        [flag, address, file] if flag == "--serve" => (&**address, &**file),
        _ => {
            eprintln!("usage: service [--serve ADDR FILE]");
            return Ok(ExitCode::from(2));
        }
    };
    let service = Arc::new(Service {
        file: file.to_owned(),
        ..Service::default()
    });
    let listener = TcpListener::bind(address).await?;
    let address = listener.local_addr()?;
    let router = Router::new().route("/count/{word}", get(handle));
    let server =
        tokio::spawn(axum::serve(listener, router.with_state(service.clone())).into_future());
    println!("listening on http://{address}/count/WORD");

    if args.is_empty() {
        return race(&service, address).await;
    }
    server.await?.map(|()| ExitCode::SUCCESS)
}

/// Sends requests and threads at the cold index all at once.
async fn race(service: &Arc<Service>, address: SocketAddr) -> io::Result<ExitCode> {
    const REQUESTS: usize = 100;
    const THREADS: usize = 8;
    let start = Arc::new(Barrier::new(REQUESTS + THREADS));
    let worker = |_| {
        let (service, start) = (service.clone(), start.clone());
        thread::spawn(move || {
            futures::executor::block_on(start.wait());
            service.count_blocking("once")
        })
    };
    let threads: Vec<_> = (0..THREADS).map(worker).collect();
    let requests = (0..REQUESTS).map(|_| request(address, &start));
    let mut counts = futures::future::try_join_all(requests).await?;
    for thread in threads {
        counts.push(thread.join().expect("a worker panicked")?);
    }

    let builds = service.builds.load(Relaxed);
    println!("index built: {builds} time(s)");
    println!(
        "callers served: {} ({REQUESTS} HTTP requests, {THREADS} threads)",
        counts.len()
    );
    let agree = counts.iter().all(|&count| count == counts[0]);
    Ok(if builds == 1 && agree {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

async fn request(address: SocketAddr, start: &Barrier) -> io::Result<usize> {
    let mut stream = TcpStream::connect(address).await?;
    start.wait().await;
    stream
        .write_all(b"GET /count/once HTTP/1.0\r\n\r\n")
        .await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let count = response.lines().last().and_then(|body| body.parse().ok());
    count.ok_or_else(|| io::Error::other(response))
}
