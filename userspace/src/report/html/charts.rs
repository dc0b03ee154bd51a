//! The page's two charts, as inline SVG. The style sheet colours them.

use baywall_common::{Class, SECOND};

use super::activity::Timeline;
use crate::report::ClassReport;
use crate::report::text::{duration, grouped, significant};

const WIDTH: f64 = 920.0;
/// The plots lie between these.
const LEFT: f64 = 70.0;
const RIGHT: f64 = 880.0;
const LATENCY_ROW: f64 = 26.0;
const TRAFFIC_ROW: f64 = 62.0;
/// What the peak of a class takes of its row.
const TALLEST: f64 = 42.0;
/// One stopped frame among thousands must still show.
const THINNEST: f64 = 2.5;

/// Each class's percentiles on a logarithmic axis, with the budget.
pub fn latencies(classes: &[(Class, &ClassReport)], budget: f64) -> String {
    let timed: Vec<_> = classes.iter().filter(|(_, class)| class.timed > 0).collect();
    if timed.is_empty() {
        return String::new();
    }
    let decade = |microseconds: f64| microseconds.max(0.01).log10();
    let extremes = timed.iter().flat_map(|(_, class)| [class.latency_us.p50, class.latency_us.max]);
    let extremes = extremes.chain([budget]).map(decade);
    let low = extremes.clone().fold(f64::MAX, f64::min).floor();
    let high = extremes.fold(f64::MIN, f64::max).floor() + 1.0;
    let x = |value| LEFT + (decade(value) - low) / (high - low) * (RIGHT - LEFT);
    let (top, bottom) = (20.0, 20.0 + timed.len() as f64 * LATENCY_ROW);

    let mut out = String::new();
    for value in (low as i32..=high as i32).map(|power| 10f64.powi(power)) {
        out += &tick(x(value), top, bottom, &duration(value));
    }
    out += &format!(
        "<g id='budget' class='stopped'>\
         <path class='line' stroke-dasharray='5 3' d='M{0:.1} {top}V{bottom}'/>\
         <text x='{0:.1}' y='13' text-anchor='middle'>budget {1}</text></g>\n",
        x(budget),
        duration(budget)
    );
    for (row, (class, report)) in timed.iter().enumerate() {
        let (y, all) = (top + (row as f64 + 0.5) * LATENCY_ROW, report.latency_us);
        out += &format!("<text y='{}'>{}</text>", y + 4.0, class.name());
        out += &format!("<path class='line passed' d='M{:.1} {y}H{:.1}'/>", x(all.p50), x(all.max));
        for (kind, value) in [all.p50, all.p99, all.p999, all.max].into_iter().enumerate().rev() {
            out += &marker(kind, x(value), y, if value > budget { "stopped" } else { "passed" });
        }
    }
    for (kind, name) in ["p50", "p99", "p99.9", "max"].into_iter().enumerate() {
        let (x, y) = (LEFT + 6.0 + kind as f64 * 70.0, bottom + 34.0);
        out += &marker(kind, x, y, "passed");
        out += &format!("<text class='faint' x='{}' y='{}'>{name}</text>", x + 10.0, y + 4.0);
    }
    svg("Latency percentiles by class", bottom + 46.0, &out)
}

/// A strip of bars for each class that had frames.
pub fn traffic(timeline: &Timeline) -> Option<String> {
    let peak = |class: Class| timeline.slices.iter().map(|slice| slice[class as usize].seen).max();
    let classes: Vec<_> = Class::ALL
        .into_iter()
        .filter_map(|class| Some((class, peak(class).filter(|peak| *peak > 0)?)))
        .collect();
    if classes.is_empty() {
        return None;
    }
    let (seconds, count) = (timeline.width as f64 / SECOND as f64, timeline.slices.len() as f64);
    let (bottom, step) = (classes.len() as f64 * TRAFFIC_ROW, (RIGHT - LEFT) / count);
    let mut out = time_axis(seconds * count, bottom);
    for (row, (class, peak)) in classes.into_iter().enumerate() {
        let floor = (row + 1) as f64 * TRAFFIC_ROW;
        let (mut passed, mut stopped) = (String::new(), String::new());
        for (index, slice) in timeline.slices.iter().enumerate() {
            let (x, count) = (LEFT + index as f64 * step, slice[class as usize]);
            let mut y = floor;
            for (bars, frames) in [(&mut passed, count.passed), (&mut stopped, count.stopped())] {
                if frames > 0 {
                    let height = (frames as f64 / peak as f64 * TALLEST).clamp(THINNEST, TALLEST);
                    *bars += &format!("M{x:.2} {y:.1}v-{height:.1}h{step:.2}v{height:.1}z");
                    y -= height;
                }
            }
        }
        out += &format!(
            "<path class='rule' d='M{LEFT} {floor}H{RIGHT}'/>\
             <path class='passed' d='{passed}'/><path class='stopped' d='{stopped}'/>\
             <text y='{}'>{}</text><text class='faint' x='{}' y='{}'>peak {}/s</text>\n",
            floor - 16.0,
            class.name(),
            LEFT + 4.0,
            floor - TALLEST - 5.0,
            significant(peak as f64 / seconds),
        );
    }
    Some(svg("Frames a second by class", bottom + 22.0, &out))
}

/// At most ten ticks, at round times.
fn time_axis(seconds: f64, bottom: f64) -> String {
    let units = [("d", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0)];
    let unit = units.into_iter().find(|(_, unit)| seconds >= 5.0 * unit);
    let (name, unit) = unit.unwrap_or(("ms", 0.001));
    let span = seconds / unit;
    let mut steps = (0..8).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power)));
    let step = steps.find(|step| span < 10.0 * *step as f64).unwrap_or(usize::MAX);
    let draw = |time: u64| {
        let x = LEFT + time as f64 / span * (RIGHT - LEFT);
        tick(x, 0.0, bottom, &format!("{} {name}", grouped(time)))
    };
    (0..=span as u64).step_by(step).map(draw).collect()
}

fn tick(x: f64, top: f64, bottom: f64, label: &str) -> String {
    format!(
        "<path class='rule' d='M{x:.1} {top}V{bottom}'/>\
         <text class='faint' x='{x:.1}' y='{}' text-anchor='middle'>{label}</text>\n",
        bottom + 16.0
    )
}

/// For p50, p99, p99.9 and the maximum, by `kind`.
fn marker(kind: usize, x: f64, y: f64, colour: &str) -> String {
    let shape = match kind {
        0 => "<circle r='5'/>",
        1 => "<circle class='hollow' r='4.5'/>",
        2 => "<path d='M0-6L6 0 0 6-6 0z'/>",
        _ => "<path class='line' d='M0-8V8'/>",
    };
    format!("<g class='{colour}' transform='translate({x:.1} {y})'>{shape}</g>")
}

fn svg(label: &str, height: f64, contents: &str) -> String {
    format!(
        "<svg role='img' aria-label='{label}' viewBox='0 0 {WIDTH} {height}'>\n{contents}</svg>\n"
    )
}
