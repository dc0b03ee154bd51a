//! The improved DNPsec frame, as `docs/dnpsec.md` specifies it.

use std::ops::Range;

use super::dnp3::link::{self, Header};

/// The new header, the key sequence number and the original link header.
pub const HEAD_LEN: usize = 16;
/// The clock and the sequence number.
pub const STAMP_LEN: usize = 8;
pub const ICV_LEN: usize = 16;

/// The link header of a frame that carries no link frame.
pub const NO_LINK: Header = Header { control: 0, destination: 0, source: 0 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub kind: Kind,
    pub key_number: u32,
    pub link: Header,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The paper's NULL mode, which protects nothing.
    Null,
    /// Under the master key: a handshake message of this kind.
    Handshake(u8),
    /// Under a session key.
    Sealed { purpose: Purpose, encrypted: bool, aes_256: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Data,
    Acknowledgement,
    Hello,
    HelloAnswer,
}

/// What follows the payload of a sealed frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// Milliseconds since the sender completed the handshake.
    pub clock: u32,
    pub sequence: u32,
}

/// A whole frame. Nothing in it is known to be authentic.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub head: Head,
    pub payload: &'a [u8],
    pub bytes: &'a [u8],
}

/// Why bytes are not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// They are a DNP3 link frame.
    Plain,
    Version,
    Malformed,
}

impl Head {
    /// The payload is at most [`link::MAX_DATA`] bytes.
    pub fn to_bytes(self, payload_len: usize) -> [u8; HEAD_LEN] {
        let (flags, function) = match self.kind {
            Kind::Null => (0, 0),
            Kind::Handshake(kind) => (MK, kind),
            Kind::Sealed { purpose, encrypted, aes_256 } => {
                let mode = if encrypted { A | B } else { A };
                (SK | mode | if aes_256 { AES_256 } else { 0 }, purpose.code(encrypted))
            }
        };
        let mut bytes = [0; HEAD_LEN];
        bytes[NEW_DESTINATION].copy_from_slice(&self.link.destination.to_le_bytes());
        bytes[FLAGS] = flags | VERSION;
        bytes[FUNCTION] = function;
        bytes[KEY_NUMBER].copy_from_slice(&self.key_number.to_be_bytes());
        bytes[START].copy_from_slice(&link::START);
        bytes[LENGTH] = (COUNTED + payload_len) as u8;
        bytes[CONTROL] = self.link.control;
        bytes[DESTINATION].copy_from_slice(&self.link.destination.to_le_bytes());
        bytes[SOURCE].copy_from_slice(&self.link.source.to_le_bytes());
        bytes
    }

    fn parse(bytes: &[u8; HEAD_LEN]) -> Option<(Head, usize)> {
        let (flags, function) = (bytes[FLAGS], bytes[FUNCTION]);
        let kind = if flags & MK != 0 {
            Kind::Handshake(function)
        } else if flags & A == 0 {
            Kind::Null
        } else {
            let encrypted = flags & B != 0;
            let purpose = Purpose::ALL.into_iter().find(|it| it.code(encrypted) == function)?;
            Kind::Sealed { purpose, encrypted, aes_256: flags & AES_256 != 0 }
        };
        let link = Header {
            control: bytes[CONTROL],
            destination: u16::from_le_bytes(bytes[DESTINATION].try_into().ok()?),
            source: u16::from_le_bytes(bytes[SOURCE].try_into().ok()?),
        };
        let key_number = u32::from_be_bytes(bytes[KEY_NUMBER].try_into().ok()?);
        let (head, len) = (Head { kind, key_number, link }, usize::from(bytes[LENGTH]));
        let len = len.checked_sub(COUNTED)?;
        let is_valid = match kind {
            Kind::Null => flags & SK == 0 && function & !RESPONSE == 0,
            _ => head.to_bytes(len) == *bytes,
        };
        is_valid.then_some((head, len))
    }
}

