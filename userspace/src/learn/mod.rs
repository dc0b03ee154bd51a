//! Policies from captures and SCL files.
//!
//! Every table here is bounded by what a policy can hold, so memory does not grow with a capture.

mod bay;
mod dnp3;
mod ethertypes;
mod flows;
mod hosts;
mod meter;
mod output;
mod publishers;
mod streams;
mod substation;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, PoisonError};

use baywall_common::decide::{Action, Arrival, decide};
use baywall_common::frame::protocol::TCP;
use baywall_common::frame::{Fragment, Frame, classify};
use baywall_common::{Cause, Class, Nanos, Reason};
use etherparse::{SlicedPacket, TransportSlice};
use foldhash::fast::FixedState;

use self::bay::Bay;
use self::ethertypes::EtherTypes;
use self::flows::{Flows, Key};
use self::hosts::{Hosts, Requests};
use self::meter::Meter;
use self::output::{Output, count};
use self::publishers::Publishers;
use crate::capture::Packet;
use crate::engine::tables::Compiled;
use crate::policy::Policy;
use crate::record::Record;
use crate::scl::Document;
use crate::stage::Flow;
use crate::transport::Survey;
use crate::wire::mac::Mac;

/// Senders share this many meters. Two that share one can only raise the limit.
const SOURCE_METERS: usize = 1024;

const PREAMBLE: &str = "\
# Read it before you rely on it: it allows whatever these files show, good or bad.
# ARP and PTP are allowed too. All else is denied.
version = 1
# name = \"bay1\"     # how `status` and peers know this appliance
# mode = \"monitor\"  # to log what would be denied, and forward it

# To run it, name the appliance's interfaces:
# [ports]
# inside = \"eth1\"
# outside = \"eth2\"";

pub struct Learner {
    /// What passes with no rule at all.
    defaults: Compiled,
    sources: Vec<String>,
    files: Vec<substation::File>,
    publishers: Publishers,
    flows: Flows,
    ethertypes: EtherTypes,
    senders: Vec<Meter>,
    survey: Survey,
    record: Record,
    links: dnp3::Learner,
    requests: Arc<Mutex<Requests>>,
    /// Of the capture being read: its packets, its time, and its flawed frames by reason.
    packets: u64,
    now: Nanos,
    flaws: BTreeMap<&'static str, Flawed>,
    out: Output,
}

pub struct Learned {
    pub policy: String,
    pub warnings: Vec<String>,
}

struct Flawed {
    cause: Cause,
    first: u64,
    frames: u64,
}

impl Learner {
    pub fn new() -> Learner {
        Learner {
            defaults: Compiled::new(&Policy::empty()),
            sources: Vec::new(),
            files: Vec::new(),
            publishers: Publishers::default(),
            flows: Flows::default(),
            ethertypes: EtherTypes::default(),
            senders: vec![Meter::default(); SOURCE_METERS],
            survey: Survey::new(),
            record: Record::default(),
            links: dnp3::Learner::default(),
            requests: Arc::default(),
            packets: 0,
            now: 0,
            flaws: BTreeMap::new(),
            out: Output::default(),
        }
    }

    pub fn add_scl(&mut self, name: &str, document: Document) {
        if document.access_points.iter().all(|point| point.addresses.is_empty()) {
            self.out.warn(format!("{name} has no GSE or SMV address"));
        }
        self.sources.push(name.into());
        self.files.push((name.into(), document));
    }

    pub fn add_packet(&mut self, packet: &Packet<'_>) {
        (self.packets, self.now) = (self.packets + 1, packet.time);
        if let Err(reason) = self.note(packet) {
            let cause = Cause::from(reason);
            let flawed = Flawed { cause, first: self.packets, frames: 0 };
            self.flaws.entry(cause.name).or_insert(flawed).frames += 1;
        }
    }

    /// The packets since the last call were one capture, whose reader gave these warnings.
    pub fn end_capture(&mut self, name: &str, warnings: &[String]) {
        std::mem::replace(&mut self.survey, Survey::new()).finish(self.now, &mut self.record);
        warnings.iter().for_each(|warning| self.out.warn(format!("{name}: {warning}")));
        if std::mem::take(&mut self.packets) == 0 {
            self.out.warn(format!("{name} has no packets"));
        }
        for Flawed { cause, first, frames } in std::mem::take(&mut self.flaws).into_values() {
            self.out.warn(format!(
                "{name}: the policy denies {} as {}, the first being packet {first}",
                count(frames, "frame"),
                cause.name
            ));
        }
        self.sources.push(name.into());
    }

