//! Draws each side's time relative to Go's as an SVG bar chart.
//!
//! The axis is logarithmic, so that twice as fast and twice as slow are bars of equal length. There
//! is no background, and every colour is a mid tone that reads on both light and dark pages.

use gopark_benches::Row;

/// One row's times over Go's, in the order of `SERIES`.
pub struct Ratios {
    pub row: Row,
    pub of_go: [Option<f64>; 3],
}

const SERIES: [(&str, &str); 3] = [
    ("gopark", "#1f8fe0"),
    ("tokio", "#d98a2b"),
    ("may", "#a083c9"),
];
const INK: &str = "#757d88";

const WIDTH: f64 = 760.0;
const PLOT_LEFT: f64 = 130.0;
const PLOT_RIGHT: f64 = WIDTH - 40.0;
const PLOT_TOP: f64 = 80.0;
const BAR_PITCH: f64 = 12.0;
const ROW_GAP: f64 = 12.0;

pub fn draw(rows: &[Ratios], procs: usize) -> String {
    // The axis runs between powers of two, and always shows both sides of Go.
    let logs = || {
        rows.iter()
            .flat_map(|row| row.of_go)
            .flatten()
            .map(f64::log2)
    };
    let (low, high) = (
        logs().fold(-1.0, f64::min).floor(),
        logs().fold(1.0, f64::max).ceil(),
    );
    let x = |log: f64| PLOT_LEFT + (log - low) / (high - low) * (PLOT_RIGHT - PLOT_LEFT);

    let (mut bars, mut y) = (String::new(), PLOT_TOP + ROW_GAP / 2.0);
    for row in rows {
        let top = y;
        for ((_, colour), ratio) in SERIES.iter().zip(row.of_go) {
            let Some(ratio) = ratio else { continue };
            let (base, end) = (x(0.0), x(ratio.log2()));
            bars += &rectangle(
                base.min(end),
                y + 1.0,
                (end - base).abs().max(1.0),
                BAR_PITCH - 2.0,
                colour,
            );
            let (at, anchor) = if ratio < 1.0 {
                (end - 4.0, "end")
            } else {
                (end + 4.0, "start")
            };
            let digits = if ratio < 10.0 { 2 } else { 1 };
            bars += &text(at, y + 10.0, anchor, 11, &format!("{ratio:.digits$}"));
            y += BAR_PITCH;
        }
        bars += &text(12.0, top.midpoint(y) + 4.5, "start", 13, row.row.name());
        bars += &line(
            (12.0, y + ROW_GAP / 2.0),
            (WIDTH - 12.0, y + ROW_GAP / 2.0),
            0.2,
        );
        y += ROW_GAP;
    }
    let bottom = y - ROW_GAP / 2.0;

    let title = format!("Time per operation relative to Go (workers: {procs})");
    let mut frame = text(12.0, 24.0, "start", 16, &title);
    let drawn = SERIES
        .iter()
        .enumerate()
        .filter(|(at, _)| rows.iter().any(|row| row.of_go[*at].is_some()));
    for (slot, (_, (name, colour))) in drawn.enumerate() {
        let left = WIDTH - 222.0 + 76.0 * slot as f64;
        frame += &rectangle(left, 14.0, 11.0, 11.0, colour);
        frame += &text(left + 16.0, 24.0, "start", 13, name);
    }
    frame += &text(x(0.0) - 12.0, 52.0, "end", 12, "← faster than Go");
    frame += &text(x(0.0) + 12.0, 52.0, "start", 12, "slower than Go →");
    for power in low as i32..=high as i32 {
        let (label, opacity) = match power {
            0 => ("Go".into(), 1.0),
            1.. => (format!("{}×", 2f64.powi(power)), 0.15),
            _ => (format!("1/{}", 2f64.powi(-power)), 0.15),
        };
        let at = x(power.into());
        frame += &text(at, PLOT_TOP - 7.0, "middle", 12, &label);
        frame += &line((at, PLOT_TOP), (at, bottom), opacity);
    }

    let height = bottom + 10.0;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' role='img' fill='{INK}' \
         font-family='system-ui, Helvetica, Arial, sans-serif'>\n\
         <title>{title}</title>\n{frame}{bars}</svg>\n"
    )
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        "<rect x='{x:.1}' y='{y}' width='{width:.1}' height='{height}' rx='1.5' fill='{colour}'/>\n"
    )
}

fn line((x1, y1): (f64, f64), (x2, y2): (f64, f64), opacity: f64) -> String {
    format!("<path d='M{x1:.1} {y1}L{x2:.1} {y2}' stroke='{INK}' stroke-opacity='{opacity}'/>\n")
}

fn text(x: f64, y: f64, anchor: &str, size: u32, content: &str) -> String {
    format!("<text x='{x:.1}' y='{y}' text-anchor='{anchor}' font-size='{size}'>{content}</text>\n")
}
