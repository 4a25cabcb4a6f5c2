//! "Refresh a token once".

mod client {
    recipe!("../../examples/tokens/client.rs");
}

use std::collections::VecDeque;
use std::future::pending;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use futures::FutureExt;
use futures::future::join_all;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::common::{fail, multi_thread, no_hang, paused, size};
use crate::support::{live_tasks, millis, run, secs};
use client::{Grant, Issuer};

type Client = Arc<client::Client<Server>>;

#[derive(Clone, Copy)]
enum Fault {
    Unavailable,
    NoAnswer,
    Panic,
}

/// Its access tokens are the audience and a number, and it refuses audiences that start with "bad".
#[derive(Clone)]
struct Server(Arc<Mutex<State>>);

struct State {
    latency: Duration,
    lifetime: Duration,
    /// For the next requests, one each.
    faults: VecDeque<Fault>,
    requests: usize,
    /// Also the only refresh token that works.
    issued: usize,
    has_session: bool,
}

impl Server {
    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn fail_next(&self, requests: usize, fault: Fault) {
        self.state().faults = vec![fault; requests].into();
    }
}

impl Issuer for Server {
    async fn grant(&self, audience: &str, refresh_token: Option<&str>) -> io::Result<Grant> {
        let (latency, fault) = {
            let mut state = self.state();
            state.requests += 1;
            (state.latency, state.faults.pop_front())
        };
        if !latency.is_zero() {
            sleep(latency).await;
        }
        match fault {
            Some(Fault::Unavailable) => return Err(io::Error::other("503")),
            Some(Fault::NoAnswer) => pending().await,
            Some(Fault::Panic) => fail("a bug"),
            None if audience.starts_with("bad") => return Err(io::Error::other("bad audience")),
            None => {}
        }
        let mut state = self.state();
        let newest = state.has_session.then(|| state.issued.to_string());
        if refresh_token != newest.as_deref() {
            return Err(io::Error::other("not the newest refresh token"));
        }
        state.issued += 1;
        state.has_session = true;
        Ok(Grant {
            access_token: format!("{audience} {}", state.issued),
            refresh_token: state.issued.to_string(),
            lifetime: state.lifetime,
        })
    }

    async fn revoke(&self, refresh_token: &str) -> io::Result<()> {
        let mut state = self.state();
        if state.faults.pop_front().is_some() {
            return Err(io::Error::other("503"));
        }
        state.has_session &= refresh_token != state.issued.to_string();
        Ok(())
    }
}

/// A token lasts 60 s and takes 120 ms to get.
fn start_on(runtime: &Handle) -> (Client, Server) {
    let server = Server(Arc::new(Mutex::new(State {
        latency: millis(120),
        lifetime: secs(60),
        faults: VecDeque::new(),
        requests: 0,
        issued: 0,
        has_session: false,
    })));
    (client::Client::new(server.clone(), runtime.clone()), server)
}

fn start() -> (Client, Server) {
    start_on(&Handle::current())
}

/// The text of the token, or of the error.
async fn ask(client: &Client, audience: &str) -> String {
    match client.token(audience).await {
        Ok(token) => token.as_str().to_owned(),
        Err(error) => error.to_string(),
    }
}

#[track_caller]
fn at_once(client: &Client) -> String {
    ask(client, "api").now_or_never().expect("it waited")
}

async fn crowd(client: &Client, callers: usize) -> Vec<String> {
    join_all((0..callers).map(|_| ask(client, "api"))).await
}

#[test]
fn nobody_gets_a_token_that_has_been_rejected() {
    run(async {
        let (client, server) = start();
        let first = client.token("api").await.unwrap();
        first.reject();
        let (retried, others) = tokio::join!(ask(&client, "api"), async {
            sleep(millis(50)).await;
            crowd(&client, 20).await
        });
        assert_eq!(others, ["api 2"; 20]);
        assert_eq!(retried, "api 2");

        // A late rejection does not cost the new token.
        first.reject();
        assert_eq!(at_once(&client), "api 2");
        assert_eq!(server.state().requests, 2);
    });
}

#[test]
fn a_crowd_shares_a_failure_and_then_a_retry_with_the_same_refresh_token() {
    run(async {
        let (client, server) = start();
        client.token("api").await.unwrap().reject();
        server.fail_next(1, Fault::Unavailable);
        assert_eq!(crowd(&client, 20).await, ["503"; 20]);
        assert_eq!(crowd(&client, 20).await, ["api 2"; 20]);
        assert_eq!(server.state().requests, 3);
    });
}

