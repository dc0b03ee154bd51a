//! The group 120 objects of IEEE 1815 Secure Authentication, as whole application fragments.

use crate::wire::dnp3::app::{AUTHENTICATE_REQUEST, AUTHENTICATE_RESPONSE, FIN, FIR, SEQUENCE};
use crate::wire::dnp3::library::AUTHENTICATION;

/// Of what baywall puts inside the standard's fields: challenge data, wrapped keys and proofs.
pub const VERSION: u8 = 1;

/// A fragment that holds one object. Each `number` is a challenge or key change sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// g120v1.
    Challenge { number: u32, user: u16, mac: u8, data: &'a [u8] },
    /// g120v2.
    Reply { number: u32, user: u16, tag: &'a [u8] },
    /// g120v4, the paper's KSR.
    StatusRequest { user: u16 },
    /// g120v5, the paper's KS and KSC.
    Status(Status<'a>),
    /// g120v6, the paper's KC.
    Change { number: u32, user: u16, data: &'a [u8] },
    /// g120v7, the paper's ErrorResp.
    Error { number: u32, user: u16, code: u8, text: &'a [u8] },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status<'a> {
    pub number: u32,
    pub user: u16,
    pub wrap: u8,
    pub state: u8,
    pub mac: u8,
    pub challenge: &'a [u8],
    /// Of the key change that set the keys in use.
    pub tag: &'a [u8],
}

/// A request with g120v3 in front of its objects, and g120v9 behind them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope<'a> {
    /// The challenge sequence number, or a broadcast's index.
    pub number: u32,
    pub user: u16,
    bytes: &'a [u8],
}

/// Takes fields from the front of some bytes. Numbers are little-endian, as everywhere in DNP3.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Message<'a> {
    pub fn parse(fragment: &'a [u8]) -> Option<Message<'a>> {
        let mut reader = Reader(fragment);
        let [_control, function] = reader.array()?;
        if function == AUTHENTICATE_RESPONSE {
            let _indications = reader.u16()?;
        }
        let [AUTHENTICATION, variation, qualifier, 1] = reader.array()? else { return None };
        if (function, variation, qualifier) == (AUTHENTICATE_REQUEST, STATUS_REQUEST, COUNTED) {
            return Some(Message::StatusRequest { user: reader.u16()? })
                .filter(|_| reader.0.is_empty());
        }
        if qualifier != SIZED || usize::from(reader.u16()?) != reader.0.len() {
            return None;
        }
        let (number, user) = (reader.u32()?, reader.u16()?);
        Some(match (function, variation) {
            (AUTHENTICATE_RESPONSE, CHALLENGE) => {
                let [mac, _reason] = reader.array()?;
                Message::Challenge { number, user, mac, data: reader.0 }
            }
            (AUTHENTICATE_REQUEST, REPLY) => Message::Reply { number, user, tag: reader.0 },
            (AUTHENTICATE_RESPONSE, STATUS) => {
                let [wrap, state, mac] = reader.array()?;
                let len = reader.u16()?.into();
                let (challenge, tag) = reader.0.split_at_checked(len)?;
                Message::Status(Status { number, user, wrap, state, mac, challenge, tag })
            }
            (AUTHENTICATE_REQUEST, CHANGE) => Message::Change { number, user, data: reader.0 },
            (AUTHENTICATE_RESPONSE, ERROR) => {
                let (_association, [code], _time) =
                    (reader.u16()?, reader.array()?, reader.array::<6>()?);
                Message::Error { number, user, code, text: reader.0 }
            }
            _ => return None,
        })
    }

    /// The fragment, with the application sequence number of the control byte `like`.
    pub fn to_bytes(self, like: u8) -> Vec<u8> {
        let control = FIR | FIN | like & SEQUENCE;
        let request = &[control, AUTHENTICATE_REQUEST][..];
        let response = &[control, AUTHENTICATE_RESPONSE, 0, 0][..];
        let (header, variation, number, user, fields) = match self {
            Message::StatusRequest { user } => {
                let object = [AUTHENTICATION, STATUS_REQUEST, COUNTED, 1];
                return [request, &object, &user.to_le_bytes()].concat();
            }
            Message::Challenge { number, user, mac, data } => {
                (response, CHALLENGE, number, user, [&[mac, CRITICAL], data].concat())
            }
            Message::Reply { number, user, tag } => (request, REPLY, number, user, tag.to_vec()),
            Message::Status(Status { number, user, wrap, state, mac, challenge, tag }) => {
                let fields = [&[wrap, state, mac][..], &size(challenge.len()), challenge, tag];
                (response, STATUS, number, user, fields.concat())
            }
            Message::Change { number, user, data } => {
                (request, CHANGE, number, user, data.to_vec())
            }
            // The association is 0 and so is the time, since an appliance keeps no calendar.
            Message::Error { number, user, code, text } => {
                (response, ERROR, number, user, [&[0, 0, code, 0, 0, 0, 0, 0, 0], text].concat())
            }
        };
        let (object, len) = ([AUTHENTICATION, variation, SIZED, 1], size(6 + fields.len()));
        [header, &object, &len, &number.to_le_bytes(), &user.to_le_bytes(), &fields].concat()
    }

    pub fn user(self) -> u16 {
        match self {
            Message::Challenge { user, .. }
            | Message::Reply { user, .. }
            | Message::StatusRequest { user }
            | Message::Status(Status { user, .. })
            | Message::Change { user, .. }
            | Message::Error { user, .. } => user,
        }
    }
}

impl<'a> Envelope<'a> {
    /// `None` for a plain request.
    pub fn parse(bytes: &'a [u8]) -> Option<Envelope<'a>> {
        let mut reader = Reader(bytes.get(2..)?.strip_prefix(&OPENING)?);
        Some(Envelope { number: reader.u32()?, user: reader.u16()?, bytes })
    }

    /// All but the last `proof_len` bytes, which the caller appends. `request` has its two-byte
    /// header.
    pub fn begin(request: &[u8], number: u32, user: u16, proof_len: usize) -> Vec<u8> {
        let (header, objects) = request.split_at(2);
        let (number, user) = (number.to_le_bytes(), user.to_le_bytes());
        let mut bytes = Vec::with_capacity(OBJECTS_AT + request.len() + 6 + proof_len);
        for part in [header, &OPENING, &number, &user, objects, &CLOSING, &size(proof_len)] {
            bytes.extend_from_slice(part);
        }
        bytes
    }

    /// The plain request and the contents of g120v9. The proof is found from the end, so that no
    /// object is parsed before it is verified.
    pub fn open(self, proof_len: usize) -> Option<(Vec<u8>, &'a [u8])> {
        let rest = &self.bytes[OBJECTS_AT..];
        let (rest, proof) = rest.split_at(rest.len().checked_sub(proof_len)?);
        let objects = rest.strip_suffix(&size(proof_len))?.strip_suffix(&CLOSING)?;
        Some(([&self.bytes[..2], objects].concat(), proof))
    }
}

impl Reader<'_> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }
}

const CHALLENGE: u8 = 1;
const REPLY: u8 = 2;
const STATUS_REQUEST: u8 = 4;
const STATUS: u8 = 5;
const CHANGE: u8 = 6;
const ERROR: u8 = 7;

/// Qualifiers: a one-byte count, and the same with a two-byte size before each object.
const COUNTED: u8 = 0x07;
const SIZED: u8 = 0x5b;

/// The only reason for a challenge that the standard defines.
const CRITICAL: u8 = 1;

const OPENING: [u8; 4] = [AUTHENTICATION, 3, COUNTED, 1];
const CLOSING: [u8; 4] = [AUTHENTICATION, 9, SIZED, 1];
const OBJECTS_AT: usize = 2 + OPENING.len() + 6;

/// Fragments are far shorter than 65,536 bytes.
fn size(len: usize) -> [u8; 2] {
    (len as u16).to_le_bytes()
}
