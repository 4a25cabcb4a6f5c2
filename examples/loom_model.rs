//! Checks code that uses `once-async` with loom.
//!
//! ```sh
//! RUSTFLAGS="--cfg loom" cargo run --release --example loom_model --features loom
//! ```

#[cfg(all(loom, feature = "loom"))]
fn main() {
    use std::collections::BTreeSet;
    use std::sync::Mutex;

    use loom::{future::block_on, thread};
    use once_async::OnceAsync;

    // Loom makes its primitives anew for each execution, so `new` is not `const` here.
    loom::lazy_static! {
        static ref LEADER: OnceAsync<&'static str> = OnceAsync::new();
    }
    static WINNERS: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());

    loom::model(|| {
        let other = thread::spawn(|| *LEADER.get_or_init_blocking(|| "thread"));
        let leader = *block_on(LEADER.get_or_init(async { "task" }));
        assert_eq!(other.join().unwrap(), leader);
        WINNERS.lock().unwrap().insert(leader);
    });

    let winners = WINNERS.lock().unwrap();
    assert_eq!(winners.len(), 2);
    println!("every interleaving agreed on a leader, and loom tried each of {winners:?}");
}

#[cfg(not(all(loom, feature = "loom")))]
fn main() {
    eprintln!(r#"run with RUSTFLAGS="--cfg loom" and --features loom"#);
    std::process::exit(2);
}
