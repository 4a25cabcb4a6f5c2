//! The issuer's requests, and just enough HTTP for them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::client::{Grant, Issuer};

pub struct HttpIssuer(pub SocketAddr);

impl Issuer for HttpIssuer {
    // The server has one audience.
    async fn grant(&self, _audience: &str, refresh_token: Option<&str>) -> io::Result<Grant> {
        if let Some(token) = refresh_token {
            match self.ask("/refresh", token).await {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                reply => return reply,
            }
        }
        self.ask("/login", "password").await
    }

    async fn revoke(&self, refresh_token: &str) -> io::Result<()> {
        post(self.0, "/revoke", refresh_token).await.map(drop)
    }
}

impl HttpIssuer {
    async fn ask(&self, path: &str, secret: &str) -> io::Result<Grant> {
        println!("  sending {secret}");
        let reply = post(self.0, path, secret).await;
        // No caller sees the error of an early refresh, so this is the place to log it.
        let body = reply.inspect_err(|error| println!("  that failed: {error}"))?;
        let (access, refresh) = body.split_once(' ').ok_or(ErrorKind::InvalidData)?;
        Ok(Grant {
            access_token: access.to_owned(),
            refresh_token: refresh.to_owned(),
            lifetime: Duration::from_secs(3600),
        })
    }
}

pub async fn post(server: SocketAddr, path: &str, token: &str) -> io::Result<String> {
    let mut stream = tokio::net::TcpStream::connect(server).await?;
    stream.write_all(head(path, token).as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    body(&response)
}

pub fn post_blocking(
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
