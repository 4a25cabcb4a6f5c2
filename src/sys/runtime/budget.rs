//! tokio's cooperative budget.

use core::cell::Cell;
use core::pin::pin;
use core::task::{Context, Poll, Waker};

use tokio::task::coop;

use crate::sys::Budget;

pub(crate) const HAS_BUDGET: bool = true;

std::thread_local! {
    /// Whether the latest failure on this thread left its task with no budget.
    static OWES_YIELD: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn budget() -> Budget {
    if coop::has_budget_remaining() {
        Budget::Left
    } else {
        Budget::Spent
    }
}

/// A blocked thread never returns to the scheduler, so its task's budget would never be refilled.
pub(crate) fn without_budget<R>(poll: impl FnOnce() -> R) -> R {
    let future = pin!(coop::unconstrained(async { poll() }));
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the block awaits nothing"),
    }
}

/// Takes a unit of the task's budget for a call that returns an error. A loop that retries an
/// initializer which never waits would otherwise keep its thread for ever.
#[cold]
pub(crate) fn charge_for_failure() {
    if coop::has_budget_remaining() {
        if let Poll::Ready(unit) = coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            unit.made_progress();
        }
    }
    OWES_YIELD.set(!coop::has_budget_remaining());
}

/// Whether a call that may fail should first wake itself and be pending. That is so only once for each
/// failure, since another executor inside the task would never refill the budget.
#[inline]
pub(crate) fn must_yield_before_retry() -> bool {
    OWES_YIELD.replace(false) && !coop::has_budget_remaining()
}
