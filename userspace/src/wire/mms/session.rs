//! The session (ITU-T X.225), presentation (X.226) and association (X.227) layers.

use super::{Malformed, elements, inside, sole};
use crate::wire::ber::{self, Element, Tag};

/// GIVE TOKENS and DATA TRANSFER, each with no parameters: the head of every data message.
const DATA: [u8; 4] = [1, 0, 1, 0];
const CONNECT: u8 = 13;
/// NOT FINISHED, FINISH, DISCONNECT, ABORT and ABORT ACCEPT.
const ENDINGS: [u8; 5] = [8, 9, 10, 25, 26];
const USER_DATA: [u8; 2] = [193, 194];
/// A length of this value says that two bytes of length follow.
const LONG: u8 = 0xff;

const INTEGER: Tag = 0x02;
const OBJECT_IDENTIFIER: Tag = 0x06;
const EXTERNAL: Tag = 0x28;
const SEQUENCE: Tag = 0x30;
const CONNECT_PRESENTATION: Tag = 0x31;
const NORMAL_MODE: Tag = 0xa2;
const FULLY_ENCODED: Tag = 0x61;
const SINGLE_TYPE: Tag = 0xa0;
const OCTET_ALIGNED: Tag = 0x81;
const ASSOCIATE_REQUEST: Tag = 0x60;
const USER_INFORMATION: Tag = 0xbe;
const INITIATE_REQUEST: Tag = 0xa8;

/// What a client says to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Asks for an MMS association, and nothing else.
    Connect,
    /// Releases or aborts the association.
    End,
    Data(Value<'a>),
}

/// A presentation data value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// The bytes of its presentation context's number.
    pub context: &'a [u8],
    pub bytes: &'a [u8],
}

impl Message<'_> {
    pub fn parse(bytes: &[u8]) -> Result<Message<'_>, Malformed> {
        if let Some(data) = bytes.strip_prefix(&DATA) {
            let value = inside(data, FULLY_ENCODED).and_then(Value::parse_list);
            return value.map(Message::Data).ok_or(Malformed("presentation data"));
        }
        match split_unit(bytes) {
            Some((CONNECT, parameters, [])) => {
                read_connect(parameters).ok_or(Malformed("association request"))?;
                Ok(Message::Connect)
            }
            Some((kind, _, [])) if ENDINGS.contains(&kind) => Ok(Message::End),
            _ => Err(Malformed("session header")),
        }
    }
}

impl<'a> Value<'a> {
    /// The session message that carries it.
    pub fn to_message(self) -> Vec<u8> {
        let mut out = DATA.to_vec();
        ber::write_nested(&mut out, FULLY_ENCODED, |out| {
            ber::write_nested(out, SEQUENCE, |out| {
                ber::write(out, INTEGER, self.context);
                ber::write(out, SINGLE_TYPE, self.bytes);
            });
        });
        out
    }

    /// Reads a list that holds one value.
    fn parse_list(bytes: &'a [u8]) -> Option<Value<'a>> {
        Value::parse(inside(bytes, SEQUENCE)?)
    }

    /// An entry of such a list and an EXTERNAL have the same fields.
    fn parse(bytes: &'a [u8]) -> Option<Value<'a>> {
        let fields = elements(bytes)?;
        let has_syntax = fields.first()?.tag == OBJECT_IDENTIFIER;
        match fields[usize::from(has_syntax)..] {
            [
                Element { tag: INTEGER, value: context },
                Element { tag: SINGLE_TYPE | OCTET_ALIGNED, value: bytes },
            ] if (1..=4).contains(&context.len()) => Some(Value { context, bytes }),
            _ => None,
        }
    }
}

/// Goes down to the MMS PDU, since a server may carry out whatever request it finds there.
fn read_connect(mut parameters: &[u8]) -> Option<()> {
    let presentation = loop {
        let (code, value, rest) = split_unit(parameters)?;
        if USER_DATA.contains(&code) {
            break rest.is_empty().then_some(value)?;
        }
        parameters = rest;
    };
    let normal_mode = field(inside(presentation, CONNECT_PRESENTATION)?, NORMAL_MODE)?;
    let association = Value::parse_list(field(normal_mode, FULLY_ENCODED)?)?.bytes;
    let information = field(inside(association, ASSOCIATE_REQUEST)?, USER_INFORMATION)?;
    let pdu = Value::parse(inside(information, EXTERNAL)?)?.bytes;
    (sole(pdu)?.tag == INITIATE_REQUEST).then_some(())
}

/// The value of the one element with this tag, among others.
fn field(bytes: &[u8], tag: Tag) -> Option<&[u8]> {
    let mut found = elements(bytes)?.into_iter().filter(|element| element.tag == tag);
    found.next().filter(|_| found.next().is_none()).map(|element| element.value)
}

/// The code and value of a session message or parameter, and what follows it.
fn split_unit(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (code, length, rest) = match *bytes {
        [code, LONG, high, low, ref rest @ ..] => (code, u16::from_be_bytes([high, low]), rest),
        [code, length, ref rest @ ..] if length != LONG => (code, length.into(), rest),
        _ => return None,
    };
    rest.split_at_checked(length.into()).map(|(value, rest)| (code, value, rest))
}