#[test]
fn with_the_issuer_down_a_token_is_served_until_it_expires_and_then_the_error() {
    run(async {
        let (client, server) = start();
        server.state().latency = Duration::ZERO;
        ask(&client, "api").await;
        server.fail_next(100, Fault::Unavailable);
        for second in 0..60 {
            assert_eq!(server.state().requests, if second <= 50 { 1 } else { 2 });
            assert_eq!(at_once(&client), "api 1");
            sleep(secs(1)).await;
        }
        assert_eq!(ask(&client, "api").await, "503");
        sleep(secs(3600)).await;
        assert_eq!(ask(&client, "api").await, "503");
    });
}

#[test]
fn many_hits_on_a_stale_token_leave_one_task_waiting() {
    run(async {
        let (client, _server) = start();
        ask(&client, "api").await;
        sleep(secs(50)).await;
        for _ in 0..size(10_000, 20) {
            assert_eq!(at_once(&client), "api 1");
        }
        sleep(millis(60)).await;
        assert_eq!(live_tasks(), 1);
        sleep(secs(1)).await;
        assert_eq!((at_once(&client), live_tasks()), ("api 2".to_owned(), 0));
    });
}

#[test]
fn a_refresh_that_is_spawned_and_first_polled_after_the_drain_makes_no_token() {
    run(async {
        let (client, server) = start();
        ask(&client, "api").await;
        sleep(secs(50)).await;
        // The task that drains is then the first in the runtime's queue.
        let (logged_out, stale) = tokio::join!(biased; client.log_out(), ask(&client, "api"));
        logged_out.unwrap();
        assert_eq!(stale, "api 1");
        sleep(secs(1)).await;
        assert!(!server.state().has_session, "it logged in again");
        assert_eq!(ask(&client, "api").await, "logged out");
    });
}

#[test]
fn a_rejection_after_logging_out_makes_no_token() {
    run(async {
        let (client, server) = start();
        let token = client.token("api").await.unwrap();
        client.log_out().await.unwrap();
        token.reject();
        assert_eq!(ask(&client, "api").await, "logged out");
        assert!(!server.state().has_session);
    });
}

#[test]
fn logging_out_can_be_tried_again_after_an_error() {
    run(async {
        let (client, server) = start();
        client.token("api").await.unwrap();
        server.state().faults.push_back(Fault::Unavailable);
        assert!(client.log_out().await.is_err() && server.state().has_session);
        assert_eq!(ask(&client, "api").await, "logged out");
        assert!(client.log_out().await.is_ok() && !server.state().has_session);
    });
}

#[test]
fn logging_out_revokes_what_a_running_refresh_brings_even_if_it_is_cancelled() {
    run(async {
        let (client, server) = start();
        client.token("api").await.unwrap().reject();
        let (running, waiting, logged_out) = tokio::join!(biased; ask(&client, "api"), ask(&client, "mail"), async {
            sleep(millis(50)).await;
            timeout(millis(10), client.log_out()).await
        });
        assert!(logged_out.is_err());
        assert_eq!([running, waiting], ["api 2", "logged out"]);
        sleep(secs(1)).await;
        assert!(!server.state().has_session);
        assert_eq!(ask(&client, "api").await, "logged out");
    });
}

#[test]
fn five_callers_each_get_their_own_audience_from_one_session() {
    run(async {
        let (client, server) = start();
        let audiences = ["a", "b", "c", "d", "e"];
        let tokens = join_all(audiences.map(|audience| ask(&client, audience))).await;
        let got: Vec<_> = tokens.iter().map(|token| &token[..1]).collect();
        assert_eq!(got, audiences);
        assert_eq!(server.state().requests, 5);
    });
}

#[test]
fn steady_requests_for_refused_audiences_do_not_keep_another_from_its_token() {
    run(async {
        let (client, _server) = start();
        for audience in ["bad 1", "bad 2", "bad 3"] {
            let client = Arc::clone(&client);
            tokio::spawn(async move {
                loop {
                    client.token(audience).await.err();
                }
            });
        }
        sleep(millis(300)).await;
        let token = timeout(secs(2), ask(&client, "api")).await;
        assert_eq!(token.as_deref(), Ok("api 1"));
    });
}

