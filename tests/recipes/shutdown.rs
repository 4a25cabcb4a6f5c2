//! "Shut a map down".

use std::io;
use std::sync::{Arc, Mutex};

use crate::common::Counter;
use crate::support::secs;

#[derive(Debug, Default)]
struct Socket {
    expirations: Counter,
    closes: Counter,
}

/// Every socket that has been opened, in order.
struct Sockets(Mutex<Vec<Arc<Socket>>>);

impl Sockets {
    /// Takes two seconds.
    async fn open(&self) -> io::Result<Arc<Socket>> {
        tokio::time::sleep(secs(2)).await;
        let socket = Arc::default();
        self.0.lock().unwrap().push(Arc::clone(&socket));
        Ok(socket)
    }

    fn closes(&self) -> Vec<usize> {
        let sockets = self.0.lock().unwrap();
        sockets.iter().map(|socket| socket.closes.get()).collect()
    }
}

macro_rules! with_connections {
    () => {
        recipe!("shown/shut_down_map.rs");

        use super::{Counter, Socket, Sockets};
        use crate::support::*;
        use tokio::time::sleep;

        static SOCKETS: Sockets = Sockets(std::sync::Mutex::new(Vec::new()));
        static OPENS: Counter = Counter::new();

        #[derive(Clone, Debug)]
        struct Connection(Arc<Socket>);

        impl Connection {
            async fn open(_tenant: u32) -> io::Result<Self> {
                if FAILING_OPENS.contains(&OPENS.bump()) {
                    sleep(secs(2)).await;
                    return Err(io::Error::other("refused"));
                }
                SOCKETS.open().await.map(Self)
            }

            fn is_stale(&self) -> bool {
                self.0.expirations.get() > 0
            }

            async fn close(self) {
                self.0.closes.bump();
            }
        }
    };
}

mod still_opening {
    with_connections!();
    const FAILING_OPENS: &[usize] = &[];

    #[test]
    fn a_connection_that_is_opening_is_closed_and_no_later_one_is_opened() {
        run(async {
            connection(1).await.unwrap();
            timeout(secs(1), connection(2)).await.unwrap_err();
            shut_down().await;
            assert_eq!(SOCKETS.closes(), [1, 1]);
            assert_eq!(connection(1).await.unwrap_err().to_string(), "shut down");
        });
    }
}

mod not_yet_polled {
    with_connections!();
    const FAILING_OPENS: &[usize] = &[];

    #[test]
    fn a_call_that_was_spawned_before_the_drain_opens_nothing_after_it() {
        run(async {
            let (late, ()) = tokio::join!(biased; connection(1), shut_down());
            assert_eq!(SOCKETS.closes(), []);
            assert_eq!(late.unwrap_err().to_string(), "shut down");
        });
    }
}

mod removed {
    with_connections!();
    const FAILING_OPENS: &[usize] = &[];

    #[test]
    fn the_waiter_of_a_removed_load_opens_nothing_after_the_drain() {
        run(async {
            // The waiter cannot return an error of this type, so it starts again.
            let failing = async {
                sleep(secs(1)).await;
                Err(())
            };
            let starter = tokio::spawn(CONNECTIONS.get_or_try_init(&1, failing));
            sleep(millis(100)).await;
            let waiter = tokio::spawn(connection(1));
            sleep(millis(100)).await;
            CONNECTIONS.remove(&1);
            shut_down().await;

            starter.await.unwrap().unwrap_err();
            let late = waiter.await.unwrap();
            assert_eq!((SOCKETS.closes(), CONNECTIONS.len()), (vec![], 0));
            assert_eq!(late.unwrap_err().to_string(), "shut down");
        });
    }
}

mod replaced {
    with_connections!();
    const FAILING_OPENS: &[usize] = &[2];

    #[test]
    fn a_connection_is_closed_once_and_after_its_successor_is_stored() {
        run(async {
            let stored_closes = || CONNECTIONS.get(&1).unwrap().0.closes.get();
            connection(1).await.unwrap().0.expirations.bump();
            connection(1).await.unwrap_err();
            assert_eq!(stored_closes(), 0, "closed by a refresh that failed");

            // The caller that starts the next refresh gives up, and ten others wait for it.
            timeout(secs(1), connection(1)).await.unwrap_err();
            assert_eq!(stored_closes(), 0, "closed during its refresh");
            for new in futures::future::join_all((0..10).map(|_| connection(1))).await {
                assert!(!new.unwrap().is_stale());
            }
            sleep(secs(1)).await;
            assert_eq!(SOCKETS.closes(), [1, 0]);

            CONNECTIONS.get(&1).unwrap().0.expirations.bump();
            timeout(secs(1), connection(1)).await.unwrap_err();
            shut_down().await;
            sleep(secs(1)).await;
            assert_eq!(SOCKETS.closes(), [1, 1, 1]);
        });
    }
}
