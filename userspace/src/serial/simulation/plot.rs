//! The experiment's results as an SVG plot.

use super::{Latencies, Results};

const LEFT: f64 = 56.0;
const RIGHT: f64 = 540.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 340.0;

type Series = (&'static str, &'static str, fn(&Latencies) -> Option<f64>);

const SERIES: [Series; 3] = [
    ("Hold-back", "#b3541e", |run| Some(run.hold_back.mean)),
    ("YASIR", "#1f62a8", |run| Some(run.yasir.mean)),
    ("Predictive", "#1d7a46", |run| run.predictive.map(|latency| latency.mean)),
];

impl Results {
    /// Mean latency against the number of distinct messages. The scale is logarithmic, since
    /// hold-back would otherwise flatten the other two.
    pub fn plot(&self) -> String {
        let most = self.runs.iter().map(|run| run.distinct).max().unwrap_or(1);
        let highest = self.runs.iter().map(|run| run.latencies.hold_back.mean).fold(32.0, f64::max);
        let (low, high) = (3, highest.log2().ceil() as u32);
        let x = |distinct: usize| LEFT + (RIGHT - LEFT) * distinct as f64 / most as f64;
        let y = |latency: f64| {
            BOTTOM - (BOTTOM - TOP) * (latency.log2() - f64::from(low)) / f64::from(high - low)
        };
        let text = |x: f64, y: f64, style: &str, text: &str| {
            format!("<text x='{x:.0}' y='{y:.0}' {style}>{text}</text>")
        };
        let mut parts = vec![
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 680 392' \
             font-family='sans-serif' font-size='13' fill='#222'>"
                .to_owned(),
            "<rect width='680' height='392' fill='#fff'/>".to_owned(),
            text(LEFT, 24.0, "font-weight='bold'", "Mean byte-times added by the pair (log scale)"),
            text((LEFT + RIGHT) / 2.0, 382.0, "text-anchor='middle'", "Distinct messages"),
        ];
        for latency in (low..=high).map(|power| 1u32 << power) {
            let y = y(latency.into());
            parts.push(format!("<path d='M{LEFT} {y:.0}H{RIGHT}' stroke='#ddd'/>"));
            parts.push(text(LEFT - 8.0, y + 4.0, "text-anchor='end'", &latency.to_string()));
        }
        for distinct in (0..=most).step_by(most.div_ceil(60) * 10) {
            let label = distinct.to_string();
            parts.push(text(x(distinct), BOTTOM + 20.0, "text-anchor='middle'", &label));
        }
        for (name, colour, pick) in SERIES {
            let Some(mean) = pick(&self.overall) else { continue };
            let points: Vec<_> = (self.runs.iter())
                .filter_map(|run| Some((x(run.distinct), y(pick(&run.latencies)?))))
                .map(|(x, y)| format!("{x:.1},{y:.1}"))
                .collect();
            parts.push(format!(
                "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='2' \
                 stroke-linecap='round'/>",
                points.join(" ")
            ));
            let label = format!("{name} {mean:.2}");
            parts.push(text(RIGHT + 10.0, y(mean) + 4.0, &format!("fill='{colour}'"), &label));
        }
        parts.join("\n") + "\n</svg>\n"
    }
}
