//! The report as a terminal shows it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use baywall_common::Class;

use super::{Appliance, ClassReport, Conversations, Example, Report, Throughput, Timing};
use crate::engine::causes;
use crate::policy::text::printable;

impl Report {
    /// The verdict, a table by class, then denials, alerts and warnings. It ends with a newline.
    pub fn text(&self) -> String {
        let has_no_ports =
            self.appliance.as_ref().is_some_and(|appliance| appliance.ports.is_empty());
        let sections = [
            if has_no_ports { String::new() } else { self.summary() + "\n" + &self.class_table() },
            counts("Denied", &self.denied),
            counts("Alerts", &self.alerts),
            self.examples(),
            self.fragments(),
            self.conversations.as_ref().map(Conversations::text).unwrap_or_default(),
            self.appliance.as_ref().map(Appliance::text).unwrap_or_default(),
            self.warnings.iter().map(|text| format!("Warning: {}\n", printable(text))).collect(),
        ];
        sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
    }

    fn summary(&self) -> String {
        let mut out = format!("{}\nTimed: {}.\n", self.verdict(), self.timing.span());
        if self.ready == Some(false) {
            out += "Not ready: a port is not attached, or a peer has not agreed keys.\n";
        }
        out + &self.bench.as_ref().map(Throughput::text).unwrap_or_default()
    }

    pub(super) fn verdict(&self) -> String {
        let budget = duration(self.budget_us);
        let timed: u64 = self.classes.values().map(|class| class.timed).sum();
        let slowest = self.classes.values().map(|class| class.latency_us.max).fold(0.0, f64::max);
        let slowest = duration(slowest);
        let latency = match self.over_budget() {
            _ if timed == 0 => format!("No frame was timed against the {budget} budget."),
            0 => format!("Within the {budget} budget: {} timed, slowest {slowest}.", frames(timed)),
            over => format!(
                "OVER the {budget} budget: {} of {} timed, slowest {slowest}.",
                grouped(over),
                frames(timed)
            ),
        };
        // A frame that never arrived has no latency, and must not pass for one within budget.
        match self.bench {
            Some(Throughput { lost, sent, .. }) if lost > 0 => {
                format!("LOST {} of {}. {latency}", grouped(lost), frames(sent))
            }
            _ => latency,
        }
    }

    fn class_table(&self) -> String {
        let mut classes: Vec<_> =
            self.classes.iter().filter(|(_, class)| class.is_used()).collect();
        if classes.is_empty() {
            return "No frames.\n".to_owned();
        }
        classes.sort_by_key(|(name, _)| {
            Class::ALL.iter().position(|class| class.name() == *name).unwrap_or(Class::COUNT)
        });
        let outcomes = match self.bench {
            Some(_) => ["arrived", "lost"],
            None => ["allowed", "denied"],
        };
        let latencies = ["p50 µs", "p99 µs", "p99.9 µs", "max µs", "over budget"];
        let headings = ["class", "frames"].into_iter().chain(outcomes).chain(latencies);
        let mut rows = vec![headings.map(str::to_owned).collect()];
        for (name, class) in classes {
            let missing = if self.bench.is_some() { class.lost.unwrap_or(0) } else { class.denied };
            let mut row = vec![printable(name)];
            row.extend([class.frames, class.allowed, missing].map(grouped));
            row.extend(class.latency_cells());
            rows.push(row);
        }
        table(&rows)
    }

    fn examples(&self) -> String {
        let mut examples: Vec<_> = self.examples.iter().collect();
        examples.sort_by_key(|example| &example.event);
        let lines: String = examples.iter().map(|example| format!("  {example}\n")).collect();
        if lines.is_empty() { lines } else { format!("For example\n{lines}") }
    }

    fn fragments(&self) -> String {
        if self.dnp3.fragments.is_empty() {
            return String::new();
        }
        let row = |(code, count): (&u8, &u64)| vec![format!("  function {code}"), grouped(*count)];
        let rows: Vec<_> = self.dnp3.fragments.iter().map(row).collect();
        format!("DNP3 fragments\n{}", table(&rows))
    }
}

