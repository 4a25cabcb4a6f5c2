//! What the callers of a few cells do. Times are in milliseconds.

use crate::common::size;
use crate::random::Random;

pub const CELLS: usize = 3;
/// No caller arrives or retries after this.
pub const TRAFFIC_ENDS: u64 = size(400, 60) as u64;
/// Long after every initializer could have run in turn.
pub const END: u64 = 1_000_000;
const NEVER: u64 = 2 * END;

/// Callers that behave alike, and arrive `gap` apart.
#[derive(Clone, Debug)]
pub struct Group {
    pub start: u64,
    pub count: u64,
    pub gap: u64,
    pub style: Style,
    pub init: Plan,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// Calls once, with no time limit.
    Patient,
    /// The same, in the future given to `block_on`, which tokio polls less often than tasks.
    InBlockOn,
    Timeout(u64),
    Aborted(u64),
    /// Calls until it has the value. With no pause, it calls again in the poll in which it failed.
    Retries {
        limit: u64,
        pause: u64,
    },
    /// Polls its future for a while, keeps it unpolled, and then resumes or drops it.
    Idle {
        after: u64,
        lasts: u64,
        resumes: bool,
    },
}

/// An initializer of `cell`. It may first need a later cell, so there is never a cycle.
#[derive(Clone, Debug)]
pub struct Plan {
    pub cell: usize,
    pub needs: Option<Box<Plan>>,
    pub takes: u64,
    /// How many sleeps that time is made of.
    pub steps: u64,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Value,
    Error,
    Panic,
}

/// Traffic that mostly fails, since a success ends a cell's story, and a few callers that would succeed.
pub fn generate(seed: u64) -> Vec<Group> {
    let random = &mut Random::new(seed);
    let cells = random.pick(&[1, 1, 2, CELLS]);
    let mut groups: Vec<_> = (0..1 + random.below(6))
        .map(|_| traffic(random, cells))
        .collect();
    for style in [Style::Patient, Style::InBlockOn, Style::Patient] {
        if random.one_in(3) {
            continue;
        }
        let cell = random.below(cells);
        groups.push(Group {
            start: random.below(TRAFFIC_ENDS as usize / 2) as u64,
            count: 1,
            gap: 0,
            style,
            init: Plan {
                outcome: Outcome::Value,
                ..plan(random, cell, cells)
            },
        });
    }
    for group in &mut groups {
        group.init.steps = random.pick(&[1, 1, 3, 10]);
    }
    groups
}

fn traffic(random: &mut Random, cells: usize) -> Group {
    let limit = random.pick(&[1, 2, 5, 10, 20, 40]);
    let style = match random.below(8) {
        0 | 1 => Style::Patient,
        2 | 3 => Style::Timeout(limit),
        4 => Style::Aborted(limit),
        5 | 6 => Style::Retries {
            limit: random.pick(&[limit, NEVER]),
            pause: random.pick(&[0, 0, 1, 7]),
        },
        _ => Style::Idle {
            after: random.pick(&[0, limit]),
            lasts: random.pick(&[3, 50, NEVER]),
            resumes: random.one_in(2),
        },
    };
    let cell = random.below(cells);
    let mut init = plan(random, cell, cells);
    match style {
        // An initializer that would succeed, if only its caller gave it the time.
        Style::Timeout(limit)
        | Style::Aborted(limit)
        | Style::Retries {
            limit: limit @ ..END,
            ..
        } if random.one_in(2) => {
            (init.outcome, init.takes) = (Outcome::Value, limit + random.pick(&[1, 10, 100]));
        }
        // A loop of instant failures would keep the clock from moving.
        Style::Retries { .. } => init.takes += 1,
        _ => {}
    }
    let (count, gap) = match (style, random.below(8)) {
        (Style::Retries { .. }, _) => (random.pick(&[1, 1, 2, 10]), random.pick(&[0, 3])),
        (_, 0) => (random.pick(&[40, 200]), 0),
        (_, 1..4) => (random.pick(&[1, 3, 9, 20]), random.pick(&[0, 0, 1])),
        _ => (random.pick(&[10, 100]), random.pick(&[1, 2, 5, 10, 20])),
    };
    let start = random.pick(&[0, 0, 1, 5, 20, 50, 100]);
    Group {
        start,
        count: count.min(size(200, 3) as u64),
        gap,
        style,
        init,
    }
}

fn plan(random: &mut Random, cell: usize, cells: usize) -> Plan {
    let has_need = cell + 1 < cells && random.one_in(2);
    Plan {
        cell,
        needs: has_need.then(|| Box::new(plan(random, cell + 1, cells))),
        takes: random.pick(&[0, 1, 3, 10, 30]),
        steps: 1,
        outcome: match random.below(16) {
            0 => Outcome::Value,
            1..5 => Outcome::Panic,
            _ => Outcome::Error,
        },
    }
}

/// Workloads that are one step simpler than `groups`.
pub fn simpler(groups: &[Group]) -> Vec<Vec<Group>> {
    let mut all = Vec::new();
    for (index, group) in groups.iter().enumerate() {
        let mut change = |change: &dyn Fn(&mut Group)| {
            let mut groups = groups.to_vec();
            change(&mut groups[index]);
            groups.retain(|group| group.count > 0);
            all.push(groups);
        };
        for count in [0, group.count / 2, group.count - 1] {
            change(&|group| group.count = count);
        }
        if group.init.steps > 1 {
            change(&|group| group.init.steps = 1);
        }
        if group.init.needs.is_some() {
            change(&|group| group.init.needs = None);
        }
    }
    all
}
