//! The report as one page, with no script and nothing to fetch.

mod activity;
mod charts;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use baywall_common::Class;

pub use self::activity::Activity;
use super::text::{grouped, significant};
use super::{ClassReport, Example, Report};
use crate::engine::causes;
use crate::policy::text::printable;

const STYLE: &str = include_str!("html/style.css");
/// Even if text from the wire were taken for markup, it could run and load nothing.
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
/// The streams that get a line of their own.
const LISTED: usize = 200;

impl Report {
    /// The verdict first, then latency, traffic over time, streams and denials. `subject` says what
    /// was measured.
    pub fn html(&self, subject: &str, activity: &Activity) -> String {
        let subject = escape(subject);
        let sections = [
            self.banner(),
            self.latency_section(),
            self.traffic_section(activity),
            self.stream_section(activity),
            reasons("Denials", &self.denied, self.bench.is_none().then_some("Nothing was denied.")),
            reasons("Alerts", &self.alerts, None),
            self.example_section(),
        ];
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{CONTENT_POLICY}\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>baywall: {subject}</title>\n<style>\n{STYLE}</style>\n\
             <header><b>baywall</b> {subject}</header>\n{}\
             <footer>baywall {}</footer>\n</html>\n",
            sections.concat(),
            env!("CARGO_PKG_VERSION"),
        )
    }

    fn banner(&self) -> String {
        let is_bad = self.over_budget() > 0 || self.bench.is_some_and(|totals| totals.lost > 0);
        let mood = match self.classes.values().any(|class| class.timed > 0) {
            _ if is_bad => "bad",
            true => "good",
            false => "unknown",
        };
        let verdict = escape(&self.verdict());
        let mut details = format!("<p>Timed: {}.</p>", self.timing.span());
        if let Some(totals) = self.bench {
            let [sent, duplicated, unexpected] =
                [totals.sent, totals.duplicated, totals.unexpected].map(grouped);
            let [rate, megabits] =
                [totals.frames_per_second, totals.megabits_per_second].map(significant);
            details += &format!(
                "<p>Sent: {sent}. Duplicated: {duplicated}. Unexpected: {unexpected}. \
                 Throughput: {rate} frames/s, {megabits} Mbit/s.</p>"
            );
        }
        if !self.denied.is_empty() {
            let count = grouped(self.denied.values().sum());
            details += &format!("<p><a href=\"#denials\">Denied: {count}</a></p>");
        }
        let warning =
            |text: &String| format!("<p class=\"warning\">Warning: {}</p>\n", escape(text));
        let warnings: String = self.warnings.iter().map(warning).collect();
        format!(
            "<div id=\"verdict\" class=\"{mood}\"><h1>{verdict}</h1>{details}</div>\n{warnings}"
        )
    }

    fn latency_section(&self) -> String {
        let classes = self.used_classes();
        let [passed, stopped] = self.outcomes();
        let latencies = ["p50 µs", "p99 µs", "p99.9 µs", "max µs", "over budget"];
        let headings = [&["class", "frames", passed, stopped][..], &latencies].concat();
        let row = |(class, report): &(Class, &ClassReport)| {
            let missing = report.lost.unwrap_or(report.denied);
            let [percentiles @ .., _] = report.latency_cells();
            let percentiles = percentiles.map(|cell| format!("<td>{cell}")).concat();
            let (frames, allowed) = (grouped(report.frames), grouped(report.allowed));
            let (name, missing, late) = (class.name(), fault(missing), fault(report.over_budget));
            format!(
                "<td class=\"text\">{name}<td>{frames}<td>{allowed}{missing}{percentiles}{late}"
            )
        };
        let chart = charts::latencies(&classes, self.budget_us);
        section("Latency", &(chart + &table(&headings, 1, classes.iter().map(row))))
    }

    fn traffic_section(&self, activity: &Activity) -> String {
        let [passed, stopped] = self.outcomes();
        let Some(chart) = charts::traffic(&activity.timeline) else { return String::new() };
        let key = format!(
            "<p>Frames a second, each class on its own scale: <span class=\"passed\">■</span> \
             {passed}, <span class=\"stopped\">■</span> {stopped}.</p>"
        );
        section("Traffic over time", &(key + &chart))
    }

    fn stream_section(&self, activity: &Activity) -> String {
        let mut streams = activity.streams();
        if streams.is_empty() {
            return String::new();
        }
        streams.sort_by_key(|stream| (stream.count.stopped() == 0, stream.class));
        let mut rest = activity.unlisted;
        streams.iter().skip(LISTED).for_each(|stream| rest.add(stream.count));
        let row = |stream: &&activity::Stream| {
            let texts = [stream.class.name(), &stream.name, &stream.source, &stream.destination];
            let texts = texts.map(|text| format!("<td class=\"text\">{}", escape(text))).concat();
            let rate = stream.rate().map_or("-".into(), significant);
            format!(
                "{texts}<td>{}{}<td>{rate}",
                grouped(stream.count.seen),
                fault(stream.count.stopped())
            )
        };
        let stopped = self.outcomes()[1];
        let headings = ["class", "stream", "from", "to", "frames", stopped, "frames/s"];
        let mut out = table(&headings, 4, streams.iter().take(LISTED).map(row));
        if rest.seen > 0 {
            let (seen, count) = (grouped(rest.seen), grouped(rest.stopped()));
            out +=
                &format!("<p>Frames of further streams: {seen}, of which {count} {stopped}.</p>");
        }
        section("Streams", &out)
    }

    fn example_section(&self) -> String {
        if self.examples.is_empty() {
            return String::new();
        }
        let item = |example: &Example| format!("<li>{}\n", escape(&example.to_string()));
        section(
            "Examples",
            &format!("<ul>\n{}</ul>", self.examples.iter().map(item).collect::<String>()),
        )
    }

    fn used_classes(&self) -> Vec<(Class, &ClassReport)> {
        let with_report = |class: Class| Some((class, self.classes.get(class.name())?));
        Class::ALL
            .into_iter()
            .filter_map(with_report)
            .filter(|(_, class)| class.is_used())
            .collect()
    }

    fn outcomes(&self) -> [&'static str; 2] {
        if self.bench.is_some() { ["arrived", "lost"] } else { ["allowed", "denied"] }
    }
}