impl Stamp {
    pub fn to_bytes(self) -> [u8; STAMP_LEN] {
        (u64::from(self.clock) << 32 | u64::from(self.sequence)).to_be_bytes()
    }
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `bytes`, or gives `None` if more must come.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Frame<'a>>, Flaw> {
        // The shortest plain frame ends where our start bytes do.
        let Some(start) = bytes.get(START) else { return Ok(None) };
        if start != link::START {
            return Err(if bytes.starts_with(&link::START) {
                Flaw::Plain
            } else {
                Flaw::Malformed
            });
        }
        if bytes[FLAGS] & VERSION_BITS != VERSION {
            return Err(Flaw::Version);
        }
        let Some(head) = bytes.first_chunk() else { return Ok(None) };
        let (head, len) = Head::parse(head).ok_or(Flaw::Malformed)?;
        let tail = if matches!(head.kind, Kind::Sealed { .. }) { STAMP_LEN + ICV_LEN } else { 0 };
        let bytes = bytes.get(..HEAD_LEN + len + tail);
        Ok(bytes.map(|bytes| Frame { head, payload: &bytes[HEAD_LEN..][..len], bytes }))
    }

    /// The stamp and the ICV of a sealed frame.
    pub fn tail(&self) -> Option<(Stamp, &'a [u8; ICV_LEN])> {
        let (stamp, icv) = self.bytes[HEAD_LEN + self.payload.len()..].split_first_chunk()?;
        let stamp = u64::from_be_bytes(*stamp);
        Some((Stamp { clock: (stamp >> 32) as u32, sequence: stamp as u32 }, icv.try_into().ok()?))
    }
}

impl Purpose {
    const ALL: [Purpose; 4] =
        [Purpose::Data, Purpose::Acknowledgement, Purpose::Hello, Purpose::HelloAnswer];

    /// The first four are from Table 3 of the paper.
    const fn code(self, encrypted: bool) -> u8 {
        match (self, encrypted) {
            (Purpose::Data, true) => 0x2f,
            (Purpose::Data, false) => 0x30,
            (Purpose::Acknowledgement, true) => 0x8f,
            (Purpose::Acknowledgement, false) => 0x90,
            (Purpose::Hello, _) => 0x40,
            (Purpose::HelloAnswer, _) => 0xc0,
        }
    }
}

const NEW_DESTINATION: Range<usize> = 0..2;
const FLAGS: usize = 2;
const FUNCTION: usize = 3;
const KEY_NUMBER: Range<usize> = 4..8;
const START: Range<usize> = 8..10;
const LENGTH: usize = 10;
const CONTROL: usize = 11;
const DESTINATION: Range<usize> = 12..14;
const SOURCE: Range<usize> = 14..16;

const MK: u8 = 0x80;
const SK: u8 = 0x40;
const A: u8 = 0x20;
const B: u8 = 0x10;
const AES_256: u8 = 0x08;
const VERSION_BITS: u8 = 0x07;
const VERSION: u8 = 1;
const RESPONSE: u8 = 0x80;

/// The bytes of the link header that its length field counts.
const COUNTED: usize = 5;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::testing::vectors;

    #[test]
    fn reads_a_frame_once_it_is_whole_and_writes_the_same_head() {
        let bytes = vectors::get("gmac_request");
        assert!((0..bytes.len()).all(|len| matches!(Frame::parse(&bytes[..len]), Ok(None))));
        let two = bytes.repeat(2);
        let frame = Frame::parse(&two).unwrap().unwrap();
        let head = Head {
            kind: Kind::Sealed { purpose: Purpose::Data, encrypted: false, aes_256: false },
            key_number: 1,
            link: Header { control: 0xc4, destination: 10, source: 1 },
        };
        assert_eq!((frame.head, frame.bytes), (head, &bytes[..]));
        assert_eq!(frame.payload, [0xc0, 0xc0, 1, 60, 1, 6]);
        assert_eq!(frame.tail().unwrap().0, Stamp { clock: 1500, sequence: 3 });
        assert_eq!(head.to_bytes(6), bytes[..HEAD_LEN]);
    }

    #[test]
    fn names_what_is_wrong() {
        assert_eq!(Frame::parse(&vectors::get("link_frame")[..10]).err(), Some(Flaw::Plain));
        for (why, at, value, flaw) in [
            ("two destinations", 0, 11, Flaw::Malformed),
            ("version 2", FLAGS, 0x72, Flaw::Version),
            ("MK and SK", FLAGS, 0xf1, Flaw::Malformed),
            ("a without SK", FLAGS, 0x31, Flaw::Malformed),
            ("SK without a", FLAGS, 0x51, Flaw::Malformed),
            ("the other mode's function", FUNCTION, 0x30, Flaw::Malformed),
            ("no start bytes", 9, 0, Flaw::Malformed),
            ("a length under 5", LENGTH, 4, Flaw::Malformed),
        ] {
            let mut bytes = vectors::get("gcm_request");
            bytes[at] = value;
            assert_eq!(Frame::parse(&bytes).err(), Some(flaw), "{why}");
        }
    }
}
