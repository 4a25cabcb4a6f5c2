//! A server with one session, which fails on request. Its tokens are `access-N` and `refresh-N`.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header::AUTHORIZATION};
use axum::{Router, extract::State, routing::post};
use tokio::sync::{Barrier, Notify};

type Reply = Result<String, StatusCode>;

/// What happens to the next refresh. Only a slow one redeems its token.
#[derive(Clone, Copy)]
pub enum Fault {
    Unavailable,
    NoAnswer,
    Slow,
}

#[derive(Default)]
pub struct Counts {
    /// Requests with an expired access token.
    pub rejected: usize,
    pub redeemed: usize,
    /// Refreshes with a token that had been redeemed already.
    pub reused: usize,
}

#[derive(Default)]
struct Session {
    is_open: bool,
    /// The number of the newest pair of tokens.
    issued: u32,
    /// Access tokens up to this number have expired.
    expired: u32,
    fault: Option<Fault>,
    counts: Counts,
}

impl Session {
    fn issue(&mut self) -> String {
        self.issued += 1;
        format!("access-{0} refresh-{0}", self.issued)
    }
}

pub struct Server {
    session: Mutex<Session>,
    crowd: Barrier,
    slow_refresh: Notify,
}

impl Server {
    pub fn new(crowd: usize) -> Self {
        Self {
            session: Mutex::default(),
            crowd: Barrier::new(crowd),
            slow_refresh: Notify::new(),
        }
    }

    pub fn router(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/login", post(log_in))
            .route("/orders", post(orders))
            .route("/refresh", post(refresh))
            .route("/revoke", post(revoke))
            .with_state(Arc::clone(self))
    }

    /// Holds the requests that bring the current token until the whole crowd has, and then rejects them.
    pub fn expire_under_crowd(&self, fault: Option<Fault>) {
        let mut session = self.session();
        session.expired = session.issued;
        session.fault = fault;
    }

    /// Makes the next refresh slow, and returns a future that waits for it to arrive.
    pub fn slow_down(&self) -> impl Future<Output = ()> {
        self.session().fault = Some(Fault::Slow);
        self.slow_refresh.notified()
    }

    pub fn take_counts(&self) -> Counts {
        mem::take(&mut self.session().counts)
    }

    pub fn has_session(&self) -> bool {
        self.session().is_open
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap()
    }
}

async fn log_in(State(server): State<Arc<Server>>) -> String {
    let mut session = server.session();
    session.is_open = true;
    session.issue()
}

async fn orders(State(server): State<Arc<Server>>, headers: HeaderMap) -> Reply {
    let number = token_number(&headers, "Bearer access-")?;
    if number > server.session().expired {
        return Ok("no orders".to_owned());
    }
    server.crowd.wait().await;
    server.session().counts.rejected += 1;
    Err(StatusCode::UNAUTHORIZED)
}

async fn refresh(State(server): State<Arc<Server>>, headers: HeaderMap) -> Reply {
    let number = token_number(&headers, "Bearer refresh-")?;
    let fault = server.session().fault.take();
    match fault {
        Some(Fault::Unavailable) => return Err(StatusCode::SERVICE_UNAVAILABLE),
        Some(Fault::NoAnswer) => return std::future::pending().await,
        Some(Fault::Slow) => {
            server.slow_refresh.notify_one();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        None => {}
    }
    let mut session = server.session();
    if number != session.issued {
        session.counts.reused += 1;
        return Err(StatusCode::UNAUTHORIZED);
    }
    session.counts.redeemed += 1;
    Ok(session.issue())
}

async fn revoke(State(server): State<Arc<Server>>, headers: HeaderMap) -> Result<(), StatusCode> {
    let number = token_number(&headers, "Bearer refresh-")?;
    let mut session = server.session();
    if number != session.issued {
        return Err(StatusCode::UNAUTHORIZED);
    }
    session.is_open = false;
    Ok(())
}

fn token_number(headers: &HeaderMap, prefix: &str) -> Result<u32, StatusCode> {
    let number = headers
        .get(AUTHORIZATION)
        .and_then(|header| header.to_str().ok()?.strip_prefix(prefix)?.parse().ok());
    number.ok_or(StatusCode::UNAUTHORIZED)
}
