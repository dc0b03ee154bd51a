//! `[[ethertype]]` rules from what a capture shows.

use std::collections::BTreeMap;

use baywall_common::MAX_ETHERTYPES;
use baywall_common::frame::ethertype::{KEYS, LLC, MACSEC};

use super::output::{Output, count};
use crate::wire::mac::Mac;

/// An EtherType with more destinations gets one rule, for any destination.
const MAX_DESTINATIONS: usize = 8;
const BRIDGE_GROUP: Mac = Mac([0x01, 0x80, 0xc2, 0, 0, 0]);

#[derive(Default)]
pub(super) struct EtherTypes {
    /// Frames by destination. `None` is any, and then the only entry.
    seen: BTreeMap<u16, BTreeMap<Option<Mac>, u64>>,
    overflow: u64,
}

impl EtherTypes {
    pub fn note(&mut self, ethertype: u16, destination: Option<Mac>) {
        if self.seen.len() == MAX_ETHERTYPES as usize && !self.seen.contains_key(&ethertype) {
            self.overflow += 1;
            return;
        }
        let destinations = self.seen.entry(ethertype).or_default();
        *destinations.entry(destination).or_default() += 1;
        if destinations.len() > MAX_DESTINATIONS || destinations.contains_key(&None) {
            widen(destinations);
        }
    }

    pub fn write(mut self, out: &mut Output) {
        if self.seen.values().map(BTreeMap::len).sum::<usize>() > MAX_ETHERTYPES as usize {
            self.seen.values_mut().for_each(widen);
        }
        for (ethertype, destinations) in self.seen {
            for (destination, frames) in destinations {
                out.rule("ethertype", &name(ethertype, destination), &count(frames, "frame"));
                match ethertype {
                    LLC => out.string("ethertype", "llc"),
                    _ => out.line(format_args!("ethertype = {ethertype:#06x}")),
                }
                if let Some(destination) = destination {
                    out.string("destination", destination);
                }
            }
            if ethertype == MACSEC {
                out.warn("sealed frames hide what they carry; capture on the inside port instead");
            }
        }
        if self.overflow > 0 {
            out.warn(format!(
                "a policy holds {MAX_ETHERTYPES} EtherTypes, so {} of further ones got no rule",
                count(self.overflow, "frame")
            ));
        }
    }
}

fn widen(destinations: &mut BTreeMap<Option<Mac>, u64>) {
    *destinations = BTreeMap::from([(None, destinations.values().sum())]);
}

fn name(ethertype: u16, destination: Option<Mac>) -> String {
    let name = match ethertype {
        LLC if destination == Some(BRIDGE_GROUP) => "spanning tree",
        LLC => "llc",
        0x8809 => "slow protocols",
        0x888e => "802.1x",
        KEYS => "key agreement",
        0x88b9 => "gse management",
        0x88cc => "lldp",
        0x88e3 => "mrp",
        MACSEC => "macsec",
        0x88fb => "prp and hsr supervision",
        other => return format!("ethertype {other:#06x}"),
    };
    name.into()
}
