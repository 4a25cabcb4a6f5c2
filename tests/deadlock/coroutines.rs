//! Initializers that are suspended on stacks of their own, and end in any order.

use std::thread;

use corosensei::{Coroutine, CoroutineResult};
use once_async::OnceAsync;

use crate::alarm;
use crate::common::{no_hang, spawn_parked};

/// Returns a coroutine that is suspended inside `cell`'s initializer.
fn suspended_in(cell: &'static OnceAsync<u8>) -> Coroutine<u8, (), u8> {
    let mut coroutine =
        Coroutine::new(move |yielder, _| *cell.get_or_init_blocking(|| yielder.suspend(())));
    assert_eq!(coroutine.resume(0), CoroutineResult::Yield(()));
    coroutine
}

#[test]
fn they_may_finish_in_the_order_in_which_they_began() {
    static CELLS: [OnceAsync<u8>; 12] = [const { OnceAsync::new() }; 12];
    let unrelated = OnceAsync::new();
    no_hang(move || {
        thread::scope(|scope| {
            spawn_parked(scope, || {
                let coroutines: Vec<_> = CELLS.iter().map(suspended_in).collect();
                for mut coroutine in coroutines {
                    assert_eq!(coroutine.resume(1), CoroutineResult::Return(1));
                }
                assert_eq!(unrelated.wait_blocking(), &2);
            });
            unrelated.set(2).unwrap();
        });
    });
}

#[test]
fn blocking_their_thread_for_one_of_them_is_still_reported() {
    static CELLS: [OnceAsync<u8>; 2] = [const { OnceAsync::new() }; 2];
    no_hang(|| {
        let [mut first, _second] = CELLS.each_ref().map(suspended_in);
        first.resume(1);
        alarm("recursive", || CELLS[1].wait_blocking());
    });
}
