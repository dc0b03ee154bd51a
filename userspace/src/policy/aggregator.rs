//! `[[aggregator]]`: a master whose event buffer its outstations share.

use std::collections::BTreeMap;
use std::net::IpAddr;

use baywall_common::{MILLISECOND, Nanos};

use super::error::{Parsed, quoted};
use super::table::{Table, Unique, Value};
use super::{Dnp3, Policy, values, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Aggregator {
    /// Every `[[dnp3]]` link with this master shares the buffer.
    pub ip: IpAddr,
    /// Events of each type.
    pub buffer: u32,
    pub drained_every: Nanos,
    pub sharing: Sharing,
}

/// The keys that may be left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sharing {
    /// The types whose buffer is not of the common size. `None` keeps only each point's most
    /// recent value, and so cannot overflow.
    pub buffers: BTreeMap<EventType, Option<u32>>,
    /// The most events, of all types together, that one poll of the control centre takes.
    pub per_poll: Option<u32>,
    /// How much of each buffer is set aside for its sources, and never lent.
    pub reserved_percent: u32,
    /// By the name of the link. A link that is not here weighs 1.
    pub weights: BTreeMap<String, u32>,
}

/// Events of one type share a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventType {
    Binary,
    Counter,
    Analog,
    Other,
}

impl Aggregator {
    /// `None` if events of that type need no pacing.
    pub fn size_of(&self, kind: EventType) -> Option<u32> {
        self.sharing.buffers.get(&kind).copied().unwrap_or(Some(self.buffer))
    }

    /// The fewest events that any limit lets through between two polls.
    pub fn tightest_limit(&self) -> Option<u32> {
        let smallest = EventType::ALL.into_iter().filter_map(|kind| self.size_of(kind)).min()?;
        Some(smallest.min(self.sharing.per_poll.unwrap_or(u32::MAX)))
    }

    pub fn weight_of(&self, link: &Dnp3) -> u32 {
        self.sharing.weights.get(&link.name).copied().unwrap_or(1)
    }

    pub fn sources<'a>(&self, policy: &'a Policy) -> impl Iterator<Item = &'a Dnp3> + use<'a> {
        let ip = self.ip;
        policy.dnp3.iter().filter(move |link| link.master.ip == ip)
    }
}

impl Sharing {
    /// The events reserved for each of these weights, of `size` in all. Each gets one before the
    /// weights count. If not even that fits, nothing is reserved and the sources take turns.
    pub fn reserve(&self, size: u32, weights: &[u32]) -> Vec<u32> {
        let (size, count) = (u64::from(size), weights.len() as u64);
        if count > size {
            return vec![0; weights.len()];
        }
        let rest = (size * u64::from(self.reserved_percent) / 100).saturating_sub(count);
        let total: u64 = weights.iter().copied().map(u64::from).sum();
        weights.iter().map(|&weight| 1 + (rest * u64::from(weight) / total) as u32).collect()
    }
}

impl Default for Sharing {
    fn default() -> Sharing {
        let (buffers, weights) = Default::default();
        Sharing { buffers, per_poll: None, reserved_percent: 80, weights }
    }
}

impl EventType {
    pub const ALL: [EventType; 4] =
        [EventType::Binary, EventType::Counter, EventType::Analog, EventType::Other];

    pub const fn name(self) -> &'static str {
        match self {
            EventType::Binary => "binary",
            EventType::Counter => "counter",
            EventType::Analog => "analog",
            EventType::Other => "other",
        }
    }
}

const KEYS: &[&str] =
    &["ip", "buffer", "drained_every", "buffers", "per_poll", "reserved_percent", "weights"];

pub(super) fn read(top: &Table) -> Parsed<Vec<Aggregator>> {
    let mut aggregators = Vec::new();
    let mut declared = Unique::default();
    for table in top.tables("aggregator", KEYS)? {
        let ip = values::ip(table.need("ip", "\"192.0.2.1\"")?)?;
        declared.claim(ip, table.at_key("ip"), || {
            (format!("the aggregator {ip} is declared twice"), "remove one")
        })?;
        aggregators.push(Aggregator {
            ip,
            buffer: events(table.need("buffer", "50")?)?,
            drained_every: values::duration(table.need("drained_every", "\"10s\"")?, MILLISECOND)?,
            sharing: Sharing {
                buffers: table.get("buffers", buffers)?.unwrap_or_default(),
                per_poll: table.get("per_poll", events)?,
                reserved_percent: table
                    .get("reserved_percent", |value| value.number(1..=100))?
                    .unwrap_or(Sharing::default().reserved_percent),
                weights: table.get("weights", weights)?.unwrap_or_default(),
            },
        });
    }
    Ok(aggregators)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let mut lines = Vec::new();
    for Aggregator { ip, buffer, drained_every, sharing } in &policy.aggregators {
        let period = words::duration(*drained_every);
        lines.push(format!(
            "{ip}: its outstations share {buffer} events of each type every {period}"
        ));
        lines.extend(sharing.buffers.iter().map(|(kind, size)| match size {
            Some(size) => format!("  the {} buffer holds {size}", kind.name()),
            None => format!("  the {} buffer keeps latest values, and is not paced", kind.name()),
        }));
        lines
            .extend(sharing.per_poll.map(|most| format!("  one poll takes at most {most} in all")));
        if sharing.reserved_percent != Sharing::default().reserved_percent {
            lines.push(format!("  {}% is reserved, and the rest lent", sharing.reserved_percent));
        }
        let weights = sharing.weights.iter();
        lines.extend(weights.map(|(name, weight)| format!("  {} weighs {weight}", quoted(name))));
    }
    lines
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    for aggregator in &policy.aggregators {
        let Aggregator { ip, sharing, .. } = aggregator;
        let count = aggregator.sources(policy).count();
        match aggregator.tightest_limit() {
            _ if count == 0 => {
                warnings.push(format!("aggregator {ip} is the master of no [[dnp3]] link"));
            }
            Some(limit) if count > limit as usize => {
                let what = if sharing.per_poll == Some(limit) { "per_poll" } else { "buffer" };
                warnings.push(format!(
                    "aggregator {ip} has {count} outstations, and its {what} of {limit} cannot \
                     hold an event from each; the shares do not fit, so the outstations take turns"
                ));
            }
            _ => {}
        }
        for name in sharing.weights.keys() {
            if !aggregator.sources(policy).any(|link| link.name == *name) {
                warnings.push(format!(
                    "aggregator {ip} has a weight for {}, which is none of its [[dnp3]] links",
                    quoted(name)
                ));
            }
        }
    }
}

