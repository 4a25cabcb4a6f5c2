//! The short recipes of docs/recipes.md.

mod cell_or_lazy {
    recipe!("shown/cell_or_lazy.rs");

    #[test]
    #[cfg_attr(miri, ignore = "opens files")]
    fn a_missing_file_leaves_both_empty() {
        crate::support::run(async {
            let cell = OnceAsync::new();
            assert!(template(&cell, "no such file").await.is_err());
            assert!(HOSTS.force().await.is_err());
            assert_eq!((cell.get(), HOSTS.get()), (None, None));
        });
    }
}

mod struct_field {
    recipe!("shown/struct_field.rs");

    #[test]
    fn one_field_holds_either_lazy() {
        let client = Client::new("secret".to_owned());
        assert_eq!(client.token.force_blocking(), "secret accepted");
        assert!(Client::for_tests().token.is_initialized());
    }
}

mod anyhow_on_a_lazy {
    recipe!("shown/anyhow_on_a_lazy.rs");

    async fn read_port() -> anyhow::Result<u16> {
        anyhow::Context::context("http".parse(), "bad port")
    }

    async fn read_host() -> Result<String, BoxError> {
        Err("no host".into())
    }

    #[test]
    fn an_error_keeps_its_message_and_its_sources() {
        crate::support::run(async {
            let message = format!("{:#}", port().await.unwrap_err());
            assert_eq!(message, "bad port: invalid digit found in string");
            assert_eq!(host().await.unwrap_err().to_string(), "no host");
        });
    }
}

mod not_send {
    recipe!("shown/not_send.rs");

    use crate::common::{no_hang, paused};
    use tokio::task::{LocalSet, yield_now};

    async fn not_send() -> u8 {
        let local = std::rc::Rc::new(1);
        yield_now().await;
        *local
    }

    #[test]
    fn a_cell_takes_the_future_and_a_lazy_its_task() {
        no_hang(|| {
            LocalSet::new().block_on(&paused(), async {
                let cell = once_async::OnceAsync::new();
                assert_eq!(cell.get_or_init(not_send()).await, &1);
                assert_eq!(LEVEL.force().await, &1);
            });
        });
    }
}

mod tower {
    recipe!("shown/tower.rs");

    use crate::support::*;

    fn route(service: &(impl Clone + Send + Sync + Into<Greeter>)) -> Greeter {
        service.clone().into()
    }

    #[test]
    fn the_service_is_woken_when_it_is_ready() {
        run(async {
            let greeting = Arc::new(TryLazyAsync::boxed(|| async {
                tokio::time::sleep(secs(1)).await;
                Ok("hello".to_owned())
            }));
            let waiting = None;
            let mut service = route(&Greeter { greeting, waiting });
            // In a task of its own, which nothing else wakes.
            let request = tokio::spawn(async move {
                std::future::poll_fn(|cx| service.poll_ready(cx)).await?;
                service.call("Ada").await
            });
            assert_eq!(request.await.unwrap().unwrap(), "hello, Ada");
        });
    }
}

/// "When to call `abort_attempt`", which shows no code.
mod abort_attempt {
    use crate::support::*;
    use once_async::LazyAsync;
    use tokio::sync::Semaphore;
    use tokio::time::{sleep, timeout};

    static PERMITS: Semaphore = Semaphore::const_new(1);
    static REPORT: LazyAsync<()> = LazyAsync::new(|| {
        Box::pin(async {
            let _permit = PERMITS.acquire().await;
            sleep(secs(60)).await;
        })
    });

    #[test]
    fn aborting_frees_a_permit_unless_a_caller_is_waiting() {
        run(async {
            timeout(secs(1), REPORT.force()).await.unwrap_err();
            assert_eq!(PERMITS.available_permits(), 0);
            REPORT.abort_attempt();
            assert_eq!(PERMITS.available_permits(), 1);

            let waiter = tokio::spawn(REPORT.force());
            sleep(secs(1)).await;
            REPORT.abort_attempt();
            sleep(secs(1)).await;
            assert_eq!(PERMITS.available_permits(), 0);
            waiter.await.unwrap();
        });
    }
}

mod shut_down_cell {
    recipe!("shown/shut_down_cell.rs");

    use crate::common::Counter;
    use crate::support::*;

    #[derive(Default)]
    struct Pool {
        closes: Counter,
    }

    impl Pool {
        async fn open() -> io::Result<Self> {
            tokio::time::sleep(secs(2)).await;
            Ok(Self::default())
        }

