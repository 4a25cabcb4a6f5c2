//! "Serve a stale value while it is refreshed".

macro_rules! with_backend {
    () => {
        recipe!("shown/stale_value.rs");

        use crate::common::Counter;
        use crate::support::*;
        use futures::FutureExt;

        /// The number of the fetch that made them.
        type Settings = usize;

        static FETCHES: Counter = Counter::new();

        async fn fetch_settings() -> io::Result<Settings> {
            answer(FETCHES.bump()).await
        }

        #[track_caller]
        fn at_once() -> Settings {
            settings().now_or_never().expect("it waited").unwrap()
        }
    };
}

mod healthy {
    with_backend!();

    async fn answer(fetch: usize) -> io::Result<Settings> {
        sleep(secs(1)).await;
        Ok(fetch)
    }

    #[test]
    fn many_hits_on_a_stale_value_leave_one_task_waiting() {
        run(async {
            settings().await.unwrap();
            sleep(secs(50)).await;
            for _ in 0..crate::common::size(10_000, 20) {
                assert_eq!(at_once(), 1);
            }
            sleep(millis(500)).await;
            assert_eq!((at_once(), live_tasks()), (1, 1));
            sleep(secs(1)).await;
            assert_eq!((at_once(), live_tasks(), FETCHES.get()), (2, 0, 2));
        });
    }
}

mod down {
    with_backend!();

    async fn answer(fetch: usize) -> io::Result<Settings> {
        match fetch {
            1 => Ok(fetch),
            _ => Err(io::Error::other("503")),
        }
    }

    #[test]
    fn a_value_is_served_until_it_expires_and_then_the_error() {
        run(async {
            settings().await.unwrap();
            for _ in 0..150 {
                assert_eq!(at_once(), 1);
                sleep(millis(400)).await;
            }
            // At 50 s, and then at the first hit after each pause of a second.
            assert_eq!(FETCHES.get(), 1 + 9);
            for wait in [0, 3600] {
                sleep(secs(wait)).await;
                assert_eq!(settings().await.unwrap_err().to_string(), "503");
            }
        });
    }
}

mod panicking {
    with_backend!();

    async fn answer(fetch: usize) -> io::Result<Settings> {
        match fetch {
            2 => crate::common::fail("a bug"),
            _ => Ok(fetch),
        }
    }

    #[test]
    fn a_panic_in_the_background_does_not_stop_the_next_refresh() {
        run(async {
            settings().await.unwrap();
            sleep(secs(50)).await;
            for expected in [1, 1, 3] {
                assert_eq!(at_once(), expected);
                sleep(millis(1)).await;
            }
        });
    }
}
