//! Wakers that have left the chain under the lock, and will run after it.

use core::task::Waker;

use super::chain::Taken;

pub(super) struct Batch<const N: usize> {
    wakers: [Option<Waker>; N],
    next: usize,
    len: usize,
}

impl<const N: usize> Batch<N> {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            wakers: [const { None }; N],
            next: 0,
            len: 0,
        }
    }

    /// Takes up to `N` nodes. The batch must be empty, so that no waker is dropped under the lock.
    #[inline]
    pub(super) fn fill(&mut self, mut notify: impl FnMut() -> Option<Taken>) {
        let mut len = 0;
        for _ in 0..N {
            let Some(Taken(waker)) = notify() else {
                break;
            };
            if waker.is_some() {
                self.wakers[len] = waker;
                len += 1;
            }
        }
        self.next = 0;
        self.len = len;
    }

    pub(super) fn take_second(&mut self) -> Option<Waker> {
        if self.len - self.next < 2 {
            return None;
        }
        self.wakers.swap(self.next, self.next + 1);
        self.take_first()
    }

    #[inline]
    pub(super) fn take_first(&mut self) -> Option<Waker> {
        if self.next == self.len {
            return None;
        }
        let waker = self.wakers[self.next].take();
        self.next += 1;
        waker
    }
}