    /// `inside` names the IEDs of one bay, or is empty. It fails only for a name that no IED has.
    pub fn finish(mut self, inside: &[String]) -> anyhow::Result<Learned> {
        let out = &mut self.out;
        let bay = (!inside.is_empty()).then(|| Bay::new(&self.files, inside, out)).transpose()?;
        out.comment(&format!("Learned from {}.", self.sources.join(", ")));
        if bay.is_some() {
            out.comment(&format!("Inside are {}.", inside.join(", ")));
        }
        out.line(PREAMBLE);
        let default = Policy::empty().traffic.source_rate;
        let busiest = self.senders.iter().map(|meter| meter.peak).max().unwrap_or(0);
        let source_rate = meter::limit(busiest, default);
        if source_rate != default {
            out.line(format_args!("\n[traffic]\nsource_rate = {source_rate}"));
        }

        let plan = substation::plan(&self.files, bay.as_ref(), out);
        streams::write(plan.streams, &self.publishers, bay.is_some(), out);
        let mut warnings = Vec::new();
        let links = self.links.rules(&mut warnings);
        warnings.into_iter().for_each(|warning| out.warn(warning));
        let inside_ips = bay.as_ref().map(|bay| &bay.ips).filter(|ips| !ips.is_empty());
        let requests = self.requests.lock().unwrap_or_else(PoisonError::into_inner);
        Hosts::new(inside_ips, out).write(&self.flows, &requests, links, plan.routed);
        self.ethertypes.write(out);
        Ok(Learned { warnings: out.take_warnings(), policy: self.out.text })
    }

    fn note(&mut self, packet: &Packet<'_>) -> Result<(), Reason> {
        let Packet { frame: bytes, time, captured, made_up } = *packet;
        let frame = classify(&bytes);
        frame.flaw.map_or(Ok(()), Err)?;
        if matches!(frame.class, Class::Goose | Class::Sv) {
            return self.publishers.note(bytes, &frame, captured < bytes.len(), time);
        }
        let sender = if frame.is_ip() { frame.ip.source } else { [u64::MAX, frame.source] };
        self.senders[FixedState::default().hash_one(sender) as usize % SOURCE_METERS].count(time);
        let passes = decide(&bytes, &frame, Arrival::Unknown, &self.defaults).action;
        // The later fragments of a PTP message do not show that they are PTP.
        if passes == Action::Forward && frame.ip.fragment == Fragment::Whole {
            return Ok(());
        }
        if frame.is_ip() {
            self.flows.note(&frame, accepts_connection(bytes, &frame));
            self.follow(bytes, &frame);
        } else {
            self.ethertypes
                .note(frame.ethertype, (!made_up).then(|| Mac::from_word(frame.destination)));
        }
        Ok(())
    }

    /// Looks into TCP and UDP, for DNP3 and MMS on whichever port.
    fn follow(&mut self, bytes: &[u8], frame: &Frame) {
        self.survey.receive(bytes, frame, self.now, &mut self.record, &mut |flow, class| {
            let key = key_of(flow);
            let key = key.filter(|&key| self.flows.recognise(key, flow.client.port(), class));
            if class == Class::Dnp3 {
                return self.links.stage(flow);
            }
            let requests = self.requests.clone();
            crate::mms::watch(move |service| {
                let mut requests = requests.lock().unwrap_or_else(PoisonError::into_inner);
                if let Some(key) = key {
                    requests.entry(key).or_default().insert(service);
                }
            })
        });
    }
}

fn accepts_connection(bytes: &[u8], frame: &Frame) -> bool {
    let packet = || SlicedPacket::from_ip(&bytes[frame.payload..]).ok()?.transport;
    frame.ip.protocol == TCP
        && matches!(packet(), Some(TransportSlice::Tcp(tcp)) if tcp.syn() && tcp.ack())
}

fn key_of(flow: &Flow) -> Option<Key> {
    Key::new(flow.client.ip(), flow.server.ip(), flow.transport.protocol(), flow.server.port())
}
