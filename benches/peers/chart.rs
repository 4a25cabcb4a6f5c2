//! The ratios as an SVG bar chart.

use crate::report::Row;

const WIDTH: f64 = 820.0;
const LEFT: f64 = 230.0;
const TOP: f64 = 66.0;
const ROW: f64 = 26.0;
/// Bars end before this, where their labels begin.
const RIGHT: f64 = 640.0;

pub fn draw(rows: &[Row]) -> String {
    let largest = rows
        .iter()
        .flat_map(|row| [row.ratio[1], row.target.unwrap_or(0.0)])
        .fold(1.0, f64::max);
    let x = |ratio: f64| (LEFT + ratio / largest * (RIGHT - LEFT)).round();
    let bottom = TOP + ROW * rows.len() as f64;
    let height = bottom + 28.0;

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">once-async's time over the fastest peer's</text>
<text x="16" y="46" fill="#555">Shorter is better, and 1.0 is a tie. A black tick marks the target, and orange misses it.</text>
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
        let (bar, text, length) = (top + 5.0, top + 18.0, x(*ratio) - LEFT);
        let (name_end, label) = (LEFT - 10.0, RIGHT + 14.0);
        let colour = if row.is_missed() {
            "#e08a2e"
        } else {
            "#3b7dc4"
        };
        svg += &format!(
            r#"<text x="{name_end}" y="{text}" text-anchor="end">{name}</text><rect x="{LEFT}" y="{bar}" width="{length}" height="16" fill="{colour}"/><text x="{label}" y="{text}">{ratio:.2} × {fastest_peer}</text>
"#
        );
        if let Some(at) = row.target.map(x) {
            svg += &format!(
                "<path d=\"M{at} {}v22\" stroke=\"#000\" stroke-width=\"2\"/>\n",
                top + 2.0
            );
        }
    }
    svg + "</svg>\n"
}
