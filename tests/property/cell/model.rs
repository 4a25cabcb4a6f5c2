//! What a cell guarantees, with calls as numbers.
//!
//! The model is told what happened, and says whether that was allowed. It predicts neither who is woken
//! nor who makes way: a copy of the cell's policy could not show that policy wrong.

use std::collections::BTreeMap;
use std::task::Poll;

use crate::Step;

/// Far more than a cell needs. They tell a bounded cost from one that grows.
const MOST_POLLS_TO_MAKE_WAY: usize = 100_000;
const MOST_WAKES_PER_CALL_OR_FAILURE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Has an initializer.
    Contender,
    /// Is in `wait()`.
    Observer,
}

#[derive(Clone, Copy, Debug)]
pub struct Wake {
    pub call: usize,
    /// Whether the call was last polled with this waker. No other gets it polled again.
    pub is_current: bool,
}

/// What was seen of one poll.
pub struct Polled {
    pub result: Poll<Result<usize, Step>>,
    /// The call whose initializer ran, if any did.
    pub ran: Option<usize>,
    pub wakes: Vec<Wake>,
}

/// A call that is pending, and whose initializer has not begun. It may have been leaked.
struct Waiter {
    kind: Kind,
    /// How many attempts had failed at its first poll.
    failures_before: usize,
    /// Since its last poll began.
    is_woken: bool,
    /// Another call has woken it, and it has not gone back to sleep.
    owes_a_wake: bool,
    was_polled_after_a_failure: bool,
}

#[derive(Default)]
pub struct Model {
    value: Option<usize>,
    /// The call whose initializer has begun and not ended.
    holder: Option<usize>,
    waiters: BTreeMap<usize, Waiter>,
    /// Every call that has had to wait, in that order.
    arrivals: Vec<usize>,
    /// How many polls have made way since the last attempt failed. `None` if another has begun.
    polls_made_way: Option<usize>,
    calls: usize,
    failures: usize,
    /// Leaves out the wakes of a call that makes way, which have their own bound.
    wakes: usize,
}

impl Model {
    pub fn value(&self) -> Option<usize> {
        self.value
    }

    pub fn holder(&self) -> Option<usize> {
        self.holder
    }

    pub fn is_empty(&self) -> bool {
        self.value.is_none() && self.holder.is_none()
    }

    pub fn is_waiting(&self, call: usize) -> bool {
        self.waiters.contains_key(&call)
    }

    pub fn is_woken(&self, call: usize) -> bool {
        let waiter = self.waiters.get(&call);
        waiter.is_some_and(|waiter| waiter.is_woken)
    }

    fn contenders(&self) -> impl Iterator<Item = &Waiter> {
        let waiters = self.waiters.values();
        waiters.filter(|waiter| waiter.kind == Kind::Contender)
    }

    /// Those that wait, in the order of their first polls.
    pub fn contenders_by_arrival(&self) -> Vec<usize> {
        let mut calls = self.arrivals.clone();
        calls.retain(|call| match self.waiters.get(call) {
            Some(waiter) => waiter.kind == Kind::Contender,
            None => false,
        });
        calls
    }

    pub fn create(&mut self) {
        self.calls += 1;
    }

    /// `step` is what an initializer does if this poll reaches it.
    pub fn poll(&mut self, call: usize, kind: Kind, step: Step, polled: &Polled) {
        let may_begin = kind == Kind::Contender && self.is_empty();
        if self.holder == Some(call) || (may_begin && polled.ran.is_some()) {
            self.run_initializer(call, step, polled);
            return;
        }
        assert_eq!(polled.ran, None, "an initializer ran out of turn");
        if let Some(value) = self.value {
            assert_eq!(polled.result, Poll::Ready(Ok(value)));
            self.waiters.remove(&call);
            self.record(&polled.wakes);
            return;
        }

        assert_eq!(polled.result, Poll::Pending);
        if !self.is_waiting(call) {
            self.arrivals.push(call);
        }
        let waiter = self.waiters.entry(call).or_insert(Waiter {
            kind,
            failures_before: self.failures,
            is_woken: false,
            owes_a_wake: false,
            was_polled_after_a_failure: false,
        });
        waiter.was_polled_after_a_failure = waiter.failures_before < self.failures;
        if may_begin {
            waiter.is_woken = true;
            self.make_way(call, &polled.wakes);
        } else {
            waiter.is_woken = false;
            waiter.owes_a_wake = false;
            self.record(&polled.wakes);
        }
    }

