//! What a run on this crate must have in common with the same run on a peer.

use std::collections::BTreeMap;

use crate::common::no_hang;
use crate::ledger::{Call, Ledger};
use crate::random::seeds;
use crate::run::{NewSubject, run};
use crate::workload::{Group, Style, generate, simpler};

/// How many times the peer's polls a call may take, on average.
const POLL_FACTOR: usize = 4;
/// The same for rare seeds. A run of failures may wake each caller this often, and the peer may need one poll.
const RARE_POLL_FACTOR: usize = 12;
/// A rare fault may show on one seed in this many, and so on none of a quick run.
const RARE: usize = 250;
/// For how many polls the others wait when it is the turn of a caller that does not come.
const POLLS_FOR_A_MISSED_TURN: usize = 128;

/// Panics with the number of seeds that fail, and the first one's workload made as small as it can be.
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
    for (seed, Fault { kind, is_rare, .. }) in faults {
        by_kind.entry((kind, is_rare)).or_default().push(seed);
    }

    let mut report = String::new();
    for ((kind, is_rare), failed) in by_kind {
        if is_rare && failed.len() * RARE <= seeds.end as usize {
            println!("{kind}, on {} of {} seeds", failed.len(), seeds.end);
            continue;
        }
        let mut groups = generate(failed[0]);
        let still_fails = |groups: &Vec<Group>| fault(groups).is_some_and(|it| it.kind == kind);
        while let Some(smaller) = simpler(&groups).into_iter().find(still_fails) {
            groups = smaller;
        }
        let (count, first, details) = (failed.len(), failed[0], fault(&groups).unwrap().details);
        report += &format!(
            "\n{kind}, on {count} of {} seeds. From seed {first}:\n",
            seeds.end
        );
        report.extend(groups.iter().map(|group| format!("  {group:?}\n")));
        report += &format!("  {details}\n");
    }
    assert!(report.is_empty(), "{report}");
}

struct Fault {
    kind: &'static str,
    /// It goes past the usual bound, and stays within the one in the docs' limits.
    is_rare: bool,
    details: String,
}

fn check(groups: &[Group], subject: NewSubject, peer: NewSubject) -> Result<(), Fault> {
    let (ours, theirs) = (run(groups, subject), run(groups, peer));
    let fault = |kind, details| {
        Err(Fault {
            kind,
            is_rare: false,
            details,
        })
    };
    let rare = |kind, details| {
        Err(Fault {
            kind,
            is_rare: true,
            details,
        })
    };

    if let Some(message) = ours.surprises.iter().chain(&theirs.surprises).next() {
        return fault("A call panicked", message.clone());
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
    let idle = ours.calls.iter().filter(|call| call.went_idle).count();
    let late_by_more_than = |extra| {
        let is_late = |call: &&Call| {
            !call.went_idle && ours.failures_waited(call) > 2 * call.earlier + 2 + extra
        };
        let call = ours.calls.iter().find(is_late)?;
        (!subject().shares_attempts()).then(|| format!("{call:?}"))
    };

    // The two runs can differ in length, so this compares polls for each call.
    let slow = groups
        .iter()
        .filter(|group| group.style == Style::InBlockOn)
        .count();
    let polls_over = |factor: usize| {
        let allowed = factor * theirs.polls * ours.calls.len() / theirs.calls.len().max(1)
            + POLLS_FOR_A_MISSED_TURN * (idle + slow)
            // A caller that has polled a shared attempt wakes the others when it gives up, as the docs say.
            + usize::from(subject().shares_attempts()) * ours.callers_at_timeouts;
        let [own, peer] = [&ours, &theirs].map(|it| (it.polls, it.calls.len()));
        (ours.polls > allowed).then(|| format!("polls and calls: {own:?} against {peer:?}"))
    };

    if let Some(details) = late_by_more_than(idle) {
        fault("A caller's turn came late", details)
    } else if let Some(details) = polls_over(RARE_POLL_FACTOR) {
        fault("Too many polls", details)
    } else if let Some(details) = late_by_more_than(0) {
        rare("A missed turn delayed a later caller", details)
    } else if let Some(details) = polls_over(POLL_FACTOR) {
        rare("More polls than usual", details)
    } else {
        Ok(())
    }
}
