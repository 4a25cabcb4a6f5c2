//! Every cancelled load wakes a blocked thread, also one that is waiting for an error.

use std::future::pending;
use std::sync::mpsc;
use std::thread;

use crate::Map;
use crate::common::{Task, ThreadStatus, no_hang, size, spawn_parked};

#[test]
fn a_cancellation_wakes_a_thread_that_waits_for_an_error() {
    no_hang(|| {
        let map = Map::new();
        let running = Task::pending(map.get_or_init("a", pending()));
        thread::scope(|scope| {
            let call = || map.get_or_try_init_blocking("a", || Ok::<_, ()>(1));
            let blocked = spawn_parked(scope, call);
            drop(running);
            assert_eq!(blocked.join().unwrap(), Ok(1));
        });
    });
}

#[test]
fn so_does_a_second_cancellation_among_idle_futures() {
    no_hang(|| {
        // A round shows nothing if the thread wins the key after the first cancellation.
        for _ in 0..size(10, 1) {
            cancel_two_loads_among_idle_futures();
        }
    });
}

fn cancel_two_loads_among_idle_futures() {
    let map = Map::new();
    let call = || map.get_or_init("a", pending());
    let first = Task::pending(call());
    thread::scope(|scope| {
        // The thread is neither the oldest waiter nor among the newest, whom any failure wakes.
        let mut idle = vec![Task::pending(call())];
        let (send_status, status) = mpsc::channel();
        let map = &map;
        let blocked = spawn_parked(scope, move || {
            send_status.send(ThreadStatus::of_this_thread()).unwrap();
            map.get_or_try_init_blocking("a", || Ok::<_, ()>(1))
        });
        let status = status.recv().unwrap();
        for _ in 0..8 {
            idle.push(Task::pending(call()));
        }

        let mut second = Task::new(call());
        drop(first);
        if second.poll().is_pending() {
            for task in &mut idle {
                _ = task.poll();
            }
            status.wait_until_asleep();
        }
        drop(second);
        assert_eq!(blocked.join().unwrap(), Ok(1));
    });
}