    fn run_initializer(&mut self, call: usize, step: Step, polled: &Polled) {
        assert_eq!(polled.ran, Some(call));
        self.waiters.remove(&call);
        self.holder = Some(call);
        self.polls_made_way = None;
        match step {
            Step::Suspend => {
                assert_eq!(polled.result, Poll::Pending);
                self.record(&polled.wakes);
            }
            Step::Succeed => {
                assert_eq!(polled.result, Poll::Ready(Ok(call)));
                self.succeed(call, &polled.wakes);
            }
            Step::Error | Step::Panic => {
                assert_eq!(polled.result, Poll::Ready(Err(step)));
                self.fail(&polled.wakes);
            }
        }
    }

    fn make_way(&mut self, call: usize, wakes: &[Wake]) {
        let (own, others): (Vec<Wake>, Vec<Wake>) =
            wakes.iter().partition(|wake| wake.call == call);
        let has_woken_itself = own.iter().any(|wake| wake.is_current);
        assert!(has_woken_itself, "{call} went to sleep on an empty cell");
        let has_rival = self.contenders().nth(1).is_some();
        assert!(has_rival, "{call} made way for nobody");
        let Some(polls) = &mut self.polls_made_way else {
            panic!("{call} made way with no failure");
        };
        *polls += 1;
        assert!(*polls <= MOST_POLLS_TO_MAKE_WAY, "making way does not end");
        self.record(&others);
    }

    pub fn succeed(&mut self, value: usize, wakes: &[Wake]) {
        self.holder = None;
        self.value = Some(value);
        self.record(wakes);
        for (call, waiter) in &self.waiters {
            assert!(waiter.is_woken, "a success left {call} asleep");
        }
    }

    fn fail(&mut self, wakes: &[Wake]) {
        self.holder = None;
        self.failures += 1;
        self.polls_made_way = Some(0);
        self.record(wakes);
        // Only contenders that have come back from an earlier failure may absorb this one's wakes.
        let is_first = self
            .contenders()
            .all(|waiter| !waiter.was_polled_after_a_failure);
        if is_first {
            let all_are_woken = self.contenders().all(|waiter| waiter.is_woken);
            assert!(all_are_woken, "a first failure left a contender asleep");
        }
    }

    pub fn drop_call(&mut self, call: usize, wakes: &[Wake]) {
        if self.holder == Some(call) {
            self.fail(wakes);
            return;
        }
        let Some(waiter) = self.waiters.remove(&call) else {
            assert!(wakes.is_empty(), "{call} woke others without a poll");
            return;
        };
        let any_is_asleep = self.contenders().any(|waiter| !waiter.is_woken);
        if waiter.owes_a_wake && self.is_empty() && any_is_asleep {
            assert!(!wakes.is_empty(), "{call} did not pass its wake on");
        }
        self.record(wakes);
    }

    /// Only leaked calls can be left, and the cell forgets them.
    pub fn take(&mut self) -> Option<usize> {
        self.waiters.clear();
        self.holder = None;
        self.polls_made_way = None;
        self.value.take()
    }

    fn record(&mut self, wakes: &[Wake]) {
        for &Wake { call, is_current } in wakes {
            assert!(self.holder.is_none(), "{call} was woken during an attempt");
            let Some(waiter) = self.waiters.get_mut(&call) else {
                panic!("{call} was woken, and does not wait");
            };
            if waiter.kind == Kind::Observer {
                assert!(self.value.is_some(), "observer {call} was woken early");
            }
            waiter.is_woken |= is_current;
            waiter.owes_a_wake = true;
            self.wakes += 1;
        }
    }

    /// What must hold between any two operations.
    pub fn check(&self) {
        if self.is_empty() && self.contenders().next().is_some() {
            let any_is_woken = self.contenders().any(|waiter| waiter.is_woken);
            assert!(any_is_woken, "all contenders sleep on an empty cell");
        }
        let (wakes, calls, failures) = (self.wakes, self.calls, self.failures);
        assert!(
            wakes <= MOST_WAKES_PER_CALL_OR_FAILURE * (calls + failures),
            "{wakes} wakes for {calls} calls and {failures} failures"
        );
    }
}
