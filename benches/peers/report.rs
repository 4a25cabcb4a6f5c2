//! Medians, ratios, and their table.

/// These show what is possible, and are not peers.
const BASELINES: [&str; 7] = [
    "async-once-cell, one wake",
    "bare load",
    "bare papaya",
    "checked mutex",
    "compat",
    "retain",
    "undiagnosed",
];

pub struct Row {
    pub name: String,
    /// Median nanoseconds for each item, this crate's first.
    medians: Vec<(&'static str, f64)>,
    pub fastest_peer: &'static str,
    /// The quartiles of this crate's time over that peer's in the same sample.
    pub ratio: [f64; 3],
}

fn quartiles(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[(values.len() - 1) * quarter / 4])
}

impl Row {
    pub fn new(name: &str, samples: Vec<(&'static str, &[f64])>) -> Self {
        let median = |times: &[f64]| quartiles(times.iter().copied())[1];
        let peers = samples[1..]
            .iter()
            .filter(|(name, _)| !BASELINES.contains(name));
        let &(fastest_peer, theirs) = peers
            .min_by(|a, b| median(a.1).total_cmp(&median(b.1)))
            .unwrap();
        Self {
            name: name.to_owned(),
            medians: samples
                .iter()
                .map(|&(name, times)| (name, median(times)))
                .collect(),
            fastest_peer,
            ratio: quartiles(
                samples[0]
                    .1
                    .iter()
                    .zip(theirs)
                    .map(|(ours, theirs)| ours / theirs),
            ),
        }
    }
}

fn nanoseconds(time: f64) -> String {
    let decimals = [10.0, 100.0].iter().filter(|&&limit| time < limit).count();
    format!("{time:.decimals$}")
}

pub fn print(rows: &[Row]) {
    println!(
        "\n| Workload | once-async, ns each | Over the fastest peer (quartiles) | The others, ns each |"
    );
    println!("|---|--:|---|---|");
    for row in rows {
        let [low, ratio, high] = row.ratio;
        let mut others = row.medians[1..].to_vec();
        others.sort_by(|a, b| a.1.total_cmp(&b.1));
        let others = Vec::from_iter(
            others
                .iter()
                .map(|&(name, time)| format!("{name} {}", nanoseconds(time))),
        );
        let ours = nanoseconds(row.medians[0].1);
        println!(
            "| {} | {ours} | **{ratio:.2}** ({low:.2}–{high:.2}) | {} |",
            row.name,
            others.join(", ")
        );
    }
}
