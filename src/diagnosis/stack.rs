//! The initializers that this thread is running, by value.
//!
//! Coroutines end them in any order, or never, so no entry points to anything. The thread-local has
//! no destructor, and so works inside other thread-locals' destructors.

use core::cell::{Cell, RefCell};
use core::mem::ManuallyDrop;
use core::task::Waker;

use super::table::{Id, id_of};
use super::waits::Waits;
use crate::sys::{SystemVec, per_thread};

/// In place of a cell, marks an entry that hides those outside it.
pub(super) const BARRIER: Id = Id::MAX;

/// The addresses of a waker's data and vtable.
type WakerId = (usize, Id);

#[inline]
fn id_of_waker(waker: &Waker) -> WakerId {
    (waker.data().addr(), id_of(waker.vtable()))
}

pub(super) struct Entry {
    pub(super) cell: Id,
    /// `None` unless the initializer is a future that is being polled.
    waker: Option<WakerId>,
    /// Whether the graph must hear how this step ends.
    pub(super) is_watched: bool,
    /// Whether a call has blocked inside it, which gave the entry outside it an edge to it.
    pub(super) has_blocked: bool,
    pub(super) waits: Waits,
}

impl Entry {
    /// Unlike `Waker::will_wake`, this knows a clone whose vtable the compiler has duplicated. Only
    /// data that is too small to be an address, such as an index, needs the vtable to tell it apart.
    pub(super) fn is_polled_with(&self, waker: &Waker) -> bool {
        const LOWEST_ADDRESS: usize = 1 << 16;
        let (data, vtable) = id_of_waker(waker);
        match self.waker {
            Some((own_data, own_vtable)) => {
                own_data == data && (own_vtable == vtable || data >= LOWEST_ADDRESS)
            }
            None => false,
        }
    }
}

/// Most initializers end without anyone having looked at the stack. So the innermost is only noted
/// here, and [`with`] moves it to the stack. One that runs inside no other then allocates nothing.
struct PerThread {
    noted_cell: Cell<Option<Id>>,
    noted_waker: Cell<Option<WakerId>>,
    stack: RefCell<Stack>,
}

per_thread! {
    static THREAD: PerThread = PerThread {
        noted_cell: Cell::new(None),
        noted_waker: Cell::new(None),
        stack: RefCell::new(Stack {
            entries: ManuallyDrop::new(SystemVec::new()),
            thread: None,
        }),
    };
}

#[inline]
pub(super) fn push(cell: Id, waker: Option<&Waker>) {
    #[cold]
    fn make_room() {
        with(|_| ());
    }
    let _ = THREAD.try_with(|thread| {
        if thread.noted_cell.get().is_some() {
            make_room();
        }
        thread.noted_cell.set(Some(cell));
        thread.noted_waker.set(waker.map(id_of_waker));
    });
}

/// Removes the innermost entry for `cell`, if that has only been noted. If not, use [`with`].
#[inline]
pub(super) fn try_pop(cell: Id) -> bool {
    let popped = THREAD.try_with(|thread| {
        let is_noted = thread.noted_cell.get() == Some(cell);
        if is_noted {
            thread.noted_cell.set(None);
        }
        is_noted
    });
    popped.unwrap_or(false)
}

#[inline]
pub(super) fn is_empty() -> bool {
    let is_empty = |thread: &PerThread| thread.noted_cell.get().is_none() && !thread.has_entries();
    THREAD.try_with(is_empty).unwrap_or(true)
}

/// Whether any initializer is on the stack, and not only noted.
#[inline]
pub(super) fn has_entries() -> bool {
    THREAD.try_with(PerThread::has_entries).unwrap_or(false)
}

impl PerThread {
    #[inline]
    fn has_entries(&self) -> bool {
        match self.stack.try_borrow() {
            Ok(stack) => !stack.entries.is_empty(),
            Err(_) => false,
        }
    }
}

/// Returns `None` if the stack is already borrowed, as a signal handler may find it.
pub(super) fn with<R>(access: impl FnOnce(&mut Stack) -> R) -> Option<R> {
    let result = THREAD.try_with(|thread| {
        let mut stack = thread.stack.try_borrow_mut().ok()?;
        if let Some(cell) = thread.noted_cell.take() {
            stack.entries.push(Entry {
                cell,
                waker: thread.noted_waker.get(),
                is_watched: false,
                has_blocked: false,
                waits: Waits::default(),
            });
        }
        Some(access(&mut stack))
    });
    result.ok().flatten()
}

pub(super) struct Stack {
    /// Freed whenever it is emptied.
    entries: ManuallyDrop<SystemVec<Entry>>,
    /// Names this thread in the graph, once a future has waited inside an initializer here.
    pub(super) thread: Option<Id>,
}

impl Stack {
    /// Removes the innermost entry for `cell`, and returns it with the initializer outside it.
    pub(super) fn remove(&mut self, cell: Id) -> Option<(Entry, Option<Id>)> {
        let depth = self.entries.iter().rposition(|entry| entry.cell == cell)?;
        let (outside, inside) = self.entries.split_at_mut(depth);
        let outer = match outside.last() {
            Some(entry) if entry.cell != BARRIER => Some(entry.cell),
            _ => None,
        };
        // A coroutine's entry may have others inside it, which get a new one outside them.
        for entry in &mut inside[1..] {
            entry.has_blocked = false;
        }
        inside.rotate_left(1);
        let removed = self.entries.pop()?;
        if self.entries.is_empty() {
            *self.entries = SystemVec::new();
        }
        Some((removed, outer))
    }

    /// The initializers that a wait made here can belong to, innermost first.
    pub(super) fn visible(&mut self) -> impl Iterator<Item = &mut Entry> {
        let entries = self.entries.iter_mut().rev();
        entries.take_while(|entry| entry.cell != BARRIER)
    }
}
