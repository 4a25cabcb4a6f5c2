//! "Put the timeout inside the initializer" and "Spawn inside a lazy".

mod healthy {
    recipe!("shown/timeout_inside.rs");

    use crate::support::*;
    use tokio::time::sleep;

    /// In two steps, as a request is, so that it is not ready as soon as it is polled again.
    async fn fetch_config() -> io::Result<String> {
        sleep(secs(2)).await;
        sleep(secs(1)).await;
        Ok("ready".to_owned())
    }

    #[test]
    fn a_caller_is_served_a_minute_after_the_only_other_gave_up() {
        run(async {
            timeout(secs(1), config()).await.unwrap_err();
            sleep(secs(60)).await;
            assert_eq!(config().await.unwrap(), "ready");
        });
    }
}

mod hung {
    recipe!("shown/timeout_inside.rs");

    use crate::common::Counter;
    use crate::support::*;

    async fn fetch_config() -> io::Result<String> {
        static FETCHES: Counter = Counter::new();
        match FETCHES.bump() {
            1 => std::future::pending().await,
            fetch => Ok(format!("fetch {fetch}")),
        }
    }

    #[test]
    fn everyone_waiting_is_told_and_the_next_call_retries() {
        run(async {
            for result in <[_; 2]>::from(tokio::join!(config(), config())) {
                assert_eq!(result.unwrap_err().kind(), io::ErrorKind::TimedOut);
            }
            assert_eq!(config().await.unwrap(), "fetch 2");
        });
    }
}

mod spawned_inside {
    recipe!("shown/spawn_inside.rs");

    use crate::common::Counter;
    use crate::support::*;
    use tokio::time::sleep;

    async fn download() -> io::Result<Vec<u8>> {
        static DOWNLOADS: Counter = Counter::new();
        let number = DOWNLOADS.bump();
        sleep(secs(60)).await;
        match number {
            1 => Err(io::Error::other("503")),
            _ => Ok(vec![number as u8]),
        }
    }

    #[test]
    fn a_caller_gets_no_old_error_and_joins_the_running_task() {
        run(async {
            timeout(secs(1), model()).await.unwrap_err();
            sleep(secs(3600)).await;
            let next = timeout(secs(1), model()).await;
            assert!(next.is_err(), "an hour later, a caller got {next:?}");
            assert_eq!(model().await.unwrap(), &[2]);
        });
    }
}
