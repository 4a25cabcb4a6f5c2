//! The initializers that this thread is running, by value.
//!
//! Coroutines end them in any order, or never, so no entry points to anything. The thread-local has
//! no destructor, and so works inside other thread-locals' destructors.

use core::cell::{Cell, RefCell};
use core::mem::ManuallyDrop;
use core::task::Waker;

use super::Watched;
use super::table::{Id, id_of};
use crate::sys::{SystemVec, per_thread};

/// Nesting up to this depth allocates nothing.
const INLINE: usize = 8;

/// In place of a cell, marks an entry that hides those outside it.
pub(super) const BARRIER: Id = Id::MAX;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    cell: Id,
    /// `None` if the initializer is not a future.
    pub(super) task: Option<Task>,
    pub(super) watched: Watched,
}

impl Entry {
    const fn new(cell: Id, task: Option<Task>) -> Self {
        let watched = Watched::No;
        Self {
            cell,
            task,
            watched,
        }
    }
}

/// What a waker wakes.
#[derive(Clone, Copy)]
pub(super) struct Task {
    data: usize,
    vtable: Id,
}

impl Task {
    #[inline]
    pub(super) fn of(waker: &Waker) -> Self {
        Self {
            data: waker.data().addr(),
            vtable: id_of(waker.vtable()),
        }
    }

    /// Unlike `Waker::will_wake`, this knows a clone whose vtable the compiler has duplicated. Only
    /// data that is too small to be an address, such as an index, needs the vtable to tell it apart.
    pub(super) fn is(self, other: Self) -> bool {
        const LOWEST_ADDRESS: usize = 1 << 16;
        self.data == other.data && (self.vtable == other.vtable || self.data >= LOWEST_ADDRESS)
    }
}

/// Most initializers end without anyone having looked at the stack. So the innermost is only noted
/// here, and [`with`] moves it to the stack.
struct PerThread {
    noted_cell: Cell<Option<Id>>,
    noted_task: Cell<Option<Task>>,
    stack: RefCell<Stack>,
}

per_thread! {
    static THREAD: PerThread = PerThread {
        noted_cell: Cell::new(None),
        noted_task: Cell::new(None),
        stack: RefCell::new(Stack {
            len: 0,
            inline: [Entry::new(BARRIER, None); INLINE],
            deeper: ManuallyDrop::new(SystemVec::new()),
            has_waited: false,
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
        thread.noted_task.set(waker.map(Task::of));
    });
}

/// Removes the innermost entry for `cell`, if that has only been noted. If not, use [`with`].
#[inline]
pub(super) fn try_pop(cell: Id) -> bool {
    let pop = |thread: &PerThread| {
        let is_noted = thread.noted_cell.get() == Some(cell);
        if is_noted {
            thread.noted_cell.set(None);
        }
        is_noted
    };
    THREAD.try_with(pop).unwrap_or(false)
}

#[inline]
pub(super) fn is_empty() -> bool {
    let is_empty = |thread: &PerThread| {
        let is_in_use = thread.stack.try_borrow().is_ok_and(|stack| stack.len > 0);
        thread.noted_cell.get().is_none() && !is_in_use
    };
    THREAD.try_with(is_empty).unwrap_or(true)
}

/// Returns `None` if the stack is already borrowed, as a signal handler may find it.
pub(super) fn with<R>(access: impl FnOnce(&mut Stack) -> R) -> Option<R> {
    let result = THREAD.try_with(|thread| {
        let mut stack = thread.stack.try_borrow_mut().ok()?;
        if let Some(cell) = thread.noted_cell.take() {
            stack.push(Entry::new(cell, thread.noted_task.get()));
        }
        Some(access(&mut stack))
    });
    result.ok().flatten()
}

pub(super) struct Stack {
    len: usize,
    inline: [Entry; INLINE],
    /// Freed whenever it is emptied.
    deeper: ManuallyDrop<SystemVec<Entry>>,
    /// Whether a future's wait has ever entered the graph from this thread.
    pub(super) has_waited: bool,
}

impl Stack {
    pub(super) fn thread(&self) -> Id {
        id_of(self)
    }

    fn push(&mut self, entry: Entry) {
        match self.inline.get_mut(self.len) {
            Some(place) => *place = entry,
            None => self.deeper.push(entry),
        }
        self.len += 1;
    }

    /// Removes the innermost entry for `cell`.
    pub(super) fn remove(&mut self, cell: Id) -> Option<Entry> {
        let depth = (0..self.len).rfind(|&depth| self.at(depth).cell == cell)?;
        let removed = *self.at(depth);
        for inner in depth + 1..self.len {
            *self.at(inner - 1) = *self.at(inner);
        }
        self.len -= 1;
        if self.deeper.pop().is_some() && self.deeper.is_empty() {
            *self.deeper = SystemVec::new();
        }
        Some(removed)
    }

    fn at(&mut self, depth: usize) -> &mut Entry {
        match depth.checked_sub(INLINE) {
            None => &mut self.inline[depth],
            Some(beyond) => &mut self.deeper[beyond],
        }
    }

    /// The initializers that a wait made here can belong to, innermost first.
    pub(super) fn visible(&mut self) -> impl Iterator<Item = (Id, &mut Entry)> {
        let inline = &mut self.inline[..self.len.min(INLINE)];
        let entries = inline.iter_mut().chain(self.deeper.iter_mut()).rev();
        entries.map_while(|entry| (entry.cell != BARRIER).then_some((entry.cell, entry)))
    }
}
