//! What a run on this crate must have in common with the same run on a peer.

use std::collections::BTreeMap;

use crate::common::no_hang;
use crate::ledger::{Call, Ledger};
use crate::random::seeds;
use crate::run::{NewSubject, Polls, run};
use crate::workload::{Group, generate, simpler};

/// Panics with each seed that fails, and the first one's workload made as small as it can be.
pub fn compare(subject: NewSubject, peer: NewSubject) {
    let fault = move |groups: &[Group]| {
        let groups = groups.to_vec();
        no_hang(move || check(&groups, subject, peer).err())
    };
    let seeds = seeds(100);
    let faults = seeds
        .clone()
        .filter_map(|seed| Some((seed, fault(&generate(seed))?)));
    let mut by_kind = BTreeMap::<_, Vec<_>>::new();
    faults.for_each(|(seed, fault)| by_kind.entry(fault.kind).or_default().push((seed, fault)));

    let mut report = String::new();
    for (kind, failed) in by_kind {
        report += &format!("\n{kind}, on {} of {} seeds:\n", failed.len(), seeds.end);
        for (seed, fault) in &failed {
            report += &format!("  seed {seed}: {}\n", fault.details);
        }

        let (first, _) = failed[0];
        let mut groups = generate(first);
        let still_fails = |groups: &Vec<Group>| fault(groups).is_some_and(|it| it.kind == kind);
        while let Some(smaller) = simpler(&groups).into_iter().find(still_fails) {
            groups = smaller;
        }
        report += &format!("Seed {first}, made smaller:\n");
        report.extend(groups.iter().map(|group| format!("  {group:?}\n")));
        report += &format!("  {}\n", fault(&groups).unwrap().details);
    }
    assert!(report.is_empty(), "{report}");
}

#[derive(Debug)]
pub struct Fault {
    kind: &'static str,
    details: String,
}

pub fn check(groups: &[Group], subject: NewSubject, peer: NewSubject) -> Result<(), Fault> {
    let ours = run(groups, subject, Polls::Bounded);
    let theirs = run(groups, peer, Polls::Unbounded);
    let fault = |kind, details| Err(Fault { kind, details });

    if let Some(message) = ours.surprises.iter().chain(&theirs.surprises).next() {
        return fault("A call panicked", message.clone());
    }

    if let Some(poll) = &ours.excess_poll {
        return fault("Too many polls", poll.clone());
    }

    let stalls = |ledger: &Ledger| -> BTreeMap<_, _> {
        let stall = |call: &Call| Some((call.patient?, ledger.stall(call)?));
        ledger.calls.iter().filter_map(stall).collect()
    };
    let our_stalls = stalls(&ours);
    for (caller, their_stall) in stalls(&theirs) {
        match our_stalls.get(&caller) {
            None => return fault("Only the peer served a caller", format!("{caller:?}")),
            Some(&stall) if stall > their_stall => {
                let details = format!("{caller:?}, for {stall} ms against {their_stall}");
                return fault("A caller waited while nothing ran", details);
            }
            Some(_) => {}
        }
    }

    // This holds for every caller that is polled, whatever the peer does.
    if !ours.allowance.shares_attempts {
        for call in &ours.calls {
            if ours.is_late(call) {
                return fault("A caller's turn came late", format!("{call:?}"));
            }
        }
    }
    Ok(())
}
