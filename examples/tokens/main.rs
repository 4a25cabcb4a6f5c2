//! HTTP clients on tokio and a plain thread share a token, whose refresh token works only once.
//!
//! The server expires the token under a crowd three times. It answers the first refresh, fails the second
//! and never answers the third, where the thread gives up at its deadline. `client.rs` is the part to
//! copy, and is the token client of docs/maps.md.
//!
//! ```sh
//! cargo run --example tokens --features map
//! ```

mod client;
mod http;
mod server;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use client::Client;
use http::{HttpIssuer, post, post_blocking};
use server::{Fault, Server};

const TASKS: usize = 30;
/// The tasks and the thread.
const CROWD: usize = TASKS + 1;
const AUDIENCE: &str = "orders";
/// One with the expired token, one whose refresh fails, and one that is served.
const TRIES: usize = 3;

#[derive(Clone)]
struct Orders {
    server: SocketAddr,
    client: Arc<Client<HttpIssuer>>,
}

impl Orders {
    async fn request(&self) -> io::Result<String> {
        for _ in 0..TRIES {
            let Ok(token) = self.client.token(AUDIENCE).await else {
                continue;
            };
            match post(self.server, "/orders", token.as_str()).await {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => token.reject(),
                reply => return reply,
            }
        }
        Err(io::Error::other("no token was accepted"))
    }

    fn request_blocking(&self, deadline: Instant) -> io::Result<String> {
        let time_left = || match deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(ErrorKind::TimedOut),
            left => Ok(left),
        };
        for _ in 0..TRIES {
            let Ok(token) = self.client.token_blocking(AUDIENCE, time_left()?) else {
                continue;
            };
            match post_blocking(self.server, "/orders", token.as_str(), time_left()?) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => token.reject(),
                reply => return reply,
            }
        }
        Err(io::Error::other("no token was accepted"))
    }
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let orders = Orders {
        server: listener.local_addr()?,
        client: Client::new(HttpIssuer(listener.local_addr()?), Handle::current()),
    };
    let server = Arc::new(Server::new(CROWD));
    tokio::spawn(axum::serve(listener, server.router()).into_future());

    timeout(Duration::from_secs(60), run(&orders, &server)).await?
}

async fn run(orders: &Orders, server: &Server) -> io::Result<()> {
    let client = &orders.client;
    let mut token = client.token(AUDIENCE).await.map_err(io::Error::other)?;

    // The client allows a refresh five seconds, which is more than the thread has in the last round.
    for (fault, thread_seconds, thread_expects) in [
        (None, 20, Ok(())),
        (Some(Fault::Unavailable), 20, Ok(())),
        (Some(Fault::NoAnswer), 2, Err(ErrorKind::TimedOut)),
    ] {
        println!("{} expires", token.as_str());
        server.expire_under_crowd(fault);
        let (served, thread_got) = crowd(orders, Duration::from_secs(thread_seconds)).await;
        println!("  {served} of {TASKS} tasks were served, and the thread got {thread_got:?}");
        assert_eq!(served, TASKS, "a request was not served");
        assert_eq!(thread_got.map(drop), thread_expects);
        let counts = server.take_counts();
        assert_eq!(counts.reused, 0, "a refresh token was redeemed twice");
        assert_eq!((counts.rejected, counts.redeemed), (CROWD, 1));
        token = client.token(AUDIENCE).await.map_err(io::Error::other)?;
    }

    // Only the token that this refresh is still fetching can end the session.
    println!("logging out during a refresh");
    let refresh_arrives = server.slow_down();
    token.reject();
    let (refreshed, logged_out) = tokio::join!(client.token(AUDIENCE), async {
        refresh_arrives.await;
        client.log_out().await
    });
    refreshed.map_err(io::Error::other)?;
    logged_out?;
    assert!(orders.request().await.is_err(), "a request logged in again");
    assert!(!server.has_session(), "the session was left open");
    println!("  logged out, and no refresh token was redeemed twice");
    Ok(())
}

/// Sends a request from each task and from a thread. Returns how many tasks were served, and what the
/// thread got.
async fn crowd(orders: &Orders, thread_limit: Duration) -> (usize, Result<String, ErrorKind>) {
    let mut requests = JoinSet::new();
    for _ in 0..TASKS {
        let orders = orders.clone();
        requests.spawn(async move { orders.request().await });
    }
    let (sender, from_thread) = oneshot::channel();
    let orders = orders.clone();
    thread::spawn(move || sender.send(orders.request_blocking(Instant::now() + thread_limit)));

    let served = requests.join_all().await.iter().flatten().count();
    let thread_got = from_thread.await.expect("the thread panicked");
    (served, thread_got.map_err(|error| error.kind()))
}
