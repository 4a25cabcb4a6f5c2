//! The README's ratios as an SVG bar chart.

use crate::report::Row;

/// Each workload that is shown, and its label. The choice must keep the large losses of each type.
const SHOWN: [(&str, &str); 15] = [
    ("initialized, async", "Cell: read the value, async"),
    ("initialized, blocking", "Cell: read the value, blocking"),
    ("first call, async", "Cell: first call, async"),
    ("wake 10000 tokio tasks", "Cell: wake 10,000 tokio tasks"),
    ("wake 64 threads", "Cell: wake 64 threads"),
    ("3000 callers that fail", "Cell: 3,000 callers fail in turn"),
    ("lazy, initialized", "Lazy: read the value"),
    (
        "lazy, 1000 futures, pends 100 times",
        "Lazy: 1,000 futures, woken 100 times",
    ),
    (
        "map hit, String, 2 threads",
        "Map: 2 threads read 100,000 String keys",
    ),
    (
        "map hit, one hot key, 2 threads",
        "Map: 2 threads read one hot key",
    ),
    (
        "fresh token, 2 threads",
        "Map: 2 threads read a fresh token",
    ),
    ("map, first load", "Map: first load of a key"),
    ("new map of three keys", "Map: make one, with three keys"),
    (
        "band of 8000 keys",
        "Map: band of 8,000 keys that need each other",
    ),
    ("single flight, alone", "SingleFlight: one caller alone"),
];

/// A ratio that is this near to 1 is drawn as a tie.
const TIE_PERCENT: f64 = 5.0;

const WIDTH: f64 = 840.0;
const LEFT: f64 = 320.0;
const TOP: f64 = 66.0;
const ROW: f64 = 22.0;
/// Bars end before this, where their labels begin.
const RIGHT: f64 = 640.0;

pub fn draw(rows: &[Row]) -> String {
    let find = |(name, label)| Some((label, rows.iter().find(|row| row.name == name)?));
    let rows = Vec::from_iter(SHOWN.into_iter().filter_map(find));
    let ratios = rows.iter().map(|(_, row)| row.ratio[1]);
    let largest = ratios.fold(1.0, f64::max).ceil();
    let x = |ratio: f64| (LEFT + ratio / largest * (RIGHT - LEFT)).round();
    let bottom = TOP + ROW * rows.len() as f64;
    let height = bottom + 28.0;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">once-async's time over the fastest peer's</text>
<text x="16" y="46" fill="#555">Shorter is better. Blue: once-async is ahead. Grey: a tie, within 5%. Orange: a peer is ahead.</text>
"##
    );
    for ratio in 0..=largest as u32 {
        let colour = if ratio == 1 { "#777" } else { "#e2e2e2" };
        let (at, label) = (x(ratio.into()), bottom + 16.0);
        svg += &format!(
            r##"<path d="M{at} {TOP}V{bottom}" stroke="{colour}"/><text x="{at}" y="{label}" text-anchor="middle" fill="#555">{ratio}</text>
"##
        );
    }
    for (index, (name, row)) in rows.iter().enumerate() {
        let Row {
            fastest_peer,
            ratio: [_, ratio, _],
            ..
        } = row;
        let top = TOP + ROW * index as f64;
        let (bar, text, length) = (top + 3.0, top + 16.0, x(*ratio) - LEFT);
        let (name_end, label) = (LEFT - 10.0, RIGHT + 14.0);
        // As rounded for its label.
        let colour = if ((ratio - 1.0).abs() * 100.0).round() <= TIE_PERCENT {
            "#9a9a9a"
        } else if *ratio > 1.0 {
            "#e08a2e"
        } else {
            "#3b7dc4"
        };
        svg += &format!(
            r#"<text x="{name_end}" y="{text}" text-anchor="end">{name}</text><rect x="{LEFT}" y="{bar}" width="{length}" height="16" fill="{colour}"/><text x="{label}" y="{text}">{ratio:.2} × {fastest_peer}</text>
"#
        );
    }
    svg + "</svg>\n"
}
