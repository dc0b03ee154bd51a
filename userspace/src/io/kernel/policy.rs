//! The maps that hold the policy.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use baywall_common::frame::Ip;
use baywall_common::rate::{Rate, StreamBuckets};
use baywall_common::tables::{FlowKey, LinkKey, MAX_RULES, Rule, Settings, Siblings, Throttle};

use super::{Plain, take};
use crate::engine::tables::{Compiled, Match};

/// A generation is left alone for this long after it goes out of force, for the frames that it is
/// still judging. One takes less than a microsecond.
const GRACE: Duration = Duration::from_millis(20);

type Buckets = [u64; size_of::<StreamBuckets<u64>>() / 8];

pub struct PolicyMaps {
    generation: Array<MapData, u32>,
    settings: Array<MapData, Plain<Settings>>,
    links: HashMap<MapData, Plain<LinkKey>, Plain<Siblings>>,
    rules: Array<MapData, Plain<Rule>>,
    flows: HashMap<MapData, Plain<FlowKey>, Plain<Rule>>,
    buckets: Array<MapData, Buckets>,
    throttles: HashMap<MapData, [u64; 2], Plain<Throttle<u64>>>,
    /// The keys that each generation has in the maps.
    keys: [(Vec<LinkKey>, Vec<FlowKey>); 2],
    /// The slots of each generation's rules.
    slots: [std::collections::HashMap<Match, u32>; 2],
    idle: u32,
    idle_since: Option<Instant>,
    throttled: Vec<(IpAddr, u32)>,
}

impl PolicyMaps {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<PolicyMaps> {
        Ok(PolicyMaps {
            generation: take(ebpf, "GENERATION")?,
            settings: take(ebpf, "SETTINGS")?,
            links: take(ebpf, "LINKS")?,
            rules: take(ebpf, "RULES")?,
            flows: take(ebpf, "FLOWS")?,
            buckets: take(ebpf, "STREAM_BUCKETS")?,
            throttles: take(ebpf, "THROTTLES")?,
            keys: Default::default(),
            slots: Default::default(),
            idle: 0,
            idle_since: None,
            throttled: Vec::new(),
        })
    }

    pub(super) fn install(&mut self, tables: &Compiled) -> Result<()> {
        self.prepare(tables)?;
        self.commit()?;
        self.idle_since = None;
        Ok(())
    }

    /// Fills the idle generation. If this fails, the one in force is unharmed.
    pub fn prepare(&mut self, tables: &Compiled) -> Result<()> {
        if let Some(since) = self.idle_since {
            std::thread::sleep(GRACE.saturating_sub(since.elapsed()));
        }
        let generation = self.idle;
        let (link_keys, flow_keys) = &mut self.keys[generation as usize];
        while let Some(key) = link_keys.pop() {
            self.links.remove(&Plain(key))?;
        }
        while let Some(key) = flow_keys.pop() {
            self.flows.remove(&Plain(key))?;
        }
        self.settings.set(generation, Plain(*tables.settings), 0)?;
        self.slots[generation as usize] =
            tables.matches.iter().copied().zip(generation * MAX_RULES..).collect();
        for ((slot, rule), frames) in
            (generation * MAX_RULES..).zip(&tables.rules).zip(&tables.matches)
        {
            self.rules.set(slot, Plain(*rule), 0)?;
            let earlier = self.slots[1 - generation as usize].get(frames);
            for port in 0..2 {
                let kept =
                    earlier.map(|slot| self.buckets.get(&(slot * 2 + port), 0)).transpose()?;
                self.buckets.set(slot * 2 + port, kept.unwrap_or_default(), 0)?;
            }
        }
        for (key, siblings) in &tables.links {
            let key = LinkKey { generation, ..*key };
            self.links.insert(Plain(key), Plain(*siblings), 0)?;
            link_keys.push(key);
        }
        for (key, rule) in &tables.flows {
            let key = FlowKey { generation, ..*key };
            self.flows.insert(Plain(key), Plain(*rule), 0)?;
            flow_keys.push(key);
        }
        Ok(())
    }

    /// Puts the prepared generation in force.
    pub fn commit(&mut self) -> Result<()> {
        self.generation.set(0, self.idle, 0)?;
        (self.idle, self.idle_since) = (1 - self.idle, Some(Instant::now()));
        Ok(())
    }

    /// Limits these DNP3 sources to so many frames a second, and no others.
    pub fn throttle(&mut self, sources: Vec<(IpAddr, u32)>) -> Result<()> {
        let before = std::mem::replace(&mut self.throttled, sources);
        for (address, _) in before.iter().filter(|source| !self.throttled.contains(source)) {
            // It may be listed twice, for two links.
            self.throttles.remove(&Ip::words(*address)).ok();
        }
        for (address, frames) in self.throttled.iter().filter(|source| !before.contains(source)) {
            let throttle = Throttle { rate: Rate::per_second(*frames), bucket: 0 };
            self.throttles.insert(Ip::words(*address), Plain(throttle), 0)?;
        }
        Ok(())
    }
}
