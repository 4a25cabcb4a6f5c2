//! HTTP clients on tokio and a plain thread share a token, whose refresh token works only once.
//!
//! The server expires the token under a crowd three times. It answers the first refresh, fails the second
//! and never answers the third. `client.rs` is the part to copy.
//!
//! ```sh
//! cargo run --example tokens --features map,tokio
//! ```

mod client;
mod server;

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use client::Client;
use server::{Fault, Server};

const TASKS: usize = 30;
/// The tasks and the thread.
const CROWD: usize = TASKS + 1;

#[tokio::main]
async fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let client = Arc::new(Client::new(listener.local_addr()?));
    let server = Arc::new(Server::new(CROWD));
    tokio::spawn(axum::serve(listener, server.router()).into_future());

    timeout(Duration::from_secs(30), run(&client, &server)).await?
}

async fn run(client: &Arc<Client>, server: &Server) -> io::Result<()> {
    let mut token = client.access_token(None).await.map_err(io::Error::other)?;

    for fault in [None, Some(Fault::Unavailable), Some(Fault::NoAnswer)] {
        println!("{token} expires");
        server.expire_under_crowd(fault);
        let served = crowd(client).await;
        let counts = server.take_counts();
        println!("  {served} of {CROWD} requests served");
        assert_eq!(counts.reused, 0, "a refresh token was redeemed twice");
        assert_eq!(served, CROWD, "a request was not served");
        assert_eq!((counts.rejected, counts.redeemed), (CROWD, 1));
        token = client.access_token(None).await.map_err(io::Error::other)?;
    }

    // Only the token that this refresh is still fetching can end the session.
    println!("shutting down during a refresh");
    let refresh = client.access_token(Some(&token));
    let (refreshed, logged_out) = tokio::join!(biased; refresh, client.log_out());
    refreshed.map_err(io::Error::other)?;
    logged_out?;
    assert!(!server.has_session(), "the session was left open");
    println!("  logged out, and no refresh token was redeemed twice");
    Ok(())
}

/// Sends a request from each task and from a thread, and returns how many were served.
async fn crowd(client: &Arc<Client>) -> usize {
    let mut requests = JoinSet::new();
    for _ in 0..TASKS {
        let client = Arc::clone(client);
        requests.spawn(async move { client.request().await });
    }
    let (sender, from_thread) = oneshot::channel();
    let client = Arc::clone(client);
    thread::spawn(move || sender.send(client.request_blocking()));

    let mut results = requests.join_all().await;
    results.push(from_thread.await.expect("the thread panicked"));
    results.iter().filter(|result| result.is_ok()).count()
}
