//! Traffic that never stops failing, and one patient caller whose initializer would succeed.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Either, FutureExt, select};
use futures::poll;
use once_async::{OnceAsync, compat};
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tokio::task::{coop::consume_budget, yield_now};
use tokio::time::{sleep, timeout};

use crate::common::{Counter, multi_thread, no_hang, paused};

type Attempt = BoxFuture<'static, Result<(), ()>>;
/// Calls one cell or key with an initializer. The call's result does not matter here.
type Call = Arc<dyn Fn(Attempt) -> BoxFuture<'static, ()> + Send + Sync>;

macro_rules! call {
    ($new:expr, |$it:ident, $init:ident| $call:expr) => {{
        let shared = Arc::new($new);
        Arc::new(move |$init: Attempt| {
            let $it = Arc::clone(&shared);
            async move { _ = $call.await }.boxed()
        }) as Call
    }};
}

/// Keys share errors and flights share results, so there a failure is a cancellation.
fn subjects() -> Vec<Call> {
    vec![
        call!(tokio::sync::OnceCell::new(), |it, init| it
            .get_or_try_init(|| init)),
        call!(OnceAsync::new(), |it, init| it.get_or_try_init(init)),
        call!(compat::OnceCell::new(), |it, init| it
            .get_or_try_init(|| init)),
        #[cfg(feature = "map")]
        call!(once_async::OnceMap::new(), |it, init| cancel_on_error(
            init,
            |init| it.get_or_init(&0, init)
        )),
        #[cfg(feature = "map")]
        call!(once_async::SingleFlight::new(), |it, init| cancel_on_error(
            init,
            |init| it.run(&0, init)
        )),
    ]
}

#[cfg(feature = "map")]
async fn cancel_on_error<F: Future>(init: Attempt, call: impl FnOnce(BoxFuture<'static, ()>) -> F) {
    let (fail, failed) = futures::channel::oneshot::channel();
    let init = async {
        if init.await.is_err() {
            _ = fail.send(());
            pending().await
        }
    };
    select(Box::pin(call(init.boxed())), failed).await;
}

/// The traffic's view of a subject, which counts the attempts that it starts.
#[derive(Clone)]
struct Traffic {
    call: Call,
    attempts: Arc<Counter>,
    started: Arc<Notify>,
}

impl Traffic {
    fn call(
        &self,
        init: impl Future<Output = Result<(), ()>> + Send + 'static,
    ) -> BoxFuture<'static, ()> {
        let this = self.clone();
        (self.call)(Box::pin(async move {
            this.attempts.bump();
            this.started.notify_one();
            init.await
        }))
    }
}

/// Starts a patient caller once the traffic has the cell, in a task and in `block_on`. Its own
/// initializer must succeed before the traffic has made `limit` more attempts.
fn serves_the_patient<F: Future<Output = ()> + Send + 'static>(
    runtime: fn() -> Runtime,
    limit: usize,
    takes: Option<Duration>,
    run_traffic: fn(Traffic) -> F,
) {
    let run = move |call: Call, is_spawned: bool| async move {
        let traffic = Traffic {
            call: Arc::clone(&call),
            attempts: Arc::default(),
            started: Arc::default(),
        };
        tokio::spawn(run_traffic(traffic.clone()));
        traffic.started.notified().await;

        let has_run = Arc::new(Counter::new());
        let runs = Arc::clone(&has_run);
        let mut patient = call(Box::pin(async move {
            if let Some(takes) = takes {
                sleep(takes).await;
            }
            runs.bump();
            Ok(())
        }));
        if poll!(&mut patient).is_pending() {
            if is_spawned {
                patient = tokio::spawn(patient).map(Result::unwrap).boxed();
            }
            let last = traffic.attempts.get() + limit;
            let too_many = Box::pin(async {
                while traffic.attempts.get() <= last {
                    traffic.started.notified().await;
                }
            });
            let is_served = matches!(select(patient, too_many).await, Either::Left(_));
            assert!(is_served, "still waiting after {limit} attempts");
        }
        assert_eq!(has_run.get(), 1);
    };
    for is_spawned in [true, false] {
        for (index, call) in subjects().into_iter().enumerate() {
            println!("subject {index}, spawned: {is_spawned}");
            no_hang(move || runtime().block_on(run(call, is_spawned)));
        }
    }
}

const SECOND: Duration = Duration::from_secs(1);

async fn succeed_after(takes: Duration) -> Result<(), ()> {
    sleep(takes).await;
    Ok(())
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn among_callers_with_timeouts() {
    serves_the_patient(paused, 4, Some(3 * SECOND), |traffic| async move {
        loop {
            tokio::spawn(timeout(2 * SECOND, traffic.call(succeed_after(3 * SECOND))));
            sleep(SECOND).await;
        }
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn beside_a_loop_on_a_timeout() {
    const TAKES: Duration = Duration::from_millis(50);
    serves_the_patient(paused, 4, Some(TAKES), |traffic| async move {
        loop {
            _ = timeout(TAKES / 5, traffic.call(succeed_after(TAKES))).await;
            consume_budget().await;
        }
    });
}

#[test]
fn beside_a_loop_on_an_error() {
    serves_the_patient(paused, 4, None, |traffic| async move {
        loop {
            traffic.call(async { sleep(SECOND).map(Err).await }).await;
            consume_budget().await;
        }
    });
}

#[test]
#[cfg_attr(miri, ignore = "slow")]
fn among_failures_that_arrive_faster_than_they_fail() {
    serves_the_patient(paused, 4, None, |traffic| async move {
        loop {
            tokio::spawn(traffic.call(async { sleep(3 * SECOND).map(Err).await }));
            sleep(SECOND).await;
        }
    });
}

/// The clock of a runtime with workers cannot be paused, so events stand in for timeouts. The system
/// decides when a woken thread runs, and the traffic goes on meanwhile, so these set no limit.
mod on_two_workers {
    use super::*;

    fn serves<F: Future<Output = ()> + Send + 'static>(run_traffic: fn(Traffic) -> F) {
        serves_the_patient(|| multi_thread(2), usize::MAX / 2, None, run_traffic);
    }

    /// A caller gives up when two newer ones have come.
    #[test]
    #[cfg_attr(miri, ignore = "slow")]
    fn among_callers_that_give_up() {
        serves(|traffic| async move {
            let mut callers = [(); 2].map(|()| tokio::spawn(traffic.call(pending())));
            for oldest in (0..2).cycle() {
                let mut newest = traffic.call(pending());
                if poll!(&mut newest).is_ready() {
                    return;
                }
                std::mem::replace(&mut callers[oldest], tokio::spawn(newest)).abort();
                yield_now().await;
            }
        });
    }

    #[test]
    #[cfg_attr(miri, ignore = "slow")]
    fn beside_a_loop_on_an_error() {
        serves(|traffic| async move {
            loop {
                traffic.call(yield_now().map(Err)).await;
                consume_budget().await;
            }
        });
    }

    /// Each attempt brings two more callers before it fails.
    #[test]
    #[cfg_attr(miri, ignore = "slow")]
    fn among_failures_that_arrive_faster_than_they_fail() {
        fn fail_and_multiply(traffic: Traffic) -> BoxFuture<'static, ()> {
            traffic.clone().call(async move {
                for _ in 0..2 {
                    tokio::spawn(fail_and_multiply(traffic.clone()));
                    yield_now().await;
                }
                Err(())
            })
        }
        serves(fail_and_multiply);
    }
}
