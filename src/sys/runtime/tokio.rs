//! What blocking calls and shared attempts need to know about tokio.

mod budget;
mod scheduler;

use core::cell::Cell;
use core::hash::{BuildHasher, BuildHasherDefault};
use std::hash::DefaultHasher;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use tokio::runtime::{self, Handle, RuntimeFlavor};
use tokio::task;

pub(crate) use self::budget::{
    HAS_BUDGET, budget, charge_for_failure, must_yield_before_retry, without_budget,
};
use self::scheduler::is_scheduling;
use crate::sys::CallerKind;

std::thread_local! {
    /// The current-thread runtime that this thread is blocking, while [`Home::enter`] has entered another.
    static STALLED_HOST: Cell<Option<runtime::Id>> = const { Cell::new(None) };
}

/// The runtime that this thread works for.
struct Host {
    id: runtime::Id,
    flavor: RuntimeFlavor,
}

impl Host {
    fn here() -> Option<Self> {
        let current = Handle::try_current().ok()?;
        Some(match STALLED_HOST.get() {
            Some(id) if is_scheduling() => Self {
                id,
                flavor: RuntimeFlavor::CurrentThread,
            },
            _ => Self {
                id: current.id(),
                flavor: current.runtime_flavor(),
            },
        })
    }

    /// Whether the runtime is of this flavour, and this thread is running its tasks.
    fn schedules(&self, flavor: RuntimeFlavor) -> bool {
        self.flavor == flavor && is_scheduling()
    }
}

/// Where an initializer was suspended, as two hashes so that it fits into a node beside a waker.
///
/// A collision is a false `deadlock` panic. Only a blocking call that finds a suspended initializer
/// compares places, and each such call has about one chance in two billion.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// The future given to `block_on` is no task, so its thread stands for it.
    task: u32,
    /// The thread, with its runtime.
    thread: u32,
}

impl Place {
    pub(crate) fn here() -> Option<Self> {
        Host::here().map(|host| Self::on(&host))
    }

    fn on(host: &Host) -> Self {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let thread = hasher.hash_one((host.id, thread::current().id())) as u32;
        let task = task::try_id().map_or(thread, |id| hasher.hash_one(id) as u32);
        Self { task, thread }
    }
}

/// What a blocking call on this thread keeps from being polled.
#[derive(Clone, Copy)]
pub(crate) struct Blockage {
    place: Place,
    stops_other_tasks: bool,
}

impl Blockage {
    pub(crate) fn here() -> Option<Self> {
        Host::here().map(|host| Self {
            place: Place::on(&host),
            stops_other_tasks: host.schedules(RuntimeFlavor::CurrentThread),
        })
    }

    pub(crate) fn stops(self, suspended: Place) -> bool {
        suspended.task == self.place.task
            || (suspended.thread == self.place.thread && self.stops_other_tasks)
    }
}

/// Lets a worker's other tasks go on while one call blocks it.
#[derive(Default)]
pub(crate) struct HandOff {
    /// tokio refuses by panicking, which the panic hook reports. So a call does not ask twice.
    was_refused: bool,
}

impl HandOff {
    /// Runs `block`, first giving this worker's other tasks to another thread.
    ///
    /// In a waker that tokio's timer or I/O driver runs, `block_in_place` loses the worker. tokio gives
    /// no way to tell that from a task, so the docs rule out blocking calls in wakers.
    pub(crate) fn run<R>(&mut self, block: impl FnOnce() -> R) -> R {
        if self.was_refused || !is_worker() {
            return block();
        }
        let mut not_run = Some(block);
        let run = || not_run.take().expect("it runs only once")();
        let panic = match catch_unwind(AssertUnwindSafe(|| task::block_in_place(run))) {
            Ok(result) => return result,
            Err(panic) => panic,
        };
        let Some(block) = not_run else {
            resume_unwind(panic);
        };
        // A task of a current-thread runtime has entered a multi-thread handle, which tokio's public
        // API gives no way to tell beforehand.
        self.was_refused = true;
        block()
    }
}

fn is_worker() -> bool {
    // A worker always has a task's id. Without one, a multi-thread handle was merely entered.
    task::try_id().is_some()
        && Host::here().is_some_and(|host| host.schedules(RuntimeFlavor::MultiThread))
}

/// Whether wakes made here may be held back until this thread returns to its scheduler, as those of
/// `yield_now` are. Inside a hand-off that has worked, they are not.
pub(crate) fn holds_wakes_back() -> bool {
    is_scheduling()
}

/// A runtime for the callers of a shared attempt that have none to offer: the first multi-thread one
/// that polled it, or else the first of any kind.
#[derive(Default)]
pub(crate) struct Home(Option<Handle>);

// SAFETY: `Handle` is `Send`. Saying so keeps the compiler from looking through all of tokio's runtime,
// which would count towards the recursion limit of users' nested calls.
unsafe impl Send for Home {}
const _: fn(Handle) -> Box<dyn Send> = |handle| Box::new(handle);

impl Home {
    /// Stays in the caller's own runtime if that will keep running, and otherwise enters this one.
    #[inline(never)]
    pub(crate) fn enter(&mut self, by: CallerKind) -> Option<Entered<'_>> {
        let current = match Handle::try_current() {
            Ok(current) => current,
            // `Handle::enter` would panic.
            Err(error) if error.is_thread_local_destroyed() => return None,
            Err(_) => return Some(Entered::new(self.0.as_ref()?, STALLED_HOST.get())),
        };
        if keeps_running(&current) {
            if !self.0.as_ref().is_some_and(keeps_running) {
                self.0 = Some(current);
            }
            return None;
        }

        let home = self.0.get_or_insert(current);
        // The thread may be blocked for this attempt, or for one that awaits it.
        let is_blocking = by == CallerKind::Thread || STALLED_HOST.get().is_some();
        let host = Host::here()?;
        if is_blocking && host.schedules(RuntimeFlavor::CurrentThread) {
            Some(Entered::new(home, Some(host.id)))
        } else {
            None
        }
    }

    /// Prepares for the attempt after a lost one. The old runtime, which may be gone by now, is kept
    /// only for a caller that may need to borrow it.
    pub(crate) fn restart(&mut self, by: CallerKind) {
        if by == CallerKind::Task && Handle::try_current().is_ok() {
            self.0 = None;
        }
    }
}

fn keeps_running(runtime: &Handle) -> bool {
    runtime.runtime_flavor() == RuntimeFlavor::MultiThread
}

pub(crate) struct Entered<'a> {
    _context: runtime::EnterGuard<'a>,
    stalled_before: Option<runtime::Id>,
}

impl<'a> Entered<'a> {
    fn new(home: &'a Handle, stalled: Option<runtime::Id>) -> Self {
        Self {
            _context: home.enter(),
            stalled_before: STALLED_HOST.replace(stalled),
        }
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        STALLED_HOST.set(self.stalled_before);
    }
}
