//! `[[aggregator]]`: a master whose event buffer its outstations share.

use std::collections::HashMap;
use std::net::IpAddr;

use baywall_common::{MILLISECOND, Nanos};

use super::error::Parsed;
use super::table::{Table, Unique};
use super::{Policy, values, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Aggregator {
    /// Every `[[dnp3]]` link with this master shares the buffer.
    pub ip: IpAddr,
    /// Events of each type.
    pub buffer: u32,
    pub drained_every: Nanos,
}

pub(super) fn read(top: &Table) -> Parsed<Vec<Aggregator>> {
    let mut aggregators = Vec::new();
    let mut declared = Unique::default();
    for table in top.tables("aggregator", &["ip", "buffer", "drained_every"])? {
        let ip = values::ip(table.need("ip", "\"192.0.2.1\"")?)?;
        declared.claim(ip, table.at_key("ip"), || {
            (format!("the aggregator {ip} is declared twice"), "remove one")
        })?;
        aggregators.push(Aggregator {
            ip,
            buffer: table.need("buffer", "50")?.number(1..=1_000_000)?,
            drained_every: values::duration(table.need("drained_every", "\"10s\"")?, MILLISECOND)?,
        });
    }
    Ok(aggregators)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let describe = |Aggregator { ip, buffer, drained_every }: &Aggregator| {
        let period = words::duration(*drained_every);
        format!("{ip}: its outstations share {buffer} events of each type every {period}")
    };
    policy.aggregators.iter().map(describe).collect()
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    let mut sources = HashMap::new();
    for link in &policy.dnp3 {
        *sources.entry(link.master.ip).or_insert(0) += 1;
    }
    for Aggregator { ip, buffer, .. } in &policy.aggregators {
        match sources.get(ip) {
            None => warnings.push(format!("aggregator {ip} is the master of no [[dnp3]] link")),
            Some(count) if count > buffer => warnings.push(format!(
                "aggregator {ip} has {count} outstations, and its buffer of {buffer} cannot hold an event from each"
            )),
            Some(_) => {}
        }
    }
}
