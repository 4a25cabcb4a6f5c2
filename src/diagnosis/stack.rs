//! The initializers that this thread is running, by value.
//!
//! Coroutines end them in any order, or never, so no entry points to anything. The thread-local has
//! no destructor, and so works inside other thread-locals' destructors.

use core::cell::RefCell;
use core::mem::ManuallyDrop;
use core::task::Waker;

use super::Watched;
use super::table::{Id, id_of};
use crate::sys::{SystemVec, per_thread};

/// Nesting up to this depth allocates nothing.
const INLINE: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// `None` for a barrier, which hides the entries outside it.
    pub(super) cell: Option<Id>,
    /// `None` if the initializer is not a future.
    pub(super) task: Option<Task>,
    pub(super) watched: Watched,
}

impl Entry {
    pub(super) const BARRIER: Self = Self {
        cell: None,
        task: None,
        watched: Watched::No,
    };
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

pub(super) struct Stack {
    len: usize,
    inline: [Entry; INLINE],
    /// Freed whenever it is emptied.
    deeper: ManuallyDrop<SystemVec<Entry>>,
    /// How many of the initializers are lazies' attempts.
    pub(super) lazies: usize,
}

per_thread! {
    static STACK: RefCell<Stack> = RefCell::new(Stack {
        len: 0,
        inline: [Entry::BARRIER; INLINE],
        deeper: ManuallyDrop::new(SystemVec::new()),
        lazies: 0,
    });
}

/// Returns `None` if the stack is in use, as a signal handler may find it.
#[inline]
pub(super) fn with<R>(access: impl FnOnce(&mut Stack) -> R) -> Option<R> {
    let result = STACK.try_with(|stack| Some(access(&mut *stack.try_borrow_mut().ok()?)));
    result.ok().flatten()
}

impl Stack {
    pub(super) fn thread(&self) -> Id {
        id_of(self)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(super) fn push(&mut self, entry: Entry) {
        match self.inline.get_mut(self.len) {
            Some(place) => *place = entry,
            None => self.push_deeper(entry),
        }
        self.len += 1;
    }

    #[cold]
    fn push_deeper(&mut self, entry: Entry) {
        self.deeper.push(entry);
    }

    /// Removes the innermost entry for `cell`.
    #[inline]
    pub(super) fn remove(&mut self, cell: Option<Id>) -> Option<Watched> {
        match self.inline.get(self.len.wrapping_sub(1)) {
            Some(innermost) if innermost.cell == cell => {
                self.len -= 1;
                Some(innermost.watched)
            }
            _ => self.remove_elsewhere(cell),
        }
    }

    #[cold]
    fn remove_elsewhere(&mut self, cell: Option<Id>) -> Option<Watched> {
        let depth = (0..self.len).rfind(|&depth| self.at(depth).cell == cell)?;
        let watched = self.at(depth).watched;
        for inner in depth + 1..self.len {
            *self.at(inner - 1) = *self.at(inner);
        }
        self.len -= 1;
        self.deeper.pop();
        if self.deeper.is_empty() {
            *self.deeper = SystemVec::new();
        }
        Some(watched)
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
        let entries = inline.iter_mut().chain(self.deeper.iter_mut());
        entries.rev().map_while(|entry| Some((entry.cell?, entry)))
    }
}
