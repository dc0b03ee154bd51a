//! The event limiter, which shares an aggregator's buffer among its sources.
//!
//! | Layer | Modules |
//! |---|---|
//! | How many events may pass | `pool`, `quota` |
//! | Which events are new, and which are owed | `events`, `backlog`, `doubt` |
//! | DNP3's sequences and confirms on both legs | `pacer`, `exchange`; `observer` if passive |
//! | Which source is to blame | `conduct`, `overflow` |
//! | What outlives a conversation | `buffer` |

mod backlog;
mod buffer;
mod conduct;
mod doubt;
mod events;
mod exchange;
pub mod model;
mod observer;
mod overflow;
mod pacer;
mod pool;
mod quota;
mod status;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;

use baywall_common::Nanos;

use self::buffer::Buffer;
use self::overflow::Watch;
use self::pacer::Pacer;
pub use self::status::SourceStatus;
use crate::dnp3::Fragment;
use crate::record::Record;
use crate::stage::{Chain, Flow, Setup, Shared, Stage};

baywall_common::reasons! {
    /// What the limiter refuses, or warns of.
    Reason {
        Uncountable = "flood.uncountable": "the response cannot be read to its end, so its events cannot be counted",
        BacklogFull = "flood.backlog_full": "its source already has as many events held as it may",
        Held = "flood.held": "a source is over its share of an aggregator's buffer, so its events wait",
        Throttled = "flood.throttled": "a source keeps sending more than its share, so its frames are limited too",
        Quarantined = "flood.quarantined": "an aggregator keeps overflowing, so the events of the source responsible wait until it calms down",
        Overflow = "flood.overflow": "an aggregator keeps overflowing, and no further source stands out as the cause",
        Stranded = "flood.stranded": "a conversation ended while events were held that their source will not send again",
    }
}

/// The buffers of all aggregators. They outlive conversations and reloads.
pub struct Limiter {
    buffers: BTreeMap<IpAddr, Shared<Buffer>>,
}

impl Limiter {
    pub fn new(setup: &Setup) -> Limiter {
        let mut limiter = Limiter { buffers: BTreeMap::new() };
        limiter.reconfigure(setup);
        limiter
    }

    pub fn reconfigure(&mut self, setup: &Setup) {
        let mut old = std::mem::take(&mut self.buffers);
        for aggregator in &setup.policy.aggregators {
            let buffer = old.remove(&aggregator.ip).unwrap_or_default();
            buffer.lock().configure(aggregator, &setup.policy);
            self.buffers.insert(aggregator.ip, buffer);
        }
        old.values().for_each(|buffer| buffer.lock().dismiss());
    }

    /// The appliance stops, and what is held goes with it. Call it before the conversations close.
    pub fn finish(&mut self, now: Nanos, record: &mut Record) {
        self.buffers.values().for_each(|buffer| buffer.lock().abandon(now, record));
    }

    /// Paces the flow if its master is an aggregator, and watches it if its outstation is one.
    pub fn stage(&mut self, setup: &Setup, flow: &Flow) -> Option<Box<dyn Stage<Fragment>>> {
        let mut stages: Vec<Box<dyn Stage<Fragment>>> = Vec::new();
        if let Some(buffer) = self.buffers.get(&flow.client.ip()) {
            // A flow to a broadcast address carries no responses.
            let links = setup.dnp3(flow).map(|(_, link)| link);
            let links = links.filter(|link| link.outstation.ip == flow.server.ip());
            stages.push(Box::new(Pacer::new(buffer.clone(), links, flow.passive)));
        }
        if let Some(buffer) = self.buffers.get(&flow.server.ip()) {
            stages.push(Box::new(Watch::new(buffer.clone())));
        }
        (!stages.is_empty()).then(|| Chain::join(stages))
    }

    pub fn status(&self, now: Nanos) -> Vec<SourceStatus> {
        self.buffers.iter().flat_map(|(ip, buffer)| buffer.lock().status(*ip, now)).collect()
    }

    /// The sources that XDP is to slow down, each with its frames a second.
    pub fn throttled(&self, now: Nanos) -> Vec<(IpAddr, u32)> {
        let limits = self.buffers.values().flat_map(|buffer| buffer.lock().throttled(now));
        limits.collect::<BTreeMap<_, _>>().into_iter().collect()
    }
}