fn reasons(title: &str, counts: &BTreeMap<String, u64>, if_none: Option<&str>) -> String {
    if counts.is_empty() {
        return if_none.map(|text| section(title, &format!("<p>{text}</p>"))).unwrap_or_default();
    }
    let causes = causes::all();
    let mut counts: Vec<_> = counts.iter().collect();
    counts.sort_by_key(|(_, count)| Reverse(**count));
    let row = |(name, count): (&String, &u64)| {
        let meaning =
            causes.iter().find(|cause| cause.name == name).map_or("", |cause| cause.meaning);
        let (name, meaning, count) = (escape(name), escape(meaning), grouped(*count));
        format!("<td class=\"text\"><code>{name}</code><td class=\"text\">{meaning}<td>{count}")
    };
    section(title, &table(&["reason", "meaning", "count"], 2, counts.into_iter().map(row)))
}

fn section(title: &str, contents: &str) -> String {
    let id = title.to_lowercase().replace(' ', "-");
    format!("<section id=\"{id}\"><h2>{title}</h2>\n{contents}</section>\n")
}

/// The first `texts` columns hold text, and the others numbers.
fn table(headings: &[&str], texts: usize, rows: impl Iterator<Item = String>) -> String {
    let heading = |(column, heading)| match column < texts {
        true => format!("<th class=\"text\">{heading}"),
        false => format!("<th>{heading}"),
    };
    let headings: String = headings.iter().enumerate().map(heading).collect();
    let rows: String = rows.map(|row| format!("<tr>{row}\n")).collect();
    format!("<table>\n<tr>{headings}\n{rows}</table>\n")
}

/// A cell with a count that should be zero.
fn fault(count: u64) -> String {
    if count == 0 { "<td>0".into() } else { format!("<td class=\"stopped\">{}", grouped(count)) }
}

fn escape(text: &str) -> String {
    let text = printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;")
}