impl std::fmt::Display for Example {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let part = |before: &str, text: &Option<String>, after: &str| {
            text.as_ref().map(|text| format!("{before}{text}{after}")).unwrap_or_default()
        };
        let (rule, source) = (part(" [", &self.rule, "]"), part(" from ", &self.source, ""));
        let fix = part("; to allow it: ", &self.fix, "");
        out.write_str(&printable(&format!("{}{rule}{source}: {}{fix}", self.event, self.message)))
    }
}

impl Timing {
    pub(super) fn span(self) -> &'static str {
        match self {
            Timing::Appliance => "from XDP receive to transmit, waiting in the ring included",
            Timing::EndToEnd => "end to end, from the sending port to the receiving port",
            Timing::Engine => "the engine alone, with no ports, rings or wire",
        }
    }
}

impl ClassReport {
    pub(super) fn is_used(&self) -> bool {
        self.frames > 0 || self.timed > 0 || self.lost.is_some_and(|lost| lost > 0)
    }

    pub(super) fn latency_cells(&self) -> [String; 5] {
        if self.timed == 0 {
            return ["-"; 5].map(str::to_owned);
        }
        let all = self.latency_us;
        let [p50, p99, p999, max] = [all.p50, all.p99, all.p999, all.max].map(significant);
        [p50, p99, p999, max, grouped(self.over_budget)]
    }
}

impl Throughput {
    fn text(&self) -> String {
        let [received, lost, duplicated, unexpected, rate] = [
            self.received,
            self.lost,
            self.duplicated,
            self.unexpected,
            self.frames_per_second.round() as u64,
        ]
        .map(grouped);
        format!(
            "Sent {}: {received} received, {lost} lost, {duplicated} duplicated, \
             {unexpected} unexpected.\n\
             Throughput: {rate} frames/s, {} Mbit/s, over {} s.\n",
            frames(self.sent),
            significant(self.megabits_per_second),
            significant(self.seconds),
        )
    }
}

/// Counts under a title, the largest first, each with its meaning.
fn counts(title: &str, counts: &BTreeMap<String, u64>) -> String {
    if counts.is_empty() {
        return String::new();
    }
    let mut counts: Vec<_> = counts.iter().collect();
    counts.sort_by_key(|(_, count)| Reverse(**count));
    let rows: Vec<_> = counts
        .iter()
        .map(|(name, count)| vec![format!("  {}", printable(name)), grouped(**count)])
        .collect();
    let (mut out, causes) = (format!("{title}\n"), causes::all());
    for (line, (name, _)) in table(&rows).lines().zip(counts) {
        out += &match causes.iter().find(|cause| cause.name == name) {
            Some(cause) => format!("{line}  {}\n", cause.meaning),
            None => format!("{line}\n"),
        };
    }
    out
}

/// Lays out rows of equal length: the first column to the left, the others to the right.
pub(super) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let mut out = String::new();
    for row in rows {
        for (column, cell) in row.iter().enumerate() {
            let width = width(column).unwrap_or(0);
            out +=
                &if column == 0 { format!("{cell:width$}") } else { format!("  {cell:>width$}") };
        }
        out.push('\n');
    }
    out
}

fn frames(count: u64) -> String {
    format!("{} frame{}", grouped(count), if count == 1 { "" } else { "s" })
}

pub(super) fn grouped(number: u64) -> String {
    let mut digits = number.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

pub(super) fn duration(microseconds: f64) -> String {
    if microseconds < 1000.0 {
        format!("{} µs", (microseconds * 100.0).round() / 100.0)
    } else {
        format!("{} ms", microseconds.round() / 1000.0)
    }
}

/// About three digits, which is as much as the histograms hold.
pub(super) fn significant(number: f64) -> String {
    match number {
        ..10.0 => format!("{number:.2}"),
        10.0..100.0 => format!("{number:.1}"),
        _ => grouped(number.round() as u64),
    }
}
