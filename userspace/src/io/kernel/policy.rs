//! The maps that hold the policy.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};
use baywall_common::Port;
use baywall_common::frame::Ip;
use baywall_common::links::{Link, MAX_LINKS};
use baywall_common::rate::{Rate, StreamBuckets};
use baywall_common::tables::{Control, FlowKey, MAX_RULES, Rule, Settings, Throttle, bucket_place};

use super::{Plain, take};
use crate::engine::tables::{Compiled, Match};

/// A generation is left alone for this long after it goes out of force, for the frames that it is
/// still judging. One takes less than a microsecond.
const GRACE: Duration = Duration::from_millis(20);

type Buckets = [u64; size_of::<StreamBuckets<u64>>() / 8];

pub struct PolicyMaps {
    control: Array<MapData, Plain<Control>>,
    settings: Array<MapData, Plain<Settings>>,
    links: Array<MapData, Plain<Link>>,
    rules: Array<MapData, Plain<Rule>>,
    flows: HashMap<MapData, Plain<FlowKey>, Plain<Rule>>,
    buckets: Array<MapData, Buckets>,
    throttles: HashMap<MapData, [u64; 2], Plain<Throttle<u64>>>,
    /// The keys that each generation has in `flows`.
    flow_keys: [Vec<FlowKey>; 2],
    /// The slots of each generation's rules.
    slots: [std::collections::HashMap<Match, u32>; 2],
    idle: u32,
    idle_since: Option<Instant>,
    throttled: Vec<(IpAddr, u32)>,
}

impl PolicyMaps {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<PolicyMaps> {
        Ok(PolicyMaps {
            control: take(ebpf, "CONTROL")?,
            settings: take(ebpf, "SETTINGS")?,
            links: take(ebpf, "LINKS")?,
            rules: take(ebpf, "RULES")?,
            flows: take(ebpf, "FLOWS")?,
            buckets: take(ebpf, "STREAM_BUCKETS")?,
            throttles: take(ebpf, "THROTTLES")?,
            flow_keys: Default::default(),
            slots: Default::default(),
            idle: 0,
            idle_since: None,
            throttled: Vec::new(),
        })
    }

    pub(super) fn control(&mut self, change: impl FnOnce(&mut Control)) -> Result<()> {
        let Plain(mut control) = self.control.get(&0, 0)?;
        change(&mut control);
        Ok(self.control.set(0, Plain(control), 0)?)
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
        let flow_keys = &mut self.flow_keys[generation as usize];
        while let Some(key) = flow_keys.pop() {
            self.flows.remove(&Plain(key))?;
        }
        self.settings.set(generation, Plain(*tables.settings), 0)?;
        self.slots[generation as usize] = tables.matches.iter().copied().zip(0..).collect();
        for ((slot, rule), frames) in (0..).zip(&tables.rules).zip(&tables.matches) {
            self.rules.set(generation * MAX_RULES + slot, Plain(*rule), 0)?;
            let earlier = self.slots[1 - generation as usize].get(frames);
            for port in Port::BOTH {
                let place = earlier.map(|&slot| bucket_place(1 - generation, port, slot));
                let kept = place.map(|place| self.buckets.get(&place, 0)).transpose()?;
                self.buckets.set(
                    bucket_place(generation, port, slot),
                    kept.unwrap_or_default(),
                    0,
                )?;
            }
        }
        for (place, link) in (generation * MAX_LINKS..).zip(&tables.links) {
            self.links.set(place, Plain(*link), 0)?;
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
        let generation = self.idle;
        self.control(|control| control.generation = generation)?;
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
