//! What SCL files plan: each stream's address joined to its control block, in whichever file.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use baywall_common::Port;

use super::bay::Bay;
use super::output::Output;
use super::publishers::nameable;
use super::streams::{Key, RESERVED_VLAN, Rule};
use crate::policy::StreamKind;
use crate::scl::{AccessPoint, Address, Block, Device, Document};
use crate::wire::mac::Mac;

/// The name of an IED in an ICD file, which it loses when it joins a project.
const TEMPLATE: &str = "TEMPLATE";

/// A file's name and contents.
pub(super) type File = (String, Document);

/// A control block: its IED, logical device and name.
pub(super) type BlockId<'a> = (&'a str, &'a str, &'a str);

#[derive(Default)]
pub(super) struct Plan {
    pub streams: Vec<Rule>,
    pub routed: Vec<Routed>,
}

/// Routable GOOSE or SV, which is UDP to a group.
pub(super) struct Routed {
    pub name: String,
    pub publisher: Option<IpAddr>,
    pub group: IpAddr,
    pub from: Option<Port>,
}

pub(super) fn plan(files: &[File], bay: Option<&Bay<'_>>, out: &mut Output) -> Plan {
    // A block in the address's own file counts before one of the same name in another.
    let mut blocks = HashMap::new();
    for (file, (_, document)) in files.iter().enumerate() {
        for (id, device, block) in blocks_of(document) {
            blocks.insert((Some(file), block.kind, id), (device, block));
            blocks.entry((None, block.kind, id)).or_insert((device, block));
        }
    }
    let mut plan = Plan::default();
    let mut addressed = HashSet::new();
    let mut first_addresses = HashMap::new();
    for (file, (file_name, document)) in files.iter().enumerate() {
        for point in &document.access_points {
            for address in &point.addresses {
                let id = (point.ied.as_str(), address.device.as_str(), address.block.as_str());
                addressed.insert(id);
                let find = |file| blocks.get(&(file, address.kind, id)).copied();
                let from = bay.and_then(|bay| bay.side_of_block(id));
                let mut entry = Entry {
                    name: name(id),
                    place: format!("{file_name} line {}", address.line),
                    point,
                    address,
                    control: find(Some(file)).or_else(|| find(None)),
                    from,
                    is_wanted: bay.is_none() || from.is_some(),
                    out,
                };
                plan.routed.extend(entry.routed());
                let Some(rule) = entry.rule() else { continue };
                let (first, place) = first_addresses
                    .entry((id, address.kind))
                    .or_insert_with(|| (rule.key.clone(), rule.comment.clone()));
                if *first != rule.key {
                    entry.warn(&format!("differs from its entry in {place}; both are allowed"));
                }
                plan.streams.push(rule);
            }
        }
    }
    for (file_name, document) in files {
        for (id, _, block) in blocks_of(document) {
            // With no data set it is a spare, and sends nothing.
            let is_wanted = bay.is_none_or(|bay| bay.side_of_block(id).is_some());
            if is_wanted && block.data_set.is_some() && addressed.insert(id) {
                out.warn(format!("{file_name}: {} has no address, so it gets no rule", name(id)));
            }
        }
    }
    plan
}

pub(super) fn blocks_of(
    document: &Document,
) -> impl Iterator<Item = (BlockId<'_>, &Device, &Block)> {
    document.ieds.iter().flat_map(|ied| {
        ied.devices.iter().flat_map(move |device| {
            device.blocks.iter().map(move |block| {
                ((ied.name.as_str(), device.inst.as_str(), block.name.as_str()), device, block)
            })
        })
    })
}

pub(super) fn name((ied, device, block): BlockId<'_>) -> String {
    format!("{ied}/{device}/{block}")
}

/// Some tools pad each part of an IPv4 address with zeros, and mean decimal.
pub(super) fn ip(text: &str) -> Option<IpAddr> {
    let padded = || {
        let parts: Option<Vec<u8>> = text.split('.').map(|part| part.parse().ok()).collect();
        Some(IpAddr::from(<[u8; 4]>::try_from(parts?).ok()?))
    };
    let ip: IpAddr = text.parse().ok().or_else(padded)?;
    Some(ip.to_canonical()).filter(|ip| !ip.is_unspecified())
}

