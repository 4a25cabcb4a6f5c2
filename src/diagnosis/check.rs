//! Deciding whether a wait makes an initializer depend on itself.

use core::marker::PhantomData;
use core::pin::Pin;
use core::ptr;
use core::task::Waker;
use std::vec::Vec;

use super::frame::{self, Frames};
use super::{Running, Waiting, message};
use crate::gate::{Gate, GateRef, Waiter};
use crate::graph::{self, Graph, Wait, WaitId};
use crate::site::Site;
use crate::sys::runtime::Place;

/// Call this when `waiter` has just returned `Pending`. Panics if it would never be woken.
#[inline]
pub(crate) fn check_future<G: GateRef>(
    waiter: Pin<&mut Waiter<G>>,
    waker: &Waker,
    site: impl FnOnce() -> Site,
) {
    if frame::any() {
        waiter.enter_graph(|gate, id| check(gate, id, Waiting::Future(waker), site()));
    }
}

/// Call this before parking without a deadline, and keep the result until that ends. Panics if it
/// never would. The address of `site` names the wait.
pub(crate) fn check_thread<'a>(gate: &Gate, site: &'a Site) -> Option<ThreadWait<'a>> {
    let id = ptr::from_ref(site).addr();
    (frame::any() && check(gate, id, Waiting::Thread, *site)).then(|| ThreadWait(id, PhantomData))
}

/// Where an initializer that is being suspended will next be polled, as far as that can be known.
#[inline]
pub(crate) fn suspension_place() -> Option<Place> {
    // Inside a lazy's attempt, any of the lazy's callers may be next.
    let is_shared = |frame: &frame::Frame<'_>| matches!(frame.running, Running::Driven { .. });
    Place::here().filter(|_| !frame::with_all(|mut frames| frames.any(is_shared)))
}

/// A parked thread's entry in the graph.
pub(crate) struct ThreadWait<'a>(WaitId, PhantomData<&'a Site>);

impl Drop for ThreadWait<'_> {
    fn drop(&mut self) {
        graph::with(|graph| graph.remove(self.0));
    }
}

/// Returns whether the wait entered the graph.
#[cold]
fn check(target: &Gate, id: WaitId, waiting: Waiting<'_>, site: Site) -> bool {
    frame::with_all(|frames| {
        let Some(owners) = owners(frames, target, waiting) else {
            message::recursive(site);
        };
        if owners.is_empty() {
            return false;
        }
        let wait = Wait {
            owners: owners.iter().map(|owner| owner.id()).collect(),
            target: target.id(),
            is_future: matches!(waiting, Waiting::Future(_)),
            site,
        };
        let ring = graph::with(|graph| {
            remove_leaked_waits(graph, &owners, target);
            let ring = graph.path(wait.target, &wait.owners);
            if ring.is_none() {
                graph.insert(id, wait);
            }
            ring
        });
        match ring {
            Some(others) => message::cycle(site, &others),
            None => true,
        }
    })
}

/// The initializers that a wait belongs to, or `None` if `target`'s own depends on it.
fn owners<'a>(
    frames: Frames<'a>,
    target: &Gate,
    mut waiting: Waiting<'a>,
) -> Option<Vec<&'a Gate>> {
    let mut owners = Vec::new();
    let mut past_a_lazy = false;
    for frame in frames {
        let belongs = match (waiting, frame.running) {
            (Waiting::Thread, _) => true,
            (Waiting::Future(_), Running::Called) => false,
            (Waiting::Future(own), Running::Polled(waker) | Running::Driven { waker, .. }) => {
                own.will_wake(waker)
            }
        };
        if !belongs {
            continue;
        }
        if ptr::eq(frame.gate, target) {
            return None;
        }
        if !past_a_lazy {
            owners.push(frame.gate);
        }
        // Outer frames depend on this wait through the lazy's driver. The wait may outlive the
        // driver, so the graph learns of that from the driver's own wait.
        if let (Waiting::Future(_), Running::Driven { driver, .. }) = (waiting, frame.running) {
            let Some(driver) = driver else { break };
            waiting = driver;
            past_a_lazy = true;
        }
    }
    Some(owners)
}

/// Leaked futures leave waits under the addresses of cells that may since have been replaced. Each
/// cell is checked for those before a path can lead through it.
fn remove_leaked_waits(graph: &mut Graph, owners: &[&Gate], target: &Gate) {
    for owner in owners.iter().filter(|owner| owner.start_tracking()) {
        graph.forget_waits_of(owner.id());
        // This also removes futures that were just woken, which come back when they are polled.
        for wait in owner.strangers(graph.futures_waiting_for(owner.id())) {
            graph.remove(wait);
        }
    }
    if !target.is_tracked() {
        graph.forget_waits_of(target.id());
    }
}
