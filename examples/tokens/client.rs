use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::{io, time::Duration};

use once_async::OnceMap;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

const TIMEOUT: Duration = Duration::from_secs(5);

type Result<T, E = Arc<io::Error>> = std::result::Result<T, E>;

pub trait Issuer: Send + Sync + 'static {
    /// Logs in if there is no refresh token, or if it is refused.
    fn grant(
        &self,
        audience: &str,
        refresh_token: Option<&str>,
    ) -> impl Future<Output = io::Result<Grant>> + Send;

    fn revoke(&self, refresh_token: &str) -> impl Future<Output = io::Result<()>> + Send;
}

pub struct Grant {
    pub access_token: String,
    pub refresh_token: String,
    pub lifetime: Duration,
}

pub struct Token {
    grant: Grant,
    audience: String,
    requested: Instant,
    is_rejected: AtomicBool,
    has_early_refresh: AtomicBool,
}

impl Token {
    pub fn as_str(&self) -> &str {
        &self.grant.access_token
    }

    /// Call this when a server refuses the token, and then ask for another.
    pub fn reject(&self) {
        self.is_rejected.store(true, SeqCst);
    }

    fn is_usable(&self) -> bool {
        !self.is_rejected.load(SeqCst) && self.requested.elapsed() < self.grant.lifetime
    }

    fn is_stale(&self) -> bool {
        !self.is_usable() || self.requested.elapsed() >= self.grant.lifetime / 6 * 5
    }
}

pub struct Client<I> {
    issuer: I,
    runtime: Handle,
    by_audience: OnceMap<String, Arc<Token>>,
    /// The newest token of any audience. Only its refresh token works.
    session: OnceMap<(), Arc<Token>>,
    is_logged_out: AtomicBool,
}

impl<I: Issuer> Client<I> {
    /// `runtime` does all the work, so it must keep running.
    pub fn new(issuer: I, runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            runtime,
            by_audience: OnceMap::new(),
            session: OnceMap::new(),
            is_logged_out: AtomicBool::new(false),
        })
    }

    pub async fn token(self: &Arc<Self>, audience: &str) -> Result<Arc<Token>> {
        if let Some(token) = self.usable_token(audience) {
            return Ok(token);
        }
        let refresh = Arc::clone(self).refresh(audience.to_owned());
        let task = self.runtime.spawn(refresh);
        task.await.map_err(io::Error::other)?
    }

    pub fn token_blocking(self: &Arc<Self>, audience: &str, limit: Duration) -> Result<Arc<Token>> {
        if let Some(token) = self.usable_token(audience) {
            return Ok(token);
        }
        let refresh = Arc::clone(self).refresh(audience.to_owned());
        let (sender, reply) = mpsc::channel();
        let call = async move { sender.send(refresh.await) };
        self.runtime.spawn(call);
        reply.recv_timeout(limit).map_err(io::Error::other)?
    }

    pub async fn log_out(self: &Arc<Self>) -> io::Result<()> {
        self.is_logged_out.store(true, SeqCst);
        let client = Arc::clone(self);
        let task = self.runtime.spawn(async move {
            client.by_audience.drain().await;
            for ((), newest) in client.session.drain().await {
                let revoke = client.issuer.revoke(&newest.grant.refresh_token);
                let revoked = timeout(TIMEOUT, revoke).await;
                if !matches!(revoked, Ok(Ok(()))) {
                    // So that the next call tries again.
                    client.session.insert((), newest);
                }
                revoked??;
            }
            Ok(())
        });
        task.await?
    }

    fn usable_token(self: &Arc<Self>, audience: &str) -> Option<Arc<Token>> {
        let token = self.by_audience.get(audience).filter(|t| t.is_usable())?;
        if token.is_stale() && !token.has_early_refresh.swap(true, SeqCst) {
            let refresh = Arc::clone(self).refresh(audience.to_owned());
            self.runtime.spawn(refresh);
        }
        Some(token)
    }

    /// Shared, so that all who wait for one audience get one token or one error.
    async fn refresh(self: Arc<Self>, audience: String) -> Result<Arc<Token>> {
        let load = |_old| Arc::clone(&self).advance_session(audience.clone());
        self.by_audience
            .get_or_try_refresh(&audience, |token| token.is_stale(), load)
            .await
    }

    /// Unshared, so that no audience gets another's error.
    async fn advance_session(self: Arc<Self>, audience: String) -> io::Result<Arc<Token>> {
        loop {
            let load = |newest| self.fetch(&audience, newest);
            let call = self
                .session
                .get_or_try_refresh_unshared(&(), |_| true, load);
            let token = call.await?;
            // A caller that has waited gets the value of someone else's load.
            if token.audience == audience {
                return Ok(token);
            }
        }
    }

    async fn fetch(&self, audience: &str, newest: Option<Arc<Token>>) -> io::Result<Arc<Token>> {
        if self.is_logged_out.load(SeqCst) {
            return Err(io::Error::other("logged out"));
        }
        let requested = Instant::now();
        let refresh_token = newest.as_ref().map(|token| &*token.grant.refresh_token);
        Ok(Arc::new(Token {
            grant: timeout(TIMEOUT, self.issuer.grant(audience, refresh_token)).await??,
            audience: audience.to_owned(),
            requested,
            is_rejected: AtomicBool::new(false),
            has_early_refresh: AtomicBool::new(false),
        }))
    }
}
