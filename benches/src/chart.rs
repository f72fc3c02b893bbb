//! An SVG bar chart of the slowdowns, on a logarithmic axis.

use crate::measure::Row;
use crate::tool::Tool;
use crate::workload::Group;

const WIDTH: f64 = 800.0;
const LEFT: f64 = 140.0;
const RIGHT: f64 = 730.0;
const TOP: f64 = 84.0;
const BAR: f64 = 11.0;
const GAP: f64 = 10.0;
/// Below 1, so that a run at native speed still has a bar.
const AXIS_START: f64 = 0.5;

/// Colours that stay distinct with the common kinds of colour blindness.
fn colour(tool: Tool) -> &'static str {
    match tool {
        Tool::Inspector => "#0072b2",
        Tool::Shared | Tool::Soft => "#009e73",
        Tool::Sample => "#f0e442",
        Tool::Writes => "#cc79a7",
        Tool::Races => "#d55e00",
        Tool::Exact | Tool::Deterministic | Tool::Unrecorded => "#56b4e9",
        Tool::Tsan => "#e69f00",
        Tool::Native | Tool::Valgrind | Tool::Helgrind => "#999999",
    }
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, words.replace('>', "&gt;"))
}

fn bar(x: f64, y: f64, width: f64, tool: Tool) -> String {
    format!(r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{}" fill="{}"/>"#, BAR - 1.0, colour(tool))
}

/// The micro-benchmarks are left out: their targets are absolute costs.
pub fn draw(rows: &[Row], tools: &[Tool]) -> String {
    let rows: Vec<_> = rows.iter().filter(|row| row.workload.group != Group::Micro).collect();
    let tools: Vec<_> =
        tools.iter().copied().filter(|tool| !matches!(tool, Tool::Native | Tool::Shared | Tool::Valgrind)).collect();
    let slowdowns = |row: &Row| tools.iter().filter_map(|&tool| Some((tool, row.slowdown(tool)?))).collect::<Vec<_>>();
    let largest = rows.iter().flat_map(|row| slowdowns(row)).map(|(_, slowdown)| slowdown.factor).fold(3.0, f64::max);
    let x_of = |factor: f64| LEFT + (RIGHT - LEFT) * (factor / AXIS_START).log(largest / AXIS_START).max(0.0);

    let (mut bars, mut y) = (Vec::new(), TOP);
    for row in rows {
        let slowdowns = slowdowns(row);
        let height = BAR * slowdowns.len().max(1) as f64;
        bars.push(text(LEFT - 8.0, y + height / 2.0 + 3.0, r#"text-anchor="end""#, row.workload.name));
        for (index, (tool, slowdown)) in slowdowns.into_iter().enumerate() {
            let (top, end) = (y + BAR * index as f64, x_of(slowdown.factor));
            bars.push(bar(LEFT, top, end - LEFT, tool));
            bars.push(text(end + 4.0, top + BAR - 2.0, r#"font-size="10""#, &slowdown.to_string()));
        }
        y += height + GAP;
    }

    let mut frame = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" style="font: 12px sans-serif">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(
            LEFT,
            22.0,
            r#"font-size="15" font-weight="bold""#,
            "Run time as a multiple of native (shorter is better)",
        ),
    ];
    for (index, &tool) in tools.iter().enumerate() {
        let x = 20.0 + 130.0 * index as f64;
        frame.extend([bar(x, 37.0, BAR, tool), text(x + BAR + 5.0, 46.0, "", tool.title())]);
    }
    for tick in [1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0].into_iter().filter(|&tick| tick <= largest) {
        let x = x_of(tick);
        frame.push(format!(r##"<path d="M{x:.1} {}V{y}" stroke="#dddddd"/>"##, TOP - 8.0));
        frame.push(text(x, TOP - 12.0, r#"text-anchor="middle""#, &format!("{tick}×")));
    }
    [frame, bars, vec!["</svg>\n".into()]].concat().join("\n")
}
