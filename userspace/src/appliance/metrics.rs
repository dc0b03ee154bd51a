//! The status in Prometheus's text format. Scripts depend on the names.

use std::fmt::{Display, Write};

use baywall_common::{Class, Nanos, SECOND};

use crate::report::Report;
use crate::tally::Tally;

/// In microseconds. 600 is the network's share of a trip, and 4,000 the whole.
const BUCKETS: [Nanos; 13] = [1, 5, 10, 25, 50, 100, 250, 600, 1000, 2000, 4000, 10_000, 100_000];

#[derive(Default)]
struct Page {
    text: String,
    /// The metric that samples are being added to.
    name: &'static str,
}

pub fn page(report: &Report, tally: &Tally) -> String {
    let mut page = Page::default();
    page.metric("ready", "gauge", "1 once the ports are attached and every peer has agreed keys.");
    page.sample(&[], u8::from(report.ready == Some(true)));
    page.metric("budget_seconds", "gauge", "The latency above which a frame counts as late.");
    page.sample(&[], report.budget_us / 1e6);
    page.traffic(report);
    page.latency(tally);
    page.state(report);
    page.text
}

impl Page {
    fn traffic(&mut self, report: &Report) {
        self.metric("frames_total", "counter", "Frames, by class and verdict.");
        for (name, class) in &report.classes {
            self.sample(&[("class", name), ("verdict", "allowed")], class.allowed);
            self.sample(&[("class", name), ("verdict", "denied")], class.denied);
        }
        self.metric("over_budget_total", "counter", "Frames that took longer than the budget.");
        for (name, class) in &report.classes {
            self.sample(&[("class", name)], class.over_budget);
        }
        self.metric("denied_total", "counter", "Frames and messages that were denied, by reason.");
        report.denied.iter().for_each(|(reason, count)| self.sample(&[("reason", reason)], count));
        self.metric("alerts_total", "counter", "Oddities that were let through, by reason.");
        report.alerts.iter().for_each(|(reason, count)| self.sample(&[("reason", reason)], count));
        self.metric(
            "dnp3_fragments_total",
            "counter",
            "DNP3 application fragments, by function code.",
        );
        for (code, count) in &report.dnp3.fragments {
            self.sample(&[("function", &code.to_string())], count);
        }
    }

    fn latency(&mut self, tally: &Tally) {
        self.metric("latency_seconds", "histogram", "From XDP receive to transmit.");
        for class in Class::ALL {
            let (latency, label) = (&tally.class(class).latency, ("class", class.name()));
            let total = latency.histogram.len();
            for bound in BUCKETS {
                let count = latency.histogram.count_between(0, bound * 1000);
                self.line("_bucket", &[label, ("le", &(bound as f64 / 1e6).to_string())], count);
            }
            self.line("_bucket", &[label, ("le", "+Inf")], total);
            self.line("_sum", &[label], latency.sum as f64 / SECOND as f64);
            self.line("_count", &[label], total);
        }
    }

    fn state(&mut self, report: &Report) {
        if let Some(conversations) = &report.conversations {
            self.metric("connections", "gauge", "Inspected connections that are open.");
            self.sample(&[], conversations.connections);
        }
        let Some(appliance) = &report.appliance else { return };
        self.metric("info", "gauge", "The appliance's name, release and mode.");
        self.sample(
            &[
                ("name", &appliance.name),
                ("version", &appliance.version),
                ("mode", &appliance.mode),
            ],
            1,
        );
        self.metric("uptime_seconds", "gauge", "The time since start-up.");
        self.sample(&[], appliance.uptime_s);
        self.metric("reloads_total", "counter", "Policies that were reloaded.");
        self.sample(&[], appliance.reloads);
        self.metric("reload_failed", "gauge", "1 if the latest reload was refused.");
        self.sample(&[], u8::from(appliance.reload_error.is_some()));
        self.metric("unlogged_events_total", "counter", "Events that the log could not take.");
        self.sample(&[], appliance.unlogged);
        self.metric("port_link", "gauge", "1 while the port has its link.");
        for port in &appliance.ports {
            self.sample(
                &[("side", &port.side), ("interface", &port.interface)],
                u8::from(port.link),
            );
        }
        self.metric("peer_ready", "gauge", "1 while keys are agreed with the peer.");
        for peer in &appliance.peers {
            self.sample(&[("peer", &peer.name)], u8::from(peer.ready));
        }
        self.metric("serial_ready", "gauge", "1 while the serial line has keys.");
        for line in &appliance.serial {
            self.sample(&[("line", &line.name)], u8::from(line.ready));
        }
    }

    fn metric(&mut self, name: &'static str, kind: &str, help: &str) {
        self.name = name;
        self.text += &format!("# HELP baywall_{name} {help}\n# TYPE baywall_{name} {kind}\n");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape =
            |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        writeln!(self.text, "baywall_{}{suffix}{labels} {value}", self.name).ok();
    }
}
