//! The slow paths of a future. They depend on no type of the user's, and so are compiled once.

use core::task::{Poll, Waker};

use super::{polled_after_completion, shared_poll};
use crate::diagnosis::trace::{Outcome, Report};
use crate::diagnosis::{Frame, Reason, Watch, Watched};
use crate::gate::{Admission, Role, StageRef};
use crate::sys::unwind;

/// A borrowed [`Caller`](super::caller::Caller).
pub(super) struct UntypedCaller<'a> {
    pub(super) stage: StageRef<'a>,
    pub(super) watch: &'a mut Watch,
}

impl UntypedCaller<'_> {
    /// Waits for the claim, or carries on with it, and enters the attempt's frame. Returns `None` if
    /// the gate is done instead, which is all that an observer waits for.
    pub(super) fn poll_turn(
        &mut self,
        role: Role,
        waker: &Waker,
        value_type: &'static str,
    ) -> Poll<Option<Frame>> {
        if self.stage.is_finished() {
            polled_after_completion();
        }
        if self.stage.has_claim() {
            return Poll::Ready(Some(self.resume(waker, value_type)));
        }
        let Poll::Ready(admission) = self.stage.poll(role, shared_poll::last_offer(), waker) else {
            self.record(Reason::Waits, waker, value_type);
            return Poll::Pending;
        };
        self.watch.leave();
        Poll::Ready(match admission {
            Admission::Claimed => Some(Frame::polled(self.stage.gate(), waker)),
            Admission::Done => None,
        })
    }

    /// Enters the frame of an attempt that was suspended.
    pub(super) fn resume(&mut self, waker: &Waker, value_type: &'static str) -> Frame {
        let frame = Frame::polled(self.stage.gate(), waker);
        frame.resume(self.watch.watched());
        self.stage.hide_holder();
        // Before the initializer's own waits are renewed, so that one of those raises any alarm.
        if self.watch.watched() == Watched::Yes {
            self.record(Reason::Runs, waker, value_type);
        }
        frame
    }

    /// Leaves the attempt's frame until the next poll.
    pub(super) fn suspend(&mut self, frame: Frame, waker: &Waker, value_type: &'static str) {
        if frame.suspend() == Watched::Yes && self.watch.watched() == Watched::No {
            self.record(Reason::Runs, waker, value_type);
        }
        if let Some(place) = shared_poll::suspension_place() {
            self.stage.show_holder(place, waker);
        }
    }

    /// For a future that is being dropped. Calls `drop_init` and then finishes, whatever panics. The
    /// first panic continues, unless the thread is already unwinding.
    ///
    /// With a closure, a call site needs no cleanup of its own. That gains over a tenth on the benchmark of bytes
    /// for one with a type of value of its own.
    pub(super) fn cancel(self, drop_init: &mut dyn FnMut(), value_type: &'static str) {
        if self.stage.has_claim() {
            self.cancel_attempt(drop_init, value_type);
        } else {
            let Self { mut stage, watch } = self;
            let drop_and_leave = || unwind::both(drop_init, || watch.leave());
            unwind::both(drop_and_leave, || stage.finish());
        }
    }

    #[cold]
    fn cancel_attempt(self, drop_init: &mut dyn FnMut(), value_type: &'static str) {
        let mut cancelling = Cancelling {
            caller: self,
            frame: None,
            report: Report::default(),
        };
        unwind::both(|| cancelling.enter_attempt(value_type), drop_init);
    }

    /// Leaves the frame, the graph and the gate for good, giving up a claim or passing on a wake.
    pub(super) fn finish(&mut self, frame: Option<Frame>) {
        // Each of these may drop a waker, and a panic there must not keep the claim.
        let leave_diagnosis = || unwind::both(|| drop(frame), || self.watch.leave());
        unwind::both(leave_diagnosis, || self.stage.finish());
    }

    #[inline]
    fn record(&mut self, why: Reason, waker: &Waker, value_type: &'static str) {
        self.watch.record(self.stage.gate(), why, waker, value_type);
    }
}

/// Finishes a caller when dropped, and then reports its attempt.
struct Cancelling<'a> {
    caller: UntypedCaller<'a>,
    frame: Option<Frame>,
    report: Report,
}

impl Cancelling<'_> {
    /// A suspended initializer is dropped in its frame, where its waits are diagnosed.
    fn enter_attempt(&mut self, value_type: &'static str) {
        let UntypedCaller { stage, watch } = &mut self.caller;
        self.report.resume(|| watch.site(value_type));
        self.report.set(Outcome::Cancelled);
        let frame = self.frame.insert(Frame::called(stage.gate()));
        frame.resume(watch.watched());
        // A destructor may take long, and blocked threads must not take that for a deadlock.
        stage.hide_holder();
    }
}

impl Drop for Cancelling<'_> {
    fn drop(&mut self) {
        self.caller.finish(self.frame.take());
    }
}
