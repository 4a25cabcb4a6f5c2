//! What blocking calls and lazy attempts need to know about tokio.

use core::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::{self, ThreadId};

use tokio::runtime::{self, Handle, RuntimeFlavor};
use tokio::task;

std::thread_local! {
    static VISIT: RefCell<Option<Visit>> = const { RefCell::new(None) };
}

/// [`Home::enter`] has made another runtime current than the one that runs this thread.
struct Visit {
    entered: runtime::Id,
    host: Option<Handle>,
}

/// The runtime that this thread works for.
fn host() -> Option<Handle> {
    let current = Handle::try_current().ok()?;
    let behind_visit = VISIT.try_with(|visit| match &*visit.borrow() {
        Some(visit) if visit.entered == current.id() => Some(visit.host.clone()),
        _ => None,
    });
    behind_visit.ok().flatten().unwrap_or(Some(current))
}

/// The runtime of this flavour whose tasks this thread is running.
fn scheduler(flavor: RuntimeFlavor) -> Option<Handle> {
    runtime::worker_index()?;
    host().filter(|host| host.runtime_flavor() == flavor)
}

/// Where an initializer was suspended, or where a blocking call is made.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    runtime: runtime::Id,
    thread: ThreadId,
    /// `None` in the future given to `block_on`.
    task: Option<task::Id>,
}

impl Place {
    pub(crate) fn here() -> Option<Self> {
        Some(Self {
            runtime: host()?.id(),
            thread: thread::current().id(),
            task: task::try_id(),
        })
    }

    /// Whether blocking at `self`, the current place, stops `suspended` from being polled again.
    pub(crate) fn blocks(self, suspended: Self) -> bool {
        let same_thread = self.runtime == suspended.runtime && self.thread == suspended.thread;
        let same_task = self.task == suspended.task && (self.task.is_some() || same_thread);
        same_task || (same_thread && scheduler(RuntimeFlavor::CurrentThread).is_some())
    }
}

/// Runs `block`, first giving this worker's other tasks to another thread.
pub(crate) fn hand_off<R>(block: impl FnOnce() -> R) -> R {
    let Some(host) = scheduler(RuntimeFlavor::MultiThread) else {
        return block();
    };
    // The replacement thread comes from whichever runtime is current.
    let _context = host.enter();

    let mut block = Some(block);
    let mut run = || block.take().map(|block| block());
    match catch_unwind(AssertUnwindSafe(|| task::block_in_place(&mut run))) {
        Ok(result) => result.expect("`block_in_place` runs its closure"),
        // If `block` has not run, tokio refused: the user entered a multi-thread handle on a
        // current-thread runtime, which its public API gives no way to tell beforehand.
        Err(panic) => run().unwrap_or_else(|| resume_unwind(panic)),
    }
}

/// Whether wakes made here may be held back until this thread returns to its scheduler, as those of
/// `yield_now` are. A hand-off delivers them, but a current-thread runtime has none.
pub(crate) fn holds_wakes_back() -> bool {
    scheduler(RuntimeFlavor::CurrentThread).is_some()
}

/// A blocked thread never returns to the scheduler, so its task's budget would never be refilled.
pub(crate) fn without_budget<F: Future>(future: F) -> impl Future<Output = F::Output> {
    task::coop::unconstrained(future)
}

/// The first runtime that a lazy attempt was polled in.
#[derive(Default)]
pub(crate) struct Home(Option<Handle>);

impl Home {
    /// Runs `run` in that runtime's context.
    pub(crate) fn enter<R>(&mut self, run: impl FnOnce() -> R) -> R {
        struct Restore(Option<Visit>);

        impl Drop for Restore {
            fn drop(&mut self) {
                let _ = VISIT.try_with(|visit| visit.replace(self.0.take()));
            }
        }

        let (home, current) = match (&self.0, Handle::try_current()) {
            // `Handle::enter` would panic.
            (_, Err(error)) if error.is_thread_local_destroyed() => return run(),
            (Some(home), current) => (home, current),
            (None, current) => {
                self.0 = current.ok();
                return run();
            }
        };
        if current.is_ok_and(|current| current.id() == home.id()) {
            return run();
        }
        let visit = Some(Visit {
            entered: home.id(),
            host: host(),
        });
        let _restore = Restore(VISIT.try_with(|slot| slot.replace(visit)).ok().flatten());
        let _context = home.enter();
        run()
    }
}
