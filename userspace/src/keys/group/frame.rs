//! The Ethernet frame that carries a key agreement message.

use baywall_common::frame::ethertype::{HSR, KEYS, SERVICE_VLAN, VLAN};

use crate::keys::Reason;
use crate::wire::mac::Mac;

/// Kinds below this are handshake steps.
pub const HEARTBEAT: u8 = 0x10;
pub const PROBE: u8 = 0x11;
pub const VERSION: u8 = 1;

pub struct KeyFrame<'a> {
    pub destination: Mac,
    pub source: Mac,
    pub kind: u8,
    pub body: &'a [u8],
}

impl<'a> KeyFrame<'a> {
    /// Skips any VLAN and HSR tags, and ignores padding and trailers.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Reason> {
        let (&destination, rest) = frame.split_first_chunk().ok_or(Reason::Malformed)?;
        let (&source, mut rest) = rest.split_first_chunk().ok_or(Reason::Malformed)?;
        loop {
            let (ethertype, payload) = rest.split_first_chunk().ok_or(Reason::Malformed)?;
            rest = match (u16::from_be_bytes(*ethertype), payload) {
                (VLAN | SERVICE_VLAN, [_, _, rest @ ..]) | (HSR, [_, _, _, _, rest @ ..]) => rest,
                (KEYS, [VERSION, kind, high, low, rest @ ..]) => {
                    let len = u16::from_be_bytes([*high, *low]).into();
                    let body = rest.get(..len).ok_or(Reason::Malformed)?;
                    let (destination, source) = (Mac(destination), Mac(source));
                    return Ok(KeyFrame { destination, source, kind: *kind, body });
                }
                (KEYS, [version, ..]) if *version != VERSION => return Err(Reason::Version),
                _ => return Err(Reason::Malformed),
            };
        }
    }

    /// The body is at most `u16::MAX` bytes long.
    pub fn to_bytes(&self, vlan: Option<u16>) -> Vec<u8> {
        let mut frame = [self.destination.0, self.source.0].concat();
        if let Some(vlan) = vlan {
            frame.extend(VLAN.to_be_bytes());
            frame.extend((PRIORITY << 13 | vlan).to_be_bytes());
        }
        frame.extend(KEYS.to_be_bytes());
        frame.extend([VERSION, self.kind]);
        frame.extend((self.body.len() as u16).to_be_bytes());
        frame.extend_from_slice(self.body);
        frame.resize(frame.len().max(MIN_FRAME_LEN), 0);
        frame
    }
}

/// The bytes in front of the body.
pub fn header_len(vlan: Option<u16>) -> usize {
    if vlan.is_some() { 22 } else { 18 }
}

/// Above GOOSE and SV, which cannot be opened for long without heartbeats.
const PRIORITY: u16 = 7;
const MIN_FRAME_LEN: usize = 60;
