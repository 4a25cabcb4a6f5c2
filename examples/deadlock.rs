//! Provokes each kind of deadlock, and prints the message that it gets instead of a hang.
//!
//! ```sh
//! cargo run --example deadlock --features tokio
//! ```

use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::thread;

use once_async::OnceAsync;

struct Config;
struct Pool;

fn recursion() {
    let config = OnceAsync::<Config>::new();
    let load = async {
        config.wait().await;
        Config
    };
    futures::executor::block_on(config.get_or_init(load));
}

fn cycle() {
    let (config, pool, both_started) = (OnceAsync::new(), OnceAsync::new(), Barrier::new(2));
    let load_config = || {
        both_started.wait();
        pool.get_or_init_blocking(|| Pool);
        Config
    };
    let open_pool = || {
        both_started.wait();
        config.get_or_init_blocking(|| Config);
        Pool
    };
    // Whichever thread closes the cycle panics, and the other goes on.
    thread::scope(|scope| {
        let other = scope.spawn(|| config.get_or_init_blocking(load_config));
        pool.get_or_init_blocking(open_pool);
        other
            .join()
            .unwrap_or_else(|panic| panic::resume_unwind(panic));
    });
}

#[tokio::main(flavor = "current_thread")]
async fn blocked_runtime() {
    static POOL: OnceAsync<Pool> = OnceAsync::new();
    tokio::spawn(POOL.get_or_init(async {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        Pool
    }));
    tokio::task::yield_now().await;
    POOL.wait_blocking();
}

fn show(provoke: fn()) {
    let panic = catch_unwind(AssertUnwindSafe(provoke)).expect_err("no deadlock was reported");
    println!(
        "{}\n",
        panic.downcast::<String>().expect("messages are strings")
    );
}

fn main() {
    panic::set_hook(Box::new(|_| {}));
    show(recursion);
    show(cycle);
    if cfg!(feature = "tokio") {
        show(blocked_runtime);
    } else {
        println!("Run with `--features tokio` to see the third kind.");
    }
}
