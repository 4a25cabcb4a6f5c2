#![cfg(test)]

#[cfg(not(all(loom, feature = "loom")))]
#[test]
fn cells_are_const_and_work_outside_a_model() {
    use once_async::{LazyAsync, Once, OnceAsync};

    static CELL: OnceAsync<u8> = OnceAsync::new();
    static ONCE: Once = Once::new();
    static LAZY: LazyAsync<u8> = LazyAsync::new(|| Box::pin(async { *CELL.wait().await }));
    ONCE.call_once_blocking(|| CELL.set(1).unwrap());
    assert_eq!(LAZY.force_blocking(), &1);
    assert_eq!(size_of::<Once>(), size_of::<usize>());
}

#[cfg(all(loom, feature = "loom"))]
mod models {
    use std::collections::BTreeSet;
    // Loom's own `Arc` aborts the process when a model fails, as two of these must.
    use std::sync::{Arc, Mutex};

    use loom::cell::UnsafeCell;
    use loom::future::block_on;
    use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use loom::thread;
    use once_async::{Once, OnceAsync, OnceMap, SingleFlight};

    #[test]
    fn either_caller_of_a_static_can_win() {
        loom::lazy_static!(
            static ref CELL: OnceAsync<u8> = OnceAsync::new();
        );
        static WINNERS: Mutex<BTreeSet<u8>> = Mutex::new(BTreeSet::new());
        loom::model(|| {
            let other = thread::spawn(|| *block_on(CELL.get_or_init(async { 1 })));
            let value = *CELL.get_or_init_blocking(|| 2);
            assert_eq!(other.join().unwrap(), value);
            WINNERS.lock().unwrap().insert(value);
        });
        assert_eq!(*WINNERS.lock().unwrap(), [1, 2].into());
    }

    #[test]
    fn a_map_loads_once_and_a_flight_at_most_twice() {
        static RESULTS: Mutex<BTreeSet<(u8, u8)>> = Mutex::new(BTreeSet::new());
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(2);
        model.check(|| {
            let shared = Arc::new((OnceMap::new(), SingleFlight::new()));
            let theirs = Arc::clone(&shared);
            let other = thread::spawn(move || {
                let loaded = block_on(theirs.0.get_or_init("key", async { 1 }));
                (loaded, block_on(theirs.1.run("key", async { 1 })))
            });
            let loaded = shared.0.get_or_init_blocking("key", || 2);
            let run = shared.1.run_blocking("key", || 2);
            let (other_loaded, other_run) = other.join().unwrap();
            assert_eq!(loaded, other_loaded);
            RESULTS.lock().unwrap().insert((other_run, run));
        });
        assert_eq!(*RESULTS.lock().unwrap(), [(1, 1), (1, 2), (2, 2)].into());
    }

    /// Two callers write to plain data, inside `call_once` or after it.
    fn write(inside: bool) {
        loom::model(move || {
            let shared = Arc::new((Once::new(), UnsafeCell::new(0)));
            let write = move |data: &UnsafeCell<u8>, now| {
                if now {
                    // SAFETY: loom checks the access.
                    data.with_mut(|data| unsafe { *data += 1 });
                }
            };
            let theirs = Arc::clone(&shared);
            let other = thread::spawn(move || {
                theirs.0.call_once_blocking(|| write(&theirs.1, inside));
                write(&theirs.1, !inside);
            });
            block_on(shared.0.call_once(async { write(&shared.1, inside) }));
            write(&shared.1, !inside);
            other.join().unwrap();
        });
    }

    #[test]
    fn writes_inside_an_initializer_do_not_race() {
        write(true);
    }

    #[test]
    #[should_panic = "Causality violation"]
    fn writes_after_it_do() {
        write(false);
    }

    #[test]
    #[should_panic = "stale"]
    fn a_relaxed_flag_does_not_publish_the_cell() {
        loom::model(|| {
            let shared = Arc::new((OnceAsync::new(), AtomicBool::new(false)));
            let theirs = shared.clone();
            let other = thread::spawn(move || {
                theirs.0.set(1).unwrap();
                theirs.1.store(true, Relaxed);
            });
            assert!(
                !shared.1.load(Relaxed) || shared.0.is_initialized(),
                "stale"
            );
            other.join().unwrap();
        });
    }
}