/// One `GSE` or `SMV` on its way to being a rule.
struct Entry<'a> {
    name: String,
    place: String,
    point: &'a AccessPoint,
    address: &'a Address,
    control: Option<(&'a Device, &'a Block)>,
    from: Option<Port>,
    is_wanted: bool,
    out: &'a mut Output,
}

impl Entry<'_> {
    fn routed(&mut self) -> Option<Routed> {
        let text = self.address.ip.as_deref().filter(|_| self.is_wanted)?;
        let group = self.value("IP address", Some(text), ip, "it gets no rule")?;
        let mut own = self.point.ips.iter().filter_map(|text| ip(text));
        let publisher = own.find(|ip| ip.is_ipv4() == group.is_ipv4());
        Some(Routed { name: self.name.clone(), publisher, group, from: self.from })
    }

    fn rule(&mut self) -> Option<Rule> {
        let Address { kind, mac, appid, vlan, ip, .. } = self.address;
        if ip.is_some() && mac.is_none() {
            return None;
        }
        if self.control.is_some_and(|(_, block)| block.is_gsse) {
            self.warn("is GSSE, not GOOSE, so it gets no rule");
            return None;
        }
        let destination =
            self.value("MAC-Address", mac.as_deref(), self::mac, "it gets no rule")?;
        let appid = self.value("APPID", appid.as_deref(), hexadecimal, "it gets no rule")?;
        let vlan_id = |text: &str| hexadecimal(text).filter(|id| *id < RESERVED_VLAN);
        let vlan = vlan
            .as_deref()
            .and_then(|text| self.value("VLAN-ID", Some(text), vlan_id, "its rule allows any"));
        if self.control.is_none() {
            self.warn("has an address but no control block, so its rule checks less");
        }
        let block = self.control.map(|(_, block)| block);
        let conf_rev = block.and_then(|block| {
            let number = |text: &str| text.parse().ok();
            self.value("confRev", block.conf_rev.as_deref(), number, "its rule allows any")
        });
        let reference = self.reference();
        Some(Rule {
            key: Key { kind: *kind, destination, appid, reference, source: None, vlan },
            name: self.name.clone(),
            comment: self.place.clone(),
            from: self.from,
            conf_rev,
            dat_set: None,
            peak: block.and_then(|block| block.rate).unwrap_or(0).into(),
            is_opaque: false,
            is_shared: false,
            is_wanted: self.is_wanted,
        })
    }

    fn reference(&mut self) -> Option<String> {
        let (ied, Address { kind, device, block, .. }) = (&self.point.ied, self.address);
        let ld_name = self.control.and_then(|(device, _)| device.name.as_ref());
        let (what, text) = match (kind, ld_name) {
            (StreamKind::Sv, _) => ("smvID", self.control?.1.sv_id.clone()),
            (_, Some(ld_name)) => ("reference", Some(format!("{ld_name}/LLN0$GO${block}"))),
            _ if ied == TEMPLATE => {
                self.warn("is in a template, so its rule allows any reference");
                return None;
            }
            _ if [ied, device, block].iter().any(|part| part.is_empty()) => ("reference", None),
            _ => ("reference", Some(format!("{ied}{device}/LLN0$GO${block}"))),
        };
        let read = |text: &str| nameable(text.as_bytes()).map(String::from);
        self.value(what, text.as_deref(), read, "its rule allows any")
    }

    /// Reads a value, or warns of what is wrong with it and what follows from that.
    fn value<T>(
        &mut self,
        what: &str,
        text: Option<&str>,
        read: impl Fn(&str) -> Option<T>,
        so: &str,
    ) -> Option<T> {
        let value = text.and_then(read);
        match text {
            _ if value.is_some() => {}
            Some(text) => self.warn(&format!("has the invalid {what} \"{text}\", so {so}")),
            None => self.warn(&format!("has no {what}, so {so}")),
        }
        value
    }

    fn warn(&mut self, problem: &str) {
        if self.is_wanted {
            self.out.warn(format!("{}: {} {problem}", self.place, self.name));
        }
    }
}

fn mac(text: &str) -> Option<Mac> {
    let mut bytes = [0; 6];
    hex::decode_to_slice(text.replace(['-', ':', '.', ' '], ""), &mut bytes).ok()?;
    Some(Mac(bytes))
}

/// The schema makes these hexadecimal, with no prefix. Some tools write one all the same.
fn hexadecimal(text: &str) -> Option<u16> {
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    u16::from_str_radix(digits, 16).ok()
}
