//! What `replay`, `status` and `bench` report. Scripts depend on the JSON keys.

pub mod html;
mod state;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;

use baywall_common::{Class, Nanos, SECOND};
use serde::{Deserialize, Deserializer, Serialize, de};

pub use self::state::{Appliance, Conversations, PortStatus};
use crate::record::{Detail, Event};
use crate::tally::{ClassTally, Tally};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Whether the ports are attached and every peer has agreed keys. Only `status` has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ready: Option<bool>,
    pub timing: Timing,
    pub budget_us: f64,
    pub frames: u64,
    #[serde(flatten)]
    pub bench: Option<Throughput>,
    /// Every class, by [`Class::name`], whether or not it had frames.
    pub classes: BTreeMap<String, ClassReport>,
    /// Drops of frames and of messages, by reason.
    pub denied: BTreeMap<String, u64>,
    /// Oddities that were let through, by name.
    pub alerts: BTreeMap<String, u64>,
    /// The first few events of each kind. Only `replay` has them; an appliance has its log.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub examples: Vec<Example>,
    pub dnp3: Dnp3Report,
    #[serde(flatten)]
    pub conversations: Option<Conversations>,
    #[serde(flatten)]
    pub appliance: Option<Appliance>,
    /// Reasons to doubt the figures, such as a capture that is cut short.
    pub warnings: Vec<String>,
}

/// The span that the latencies cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timing {
    /// From XDP receive to transmit, waiting in the ring included.
    #[serde(rename = "xdp_to_transmit")]
    Appliance,
    /// From the sending port to the receiving port.
    #[serde(rename = "end_to_end")]
    EndToEnd,
    /// The decision alone, with no I/O.
    #[serde(rename = "engine")]
    Engine,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClassReport {
    pub frames: u64,
    pub allowed: u64,
    pub denied: u64,
    /// Frames that were sent and never arrived. Only `bench` has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
    /// How many frames `latency_us` and `over_budget` describe.
    pub timed: u64,
    pub over_budget: u64,
    pub latency_us: Percentiles,
}

/// In microseconds; all zero when nothing was timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dnp3Report {
    /// Whole application fragments, by function code.
    #[serde(deserialize_with = "by_function_code")]
    pub fragments: BTreeMap<u8, u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Example {
    pub event: String,
    pub rule: Option<String>,
    pub source: Option<String>,
    pub message: String,
    pub fix: Option<String>,
}

/// What `bench` sent and got back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Throughput {
    pub sent: u64,
    pub received: u64,
    pub lost: u64,
    /// Further copies of frames that had already arrived.
    pub duplicated: u64,
    /// Frames that arrived and match none that was sent.
    pub unexpected: u64,
    pub seconds: f64,
    pub frames_per_second: f64,
    pub megabits_per_second: f64,
}

impl Report {
    /// `budget` must be the one that the tally's latencies were recorded against.
    pub fn new(tally: &Tally, timing: Timing, budget: Nanos) -> Report {
        let class = |class: Class| (class.name().to_owned(), ClassReport::new(tally.class(class)));
        let classes = BTreeMap::from(Class::ALL.map(class));
        Report {
            ready: None,
            timing,
            budget_us: microseconds(budget),
            frames: classes.values().map(|class| class.frames).sum(),
            bench: None,
            classes,
            denied: owned(&tally.denied),
            alerts: owned(&tally.alerts),
            dnp3: Dnp3Report { fragments: tally.fragments.clone() },
            examples: Vec::new(),
            conversations: None,
            appliance: None,
            warnings: Vec::new(),
        }
    }

    pub fn class_mut(&mut self, class: Class) -> &mut ClassReport {
        self.classes.entry(class.name().to_owned()).or_default()
    }

    /// The frames of every class that took longer than the budget.
    pub fn over_budget(&self) -> u64 {
        self.classes.values().map(|class| class.over_budget).sum()
    }
}

impl From<Event> for Example {
    fn from(event: Event) -> Example {
        let Detail { rule, source, message, fix, .. } = event.detail;
        Example { event: event.name.into(), rule, source, message, fix }
    }
}

impl ClassReport {
    fn new(tally: &ClassTally) -> ClassReport {
        let latency = &tally.latency;
        ClassReport {
            frames: tally.allowed + tally.denied,
            allowed: tally.allowed,
            denied: tally.denied,
            lost: None,
            timed: latency.histogram.len(),
            over_budget: latency.over_budget,
            latency_us: Percentiles {
                p50: microseconds(latency.quantile(0.5)),
                p99: microseconds(latency.quantile(0.99)),
                p999: microseconds(latency.quantile(0.999)),
                max: microseconds(latency.max),
            },
        }
    }
}

fn microseconds(time: Nanos) -> f64 {
    time as f64 / (SECOND / 1_000_000) as f64
}

fn owned(counts: &BTreeMap<&'static str, u64>) -> BTreeMap<String, u64> {
    counts.iter().map(|(name, count)| ((*name).to_owned(), *count)).collect()
}

/// Under `#[serde(flatten)]` keys arrive as buffered strings, which serde will not read as numbers.
fn by_function_code<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<u8, u64>, D::Error> {
    BTreeMap::<String, u64>::deserialize(input)?
        .into_iter()
        .map(|(code, count)| Ok((code.parse().map_err(de::Error::custom)?, count)))
        .collect()
}
