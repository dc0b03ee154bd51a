//! MMS (ISO 9506) and the layers that carry it over TCP, as IEC 61850-8-1 uses them.
//!
//! These readers guard a device, so they take one reading of each message and nothing doubtful:
//! no field twice, nothing behind the last field, no indefinite lengths.

pub mod pdu;
pub mod session;
pub mod tpkt;

use super::ber::{Cursor, Element, Tag};

/// The name of the part of a message that could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

/// The one element that `bytes` hold.
fn sole(bytes: &[u8]) -> Option<Element<'_>> {
    let mut cursor = Cursor::new(bytes);
    cursor.read().ok().filter(|_| cursor.is_empty())
}

/// The value of the one element that `bytes` hold, if it has this tag.
fn inside(bytes: &[u8], tag: Tag) -> Option<&[u8]> {
    sole(bytes).filter(|element| element.tag == tag).map(|element| element.value)
}

fn elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let (mut cursor, mut elements) = (Cursor::new(bytes), Vec::new());
    while !cursor.is_empty() {
        elements.push(cursor.read().ok()?);
    }
    Some(elements)
}
