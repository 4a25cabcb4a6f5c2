//! The ratios as an SVG bar chart.

use crate::nesting::SMALLER;
use crate::report::Row;

const WIDTH: f64 = 840.0;
const LEFT: f64 = 270.0;
const TOP: f64 = 66.0;
const ROW: f64 = 22.0;
/// Bars end before this, where their labels begin.
const RIGHT: f64 = 640.0;

/// Longer bars are cut off here. Their labels have the ratio.
const LONGEST: f64 = 2.2;

pub fn draw(rows: &[Row]) -> String {
    let rows = Vec::from_iter(rows.iter().filter(|row| row.fastest_peer != SMALLER));
    let largest = rows
        .iter()
        .map(|row| row.ratio[1])
        .fold(1.0, f64::max)
        .min(LONGEST);
    let x = |ratio: f64| (LEFT + ratio.min(largest) / largest * (RIGHT - LEFT)).round();
    let bottom = TOP + ROW * rows.len() as f64;
    let height = bottom + 28.0;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">once-async's time over the fastest peer's</text>
<text x="16" y="46" fill="#555">Shorter is better, and 1.0 is a tie. In the orange rows a peer is ahead.</text>
"##
    );
    for half in 0..=(largest * 2.0) as usize {
        let (ratio, colour) = (
            half as f64 / 2.0,
            if half == 2 { "#777" } else { "#e2e2e2" },
        );
        let (at, label) = (x(ratio), bottom + 16.0);
        svg += &format!(
            r##"<path d="M{at} {TOP}V{bottom}" stroke="{colour}"/><text x="{at}" y="{label}" text-anchor="middle" fill="#555">{ratio:.1}</text>
"##
        );
    }
    for (index, row) in rows.iter().enumerate() {
        let Row {
            name,
            fastest_peer,
            ratio: [_, ratio, _],
            ..
        } = row;
        let top = TOP + ROW * index as f64;
        let (bar, text, length) = (top + 3.0, top + 16.0, x(*ratio) - LEFT);
        let (name_end, label) = (LEFT - 10.0, RIGHT + 14.0);
        let colour = if *ratio >= 1.005 {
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
