//! The decision for the frames that come by the hundred thousand, in few enough steps to stay in
//! registers: well-formed GOOSE, SV and sealed frames with one VLAN tag at most.
//!
//! Where either function gives an answer, it is the one that the whole decision would give.

use super::{Action, Arrival, Buckets, Decision};
use crate::frame::{Frame, GOOSE_PDU, STREAM_HEADER, SV_PDU, ethertype};
use crate::links::LinkKey;
use crate::tables::{Siblings, Tables};
use crate::{Class, Port, Reason};

/// A frame's first bytes, as little-endian words.
pub type Head = [u64; 4];

const ADDRESS: u64 = (1 << 48) - 1;

/// [`classify`](crate::frame::classify), from the head of a frame of `size` bytes.
#[inline(always)]
pub fn classify([first, second, third, fourth]: Head, size: usize) -> Option<Frame> {
    let (destination, source) = (first & ADDRESS, (first >> 48 | second << 16) & ADDRESS);
    // Two words, from the EtherType on.
    let (vlan, payload, header, rest) = match be16(second, 4) {
        ethertype::VLAN => (be16(second, 6) & 0x0fff, 18, third, fourth),
        _ => (0, 14, second >> 32 | third << 32, third >> 32 | fourth << 32),
    };
    let ethertype = be16(header, 0);
    let frame = Frame { destination, source, vlan, payload, ethertype, ..Frame::BLANK };
    let (class, tag) = match ethertype {
        ethertype::GOOSE => (Class::Goose, GOOSE_PDU),
        ethertype::SV => (Class::Sv, SV_PDU),
        ethertype::MACSEC => {
            return Some(Frame { class: Class::Sealed, sender: rest & ADDRESS, ..frame });
        }
        _ => return None,
    };
    // Behind the second reserved word are the PDU's tag and its length.
    let (digits, length) = match byte(rest, 3) {
        short @ ..=0x7f => (0, usize::from(short)),
        0x81 => (1, byte(rest, 4).into()),
        0x82 => (2, be16(rest, 4).into()),
        _ => return None,
    };
    let end = payload + STREAM_HEADER + 2 + digits + length;
    let is_whole = byte(rest, 2) == tag && length > 0 && end <= size;
    is_whole.then_some(Frame { class, appid: be16(header, 2), ..frame })
}

/// [`decide`](super::decide) and then [`Decision::limit`], for a frame from [`classify`]. It has
/// no answer, and charges no bucket, if a stream has several rules or one that names a reference.
#[inline(always)]
pub fn decide(
    frame: &Frame,
    port: Port,
    tables: &impl Tables,
    buckets: &mut impl Buckets,
) -> Option<Decision> {
    let (arrival, settings) = (Arrival::On(port), tables.settings());
    let mut decision = Decision { class: frame.class, action: Action::Forward, ..Decision::BLANK };
    let outcome = if frame.class == Class::Sealed {
        if !arrival.may_be_from_peer(settings) {
            return None;
        }
        decision.judge_peer(frame, tables)
    } else if let Some(siblings) = tables.siblings(LinkKey::of_stream(frame)) {
        let rule = tables.rule(siblings.first)?;
        if siblings.count != 1 || rule.reference != 0 {
            return None;
        }
        let only = Siblings { count: 1, ..siblings };
        decision
            .found(only.search(|_| Some(rule), 0, frame.source, frame.vlan))
            .and_then(|slot| decision.apply_stream(slot, rule, arrival))
            .map(|()| decision.limit_stream(frame, port, buckets))
    } else {
        Err(decision.pick(Reason::GooseUnknownStream, Reason::SvUnknownStream))
    };
    if let Err(reason) = outcome {
        decision.action = Action::Drop(reason);
    }
    Some(decision)
}

#[inline(always)]
const fn byte(word: u64, at: u32) -> u8 {
    (word >> (8 * at)) as u8
}

#[inline(always)]
const fn be16(word: u64, at: u32) -> u16 {
    ((word >> (8 * at)) as u16).swap_bytes()
}