fn events(value: Value) -> Parsed<u32> {
    value.number(1..=1_000_000)
}

fn buffers(value: Value) -> Parsed<BTreeMap<EventType, Option<u32>>> {
    let table = value.table(&EventType::ALL.map(EventType::name))?;
    let size = |value: Value| match value.raw.is_str() {
        true => value.word(&[("latest", None)]),
        false => events(value).map(Some),
    };
    let mut buffers = BTreeMap::new();
    for kind in EventType::ALL {
        buffers.extend(table.get(kind.name(), size)?.map(|size| (kind, size)));
    }
    Ok(buffers)
}

fn weights(value: Value<'_>) -> Parsed<BTreeMap<String, u32>> {
    let Some(entries) = value.raw.as_table() else {
        return Err(value.must_be("a table", "name the links, as in `weights = { feeder1 = 3 }`"));
    };
    let weight = |(name, weight): (&toml::Spanned<_>, &toml::Spanned<_>)| {
        let weight = Value { raw: weight.get_ref(), at: weight.span().start, ..value };
        Ok((ToString::to_string(name.get_ref()), weight.number(1..=1000)?))
    };
    entries.iter().map(weight).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    /// Three links, named "dnp3 1" to "dnp3 3", and their aggregator with more keys.
    fn parse(keys: &str) -> Result<Policy, String> {
        let mut text = "version = 1\n".to_owned();
        for address in 2..5 {
            text += &format!(
                "[[dnp3]]\nmaster = {{ ip = '198.18.0.1', address = 1 }}\n\
                 outstation = {{ ip = '198.18.0.2', address = {address} }}\n\
                 allow = [{{ functions = 'all' }}]\n"
            );
        }
        text += "[[aggregator]]\nip = '198.18.0.1'\nbuffer = 50\ndrained_every = '10s'\n";
        Policy::parse((text + keys).as_bytes(), Path::new("p")).map_err(|error| error.to_string())
    }

    #[test]
    fn every_key_is_read_and_told() {
        let keys = "buffers = { binary = 200, analog = 'latest' }\nper_poll = 30\n\
                    reserved_percent = 50\nweights = { 'dnp3 2' = 4 }";
        let policy = parse(keys).unwrap();
        let aggregator = &policy.aggregators[0];
        let sizes = EventType::ALL.map(|kind| aggregator.size_of(kind));
        assert_eq!(sizes, [Some(200), Some(50), None, Some(50)]);
        assert_eq!(aggregator.tightest_limit(), Some(30));
        let weights: Vec<_> = policy.dnp3.iter().map(|link| aggregator.weight_of(link)).collect();
        assert_eq!(aggregator.sharing.reserve(30, &weights), [3, 9, 3]);
        assert_eq!(policy.warnings(), [""; 0]);
        assert_eq!(
            describe(&policy)[1..],
            [
                "  the binary buffer holds 200",
                "  the analog buffer keeps latest values, and is not paced",
                "  one poll takes at most 30 in all",
                "  50% is reserved, and the rest lent",
                "  \"dnp3 2\" weighs 4",
            ]
        );
    }

    #[test]
    fn bad_values_are_refused() {
        for (keys, expected) in [
            ("buffers = { analogue = 5 }", "did you mean `analog`"),
            ("buffers = { analog = 'last' }", "\"latest\""),
            ("buffers = { analog = 0 }", "from 1 to"),
            ("per_poll = 0", "from 1 to"),
            ("reserved_percent = 101", "from 1 to 100"),
            ("weights = 3", "a table"),
            ("weights = { a = 0 }", "from 1 to 1000"),
        ] {
            let error = parse(keys).unwrap_err();
            assert!(error.contains(expected), "{keys}: {error}");
        }
    }

    #[test]
    fn shares_that_cannot_fit_and_stray_weights_are_warned_of() {
        for (keys, expected) in [
            ("per_poll = 2", "its per_poll of 2 cannot hold"),
            ("buffers.counter = 2", "its buffer of 2 cannot hold"),
            ("weights.feeder = 2", "a weight for \"feeder\""),
        ] {
            let warnings = parse(keys).unwrap().warnings();
            assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{warnings:?}");
        }
    }

    #[test]
    fn reserves_fit_and_leave_nobody_out() {
        let sharing = Sharing::default();
        assert_eq!(sharing.reserve(50, &[1, 1]), [20, 20]);
        assert_eq!(sharing.reserve(3, &[1000, 1, 1]), [1, 1, 1]);
        assert_eq!(sharing.reserve(2, &[1, 1, 1]), [0, 0, 0]);
    }
}
