//! A thread makes way for an older caller by the clock, however busy the machine is.

use std::future::pending;

use once_async::OnceAsync;

use crate::common::{no_hang, prompt_beside_busy_threads, slow_waiter_with_an_offer};

#[test]
#[cfg_attr(miri, ignore = "measures real time")]
fn a_thread_makes_way_briefly_on_a_busy_machine() {
    no_hang(|| {
        let cell = OnceAsync::new();
        let mut slow = slow_waiter_with_an_offer(|| cell.get_or_init(pending()));
        let value = prompt_beside_busy_threads(|| cell.get_or_init_blocking(|| 1));
        assert_eq!((value, slow.ready()), (&1, &1));
    });
}