#[test]
fn callers_that_give_up_and_retry_begin_one_refresh() {
    run(async {
        let (client, server) = start();
        let callers = (0..size(50, 5)).map(async |_| {
            for _ in 0..30 {
                match timeout(millis(80), ask(&client, "api")).await {
                    Ok(token) => return Some(token),
                    Err(_) => sleep(millis(20)).await,
                }
            }
            None
        });
        let served = join_all(callers).await.iter().flatten().count();
        assert_eq!((server.state().requests, served), (1, size(50, 5)));
    });
}

#[test]
fn a_caller_that_leaves_its_own_runtime_idle_holds_nobody_up() {
    no_hang(|| {
        let (lasting, wrappers) = (paused(), paused());
        let (client, _server) = start_on(lasting.handle());
        let gave_up = wrappers.block_on(async { timeout(millis(80), ask(&client, "api")).await });
        assert!(gave_up.is_err());

        let requests = (0..30).map(async |second| {
            sleep(secs(second)).await;
            timeout(secs(2), ask(&client, "api")).await
        });
        let replies = lasting.block_on(join_all(requests));
        let served = replies.iter().flatten().filter(|token| *token == "api 1");
        assert_eq!(served.count(), 30);
    });
}

#[test]
fn a_refresh_that_is_never_answered_ends_under_steady_traffic() {
    run(async {
        let (client, server) = start();
        server.fail_next(1, Fault::NoAnswer);
        let requests = (0..20).map(async |second| {
            sleep(secs(second)).await;
            timeout(secs(2), ask(&client, "api")).await.ok()
        });
        let replies = join_all(requests).await;
        assert_eq!(replies[6..], vec![Some("api 1".to_owned()); 14]);
        assert_eq!(server.state().requests, 2);
    });
}

#[test]
fn a_panic_is_an_error_for_one_caller_and_the_others_are_served() {
    run(async {
        let (client, server) = start();
        server.fail_next(1, Fault::Panic);
        let (served, failed): (Vec<_>, _) =
            (crowd(&client, 5).await.into_iter()).partition(|reply| reply == "api 1");
        assert_eq!(served.len(), 4);
        assert!(failed[0].contains("panicked"), "{failed:?}");
    });
}

#[test]
fn a_token_that_has_expired_on_arrival_is_not_asked_for_in_a_loop() {
    run(async {
        let (client, server) = start();
        server.state().lifetime = Duration::ZERO;
        assert_eq!(ask(&client, "api").await, "api 1");
        assert_eq!(ask(&client, "api").await, "api 2");
    });
}

#[test]
fn a_thread_keeps_its_deadline_and_gets_an_error_once_the_runtime_is_gone() {
    no_hang(|| {
        let idle = paused();
        let (client, _server) = start_on(idle.handle());
        let error_within = |limit| {
            let error = client.token_blocking("api", limit).err().unwrap();
            *error.get_ref().unwrap().downcast_ref().unwrap()
        };
        let timed_out: RecvTimeoutError = error_within(millis(1));
        assert_eq!(timed_out, RecvTimeoutError::Timeout);
        drop(idle);
        assert_eq!(error_within(secs(3600)), RecvTimeoutError::Disconnected);
        assert!(at_once(&client).contains("cancelled"));
    });
}

#[test]
#[cfg_attr(miri, ignore = "the client's timeout is on the real clock here")]
fn tasks_and_threads_that_race_never_get_back_a_token_that_they_rejected() {
    fn check(last: &mut String, token: &client::Token, audience: &str) {
        assert!(token.as_str().starts_with(audience));
        assert_ne!(token.as_str(), last);
        token.reject();
        *last = token.as_str().to_owned();
    }
    no_hang(|| {
        let runtime = multi_thread(2);
        let (client, server) = start_on(runtime.handle());
        server.state().latency = Duration::ZERO;
        thread::scope(|scope| {
            for audience in ["a", "a", "b"] {
                let client = &client;
                scope.spawn(move || {
                    let mut last = String::new();
                    for _ in 0..300 {
                        let token = client.token_blocking(audience, secs(60)).unwrap();
                        check(&mut last, &token, audience);
                    }
                });
                let client = Arc::clone(client);
                let task = runtime.spawn(async move {
                    let mut last = String::new();
                    for _ in 0..300 {
                        check(&mut last, &client.token(audience).await.unwrap(), audience);
                    }
                });
                scope.spawn(|| futures::executor::block_on(task).unwrap());
            }
        });
        runtime.block_on(client.log_out()).unwrap();
        assert!(!server.state().has_session);
    });
}
