//! The short recipes of docs/maps.md.

mod one_for_each_key {
    recipe!("shown/one_for_each_key.rs");

    #[test]
    #[cfg_attr(miri, ignore = "opens a file")]
    fn an_error_is_not_kept() {
        crate::support::run(async {
            let templates = Templates::default();
            assert!(templates.get("no such file").await.is_err());
            assert!(templates.0.is_empty());
        });
    }
}

mod must_finish {
    recipe!("shown/must_finish.rs");

    use crate::support::*;
    use tokio::time::sleep;

    async fn charge(order: u64) -> io::Result<String> {
        sleep(secs(2)).await;
        Ok(format!("order {order} is paid"))
    }

    #[test]
    fn the_result_is_stored_after_the_only_caller_has_left() {
        run(async {
            timeout(secs(1), receipt(7)).await.unwrap_err();
            sleep(secs(2)).await;
            assert_eq!(RECEIPTS.get(&7).unwrap(), "order 7 is paid");
        });
    }
}

mod time_to_live {
    recipe!("shown/time_to_live.rs");

    use crate::support::*;
    use futures::{FutureExt, poll};
    use tokio::time::sleep;

    async fn fetch_price(_symbol: &str) -> io::Result<u32> {
        sleep(secs(1)).await;
        Ok(2)
    }

    #[test]
    fn only_callers_that_find_the_value_too_old_wait() {
        run(async {
            let fetched = Instant::now();
            QUOTES.insert("tea".to_owned(), Quote { price: 1, fetched });
            sleep(secs(60)).await;
            let mut refresh = std::pin::pin!(price("tea", secs(60)));
            assert!(poll!(&mut refresh).is_pending());

            let thread = std::thread::spawn(|| QUOTES.get("tea"));
            assert_eq!(thread.join().unwrap().unwrap().price, 1);
            assert_eq!(price("tea", secs(120)).now_or_never().unwrap().unwrap(), 1);
            assert_eq!(refresh.await.unwrap(), 2);

            sweep();
            assert_eq!(QUOTES.len(), 1);
            sleep(secs(600)).await;
            sweep();
            assert!(QUOTES.is_empty());
        });
    }
}

mod back_off {
    recipe!("shown/back_off.rs");

    use crate::common::Counter;
    use crate::support::*;
    use tokio::time::sleep;

    static ATTEMPTS: Counter = Counter::new();

    async fn look_up(_service: &str) -> io::Result<u16> {
        match ATTEMPTS.bump() {
            ..=5 => Err(io::Error::other("503")),
            _ => Ok(80),
        }
    }

    #[test]
    fn twenty_seconds_of_requests_make_five_attempts() {
        run(async {
            let requests = crate::common::size(200, 20) as u32;
            for _ in 0..requests {
                port("http").await.unwrap_err();
                sleep(secs(20) / requests).await;
            }
            assert_eq!(ATTEMPTS.get(), 5);

            sleep(secs(30)).await;
            assert_eq!(port("http").await.unwrap(), 80);
        });
    }
}

mod load_context {
    recipe!("shown/load_context.rs");

    use crate::support::*;

    async fn render() -> String {
        tokio::time::sleep(secs(2)).await;
        format!("rendered for request {}", REQUEST_ID.get())
    }

    #[test]
    fn a_caller_without_the_task_local_finishes_the_load() {
        run(async {
            let first = timeout(secs(1), REQUEST_ID.scope(7, page("/")));
            let (first, second) = futures::join!(first, page("/"));
            assert!(first.is_err());
            assert_eq!(second.unwrap(), "rendered for request 7");
        });
    }
}

mod supplied {
    recipe!("shown/supplied.rs");

    #[test]
    fn either_side_may_come_first() {
        crate::support::run(async {
            let (reply, ()) = futures::join!(reply_to(1), deliver(1, "one".to_owned()));
            assert_eq!(reply, "one");
            deliver(2, "two".to_owned()).await;
            assert_eq!(reply_to(2).await, "two");
            assert!(REPLIES.is_empty());
        });
    }
}

mod anyhow_on_a_map {
    recipe!("shown/anyhow_on_a_map.rs");

    async fn look_up(service: &str) -> anyhow::Result<u16> {
        anyhow::Context::context(service.parse(), "bad port")
    }

    #[test]
    fn both_ways_keep_the_message_and_its_sources() {
        crate::support::run(async {
            for result in [with_own_error("x").await, with_shared_error("x").await] {
                let message = format!("{:#}", result.unwrap_err());
                assert_eq!(message, "bad port: invalid digit found in string");
            }
        });
    }
}

mod own_error {
    recipe!("shown/own_error.rs");

    use crate::support::*;
    use std::io;

    async fn look_up(_service: &str) -> anyhow::Result<u16> {
        tokio::time::sleep(secs(1)).await;
        Err(io::Error::other("refused").into())
    }

    #[test]
    fn the_starter_gets_the_error_and_a_waiter_its_summary() {
        run(async {
            let (starter, waiter) = futures::join!(port("http"), port("http"));
            let (starter, waiter) = (starter.unwrap_err(), waiter.unwrap_err());
            assert!(starter.is::<io::Error>() && !waiter.is::<io::Error>());
            assert_eq!(waiter.to_string(), "refused");
        });
    }
}

mod arc_str_keys {
    recipe!("shown/arc_str_keys.rs");

    #[test]
    fn a_str_finds_the_key() {
        crate::support::run(async {
            assert_eq!(length("four").await, 4);
            assert_eq!(LENGTHS.remove("four"), Some(4));
        });
    }
}
