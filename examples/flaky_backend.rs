//! A `TryLazyAsync` connects to a backend that is down at first, and then slow to come up.
//!
//! ```sh
//! cargo run --example flaky_backend --features tokio
//! ```

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use once_async::{OnceAsync, TryLazyAsync};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

static ADDRESS: OnceAsync<SocketAddr> = OnceAsync::new();
static SESSION: TryLazyAsync<String, io::Error> = TryLazyAsync::new(|| Box::pin(log_in()));
static CONNECTIONS: AtomicUsize = AtomicUsize::new(0);

async fn log_in() -> io::Result<String> {
    // Stands for a network's latency: loopback would refuse before a second caller could join.
    sleep(Duration::from_millis(50)).await;
    let mut session = String::new();
    let mut stream = TcpStream::connect(ADDRESS.wait().await).await?;
    stream.read_to_string(&mut session).await?;
    Ok(session)
}

async fn slow_backend(listener: TcpListener) -> io::Result<()> {
    loop {
        let (mut stream, _) = listener.accept().await?;
        let session = format!("session {}", CONNECTIONS.fetch_add(1, Relaxed) + 1);
        sleep(Duration::from_millis(500)).await;
        stream.write_all(session.as_bytes()).await?;
    }
}

#[tokio::main]
async fn main() -> io::Result<()> {
    // A port that is bound but not listening refuses connections.
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    ADDRESS.set(socket.local_addr()?).expect("set only here");

    let results = futures::future::join_all((0..20).map(|_| SESSION.force())).await;
    let errors: Vec<_> = results.into_iter().map(Result::unwrap_err).collect();
    assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
    println!("{} callers shared one error: {}", errors.len(), errors[0]);

    tokio::spawn(slow_backend(socket.listen(16)?));
    let mut gave_up = 0;
    while gave_up < 10
        && timeout(Duration::from_millis(20), SESSION.force())
            .await
            .is_err()
    {
        gave_up += 1;
    }
    println!("{gave_up} impatient callers gave up, and left the attempt where it was");

    let session = thread::spawn(|| SESSION.force_blocking())
        .join()
        .unwrap()
        .unwrap();
    assert!(std::ptr::eq(session, SESSION.force().await.unwrap()));
    println!("a plain thread finished it, and a task got the same value: {session}");

    assert_eq!(CONNECTIONS.load(Relaxed), 1);
    println!("the backend saw 1 connection");
    Ok(())
}
