//! The GOOSE and SV publishers that captures show.

use std::collections::BTreeMap;

use baywall_common::frame::Frame;
use baywall_common::{Class, MAX_NAME, MAX_STREAMS, Nanos, Reason};

use super::meter::Meter;
use crate::policy::StreamKind;
use crate::wire::mac::Mac;
use crate::wire::{goose, sv};

#[derive(Default)]
pub(super) struct Publishers {
    pub seen: BTreeMap<Origin, Publisher>,
    /// Frames for which there was no room.
    pub overflow: u64,
    /// Publishers and their blocks, which bounds the memory.
    entries: u32,
}

/// All that the Ethernet and stream headers say.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub kind: StreamKind,
    pub destination: Mac,
    pub appid: u16,
    pub source: Mac,
    pub vlan: u16,
}

#[derive(Default)]
pub(super) struct Publisher {
    pub meter: Meter,
    /// By reference.
    pub blocks: BTreeMap<String, Block>,
    /// Some frame has no one reference that a policy can name.
    pub is_nameless: bool,
    /// The snap length left too little of some frame to read it.
    pub is_cut: bool,
}

/// A value is `None` if it varied, or if a policy cannot hold it.
pub(super) struct Block {
    pub meter: Meter,
    pub conf_rev: Option<u32>,
    pub dat_set: Option<String>,
}

/// What one frame says of its control block.
struct Identity<'a> {
    reference: Option<&'a str>,
    conf_rev: Option<u32>,
    dat_set: Option<&'a str>,
}

impl Publishers {
    /// Fails for a frame that supervision would deny as malformed.
    pub fn note(
        &mut self,
        bytes: &[u8],
        frame: &Frame,
        is_cut: bool,
        now: Nanos,
    ) -> Result<(), Reason> {
        let payload = &bytes[frame.payload..];
        let (kind, identity) = match frame.class {
            Class::Goose => (StreamKind::Goose, of_goose(payload).ok_or(Reason::GooseMalformed)),
            _ => (StreamKind::Sv, of_sv(payload).ok_or(Reason::SvMalformed)),
        };
        let identity = if is_cut { identity.ok() } else { Some(identity?) };
        let (destination, source) =
            (Mac::from_word(frame.destination), Mac::from_word(frame.source));
        let origin = Origin { kind, destination, appid: frame.appid, source, vlan: frame.vlan };
        let has_room = self.entries < 2 * MAX_STREAMS;
        if !self.seen.contains_key(&origin) {
            if !has_room {
                self.overflow += 1;
                return Ok(());
            }
            self.entries += 1;
        }
        let publisher = self.seen.entry(origin).or_default();
        publisher.meter.count(now);
        publisher.is_cut |= identity.is_none();
        let Some(Identity { reference: Some(reference), conf_rev, dat_set }) = identity else {
            publisher.is_nameless = true;
            return Ok(());
        };
        if has_room && !publisher.blocks.contains_key(reference) {
            self.entries += 1;
            let block =
                Block { meter: Meter::default(), conf_rev, dat_set: dat_set.map(Into::into) };
            publisher.blocks.insert(reference.into(), block);
        }
        match publisher.blocks.get_mut(reference) {
            Some(block) => {
                block.meter.count(now);
                block.conf_rev.take_if(|known| Some(*known) != conf_rev);
                block.dat_set.take_if(|known| Some(known.as_str()) != dat_set);
            }
            None => self.overflow += 1,
        }
        Ok(())
    }
}

/// The text of a reference, if a policy can hold it.
pub(super) fn nameable(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    ((1..=MAX_NAME).contains(&text.len()) && !text.contains(char::is_control)).then_some(text)
}

fn of_goose(payload: &[u8]) -> Option<Identity<'_>> {
    let pdu = goose::Pdu::parse(payload).ok()?;
    Some(Identity {
        reference: nameable(pdu.gocb_ref),
        conf_rev: Some(pdu.conf_rev),
        dat_set: nameable(pdu.dat_set),
    })
}

fn of_sv(payload: &[u8]) -> Option<Identity<'_>> {
    let mut asdus = sv::Pdu::parse(payload).ok()?.asdus();
    let first = asdus.next()?.ok()?;
    let (mut reference, mut conf_rev) = (nameable(first.sv_id), Some(first.conf_rev));
    for asdu in asdus {
        let asdu = asdu.ok()?;
        reference.take_if(|_| asdu.sv_id != first.sv_id);
        conf_rev.take_if(|_| asdu.conf_rev != first.conf_rev);
    }
    Some(Identity { reference, conf_rev, dat_set: None })
}
