//! A client that tasks and threads share.
//!
//! A thread may carry on a refresh that a task began. The `tokio` feature lends it the runtime for that.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use once_async::OnceMap;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

const REFRESH_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// One with the expired token, one whose refresh fails, and one that is served.
const TRIES: usize = 3;

#[derive(Clone)]
struct Tokens {
    access: String,
    refresh: String,
}

pub struct Client {
    server: SocketAddr,
    tokens: OnceMap<(), Tokens>,
}

impl Client {
    pub fn new(server: SocketAddr) -> Self {
        let tokens = OnceMap::new();
        Self { server, tokens }
    }

    /// Returns the stored token, or a new one if that is the one which the server has `rejected`.
    pub async fn access_token(&self, rejected: Option<&str>) -> Result<String, Arc<io::Error>> {
        let server = self.server;
        let is_stale = |tokens: &Tokens| rejected == Some(&tokens.access);
        // The timeout is inside the load, so it ends the refresh and not just one caller's wait.
        let load = |old| async move {
            let (path, token) = grant(old);
            let reply = post(server, path, &token, REFRESH_TIMEOUT).await;
            read_tokens("a task", &token, reply)
        };
        let tokens = self.tokens.get_or_try_refresh(&(), is_stale, load).await?;
        Ok(tokens.access)
    }

    fn access_token_blocking(&self, rejected: Option<&str>) -> Result<String, Arc<io::Error>> {
        let is_stale = |tokens: &Tokens| rejected == Some(&tokens.access);
        let load = |old| {
            let (path, token) = grant(old);
            let reply = post_blocking(self.server, path, &token, REFRESH_TIMEOUT);
            read_tokens("the thread", &token, reply)
        };
        let tokens = self.tokens.get_or_try_refresh_blocking(&(), is_stale, load);
        Ok(tokens?.access)
    }

    pub async fn request(&self) -> io::Result<String> {
        let mut rejected = None;
        for _ in 0..TRIES {
            // A failed refresh leaves the old tokens in place, so the next try can send them again.
            let Ok(token) = self.access_token(rejected.as_deref()).await else {
                continue;
            };
            match post(self.server, "/orders", &token, REQUEST_TIMEOUT).await {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => rejected = Some(token),
                reply => return reply,
            }
        }
        Err(io::Error::other("no token was accepted"))
    }

    pub fn request_blocking(&self) -> io::Result<String> {
        let mut rejected = None;
        for _ in 0..TRIES {
            let Ok(token) = self.access_token_blocking(rejected.as_deref()) else {
                continue;
            };
            match post_blocking(self.server, "/orders", &token, REQUEST_TIMEOUT) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => rejected = Some(token),
                reply => return reply,
            }
        }
        Err(io::Error::other("no token was accepted"))
    }

    /// Waits for a running refresh, and revokes the newest refresh token.
    pub async fn log_out(&self) -> io::Result<()> {
        for ((), tokens) in self.tokens.drain().await {
            post(self.server, "/revoke", &tokens.refresh, REQUEST_TIMEOUT).await?;
        }
        Ok(())
    }
}

/// Returns where to ask for new tokens, and what to show for them.
fn grant(old: Option<Tokens>) -> (&'static str, String) {
    match old {
        Some(old) => ("/refresh", old.refresh),
        None => ("/login", "password".to_owned()),
    }
}

fn read_tokens(sender: &str, sent: &str, reply: io::Result<String>) -> io::Result<Tokens> {
    match &reply {
        Ok(body) => println!("  {sender} sent {sent}: {body}"),
        Err(error) => println!("  {sender} sent {sent}: {error}"),
    }
    let body = reply?;
    let (access, refresh) = body.split_once(' ').ok_or(ErrorKind::InvalidData)?;
    Ok(Tokens {
        access: access.to_owned(),
        refresh: refresh.to_owned(),
    })
}

async fn post(server: SocketAddr, path: &str, token: &str, limit: Duration) -> io::Result<String> {
    let exchange = async {
        let mut stream = tokio::net::TcpStream::connect(server).await?;
        stream.write_all(head(path, token).as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        body(&response)
    };
    timeout(limit, exchange).await?
}

fn post_blocking(
    server: SocketAddr,
    path: &str,
    token: &str,
    limit: Duration,
) -> io::Result<String> {
    let mut stream = std::net::TcpStream::connect_timeout(&server, limit)?;
    stream.set_read_timeout(Some(limit))?;
    stream.write_all(head(path, token).as_bytes())?;
    let mut response = String::new();
    match stream.read_to_string(&mut response) {
        Ok(_) => body(&response),
        // This is how Unix reports the timeout.
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ErrorKind::TimedOut.into()),
        Err(error) => Err(error),
    }
}

fn head(path: &str, token: &str) -> String {
    format!("POST {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n")
}

fn body(response: &str) -> io::Result<String> {
    let (head, body) = response
        .split_once("\r\n\r\n")
        .ok_or(ErrorKind::InvalidData)?;
    match head.split(' ').nth(1).unwrap_or_default() {
        "200" => Ok(body.to_owned()),
        "401" => Err(ErrorKind::PermissionDenied.into()),
        status => Err(io::Error::other(format!("status {status}"))),
    }
}