        async fn close(&self) {
            self.closes.bump();
        }
    }

    #[test]
    fn a_pool_that_is_opening_is_closed() {
        run(async {
            let database = Database::default();
            let (opener, waiter, ()) =
                futures::join!(database.pool(), database.pool(), database.shut_down());
            for pool in [opener, waiter] {
                assert_eq!(pool.unwrap().unwrap().closes.get(), 1);
            }
        });
    }

    #[test]
    fn no_pool_is_opened_afterwards() {
        run(async {
            let database = Database::default();
            database.shut_down().await;
            assert!(database.pool().await.unwrap().is_none());
        });
    }
}

mod lazy_context {
    recipe!("shown/lazy_context.rs");

    use crate::support::*;
    use tokio::time::{sleep, timeout};

    async fn read_schema() -> String {
        sleep(secs(2)).await;
        format!("read as {}", USER.get())
    }

    #[test]
    fn a_caller_without_the_task_local_finishes_the_attempt() {
        run(async {
            let first = timeout(secs(1), USER.scope("Ada", SCHEMA.force()));
            first.await.unwrap_err();
            assert_eq!(SCHEMA.force().await, "read as system");
        });
    }
}

mod shared_runtime {
    recipe!("shown/shared_runtime.rs");

    /// As `#[tokio::test]` does, it drops its runtime when it ends.
    #[tokio::main(flavor = "current_thread")]
    async fn connect() -> std::io::Result<()> {
        let server = SERVER.force().await;
        let connect = tokio::net::TcpStream::connect(server.local_addr()?);
        tokio::try_join!(server.accept(), connect).map(drop)
    }

    #[test]
    #[cfg_attr(miri, ignore = "opens sockets")]
    fn the_static_works_in_a_second_runtime() {
        crate::common::no_hang(|| connect().and_then(|()| connect())).unwrap();
    }
}

/// "A blocking waiter under a paused clock", which shows no code.
mod paused_clock {
    use crate::support::*;
    use tokio::{task, time};

    static READY: once_async::OnceAsync<()> = once_async::OnceAsync::new();

    #[test]
    fn advancing_the_clock_ends_the_wait() {
        run(async {
            let mut init = std::pin::pin!(READY.get_or_init(time::sleep(secs(60))));
            assert!(futures::poll!(&mut init).is_pending());
            let waiter = task::spawn_blocking(|| READY.wait_blocking());

            time::advance(secs(60)).await;
            init.await;
            waiter.await.unwrap();
        });
    }
}

mod from_sync_code {
    recipe!("shown/from_sync_code.rs");

    use crate::common::{multi_thread, no_hang};

    async fn load() -> u16 {
        tokio::time::sleep(crate::support::millis(1)).await;
        8080
    }

    #[test]
    fn a_thread_that_comes_first_runs_an_initializer_that_uses_tokio() {
        no_hang(|| {
            let runtime = multi_thread(1);
            assert_eq!(from_lazy(&runtime, &LazyAsync::boxed(load)), 8080);
            assert_eq!(from_cell(&runtime, &OnceAsync::new()), 8080);
        });
    }
}

mod race_to_insert {
    recipe!("shown/race_to_insert.rs");

    #[test]
    fn the_first_table_is_kept() {
        let cell = OnceAsync::new();
        assert_eq!(squares(&cell)[9], 81);
        assert!(std::ptr::eq(squares(&cell), squares(&cell)));
    }
}

#[clippy::msrv = "1.89"]
mod across_processes {
    use std::{env, fs, process};

    use crate::common::Counter;

    static MIGRATIONS: Counter = Counter::new();

    /// Each has a cell of its own, as a process does.
    macro_rules! process {
        ($name:ident) => {
            mod $name {
                recipe!("shown/across_processes.rs");

                fn migrate() -> io::Result<()> {
                    super::MIGRATIONS.bump();
                    Ok(())
                }

                pub fn start(marker: &Path) {
                    migrate_once(marker).unwrap();
                }
            }
        };
    }
    process!(first);
    process!(second);

    #[test]
    #[cfg_attr(miri, ignore = "opens a file")]
    fn the_second_process_finds_the_work_done() {
        let marker = env::temp_dir().join(format!("migrated-{}", process::id()));
        first::start(&marker);
        second::start(&marker);
        fs::remove_file(marker).unwrap();
        assert_eq!(MIGRATIONS.get(), 1);
    }
}
