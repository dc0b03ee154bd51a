//! Requests of a client, for tests, benchmarks and the fuzzer.

use crate::wire::ber::{self, Tag};
use crate::wire::mms::session::Value;
use crate::wire::mms::tpkt;

pub const TRUE: &[u8] = &[0x83, 1, 0xff];

pub fn element(tag: Tag, parts: &[&[u8]]) -> Vec<u8> {
    let mut out = Vec::new();
    ber::write(&mut out, tag, &parts.concat());
    out
}

/// An entry of a list of variables, in the logical device `LD`.
pub fn variable(item: &str, alternate_access: &[u8]) -> Vec<u8> {
    let name = element(0xa1, &[b"\x1a\x02LD", &element(0x1a, &[item.as_bytes()])]);
    element(0x30, &[&element(0xa0, &[&name]), alternate_access])
}

pub fn read(item: &str) -> Vec<u8> {
    element(0xa4, &[&element(0xa1, &[&element(0xa0, &[&variable(item, &[])])])])
}

pub fn write(items: &[&str], value: &[u8]) -> Vec<u8> {
    let variables: Vec<u8> = items.iter().flat_map(|item| variable(item, &[])).collect();
    element(0xa5, &[&element(0xa0, &[&variables]), &element(0xa0, &[&value.repeat(items.len())])])
}

/// The session message that asks for a service, with invoke ID 7 in presentation context 3.
pub fn request(service: &[u8]) -> Vec<u8> {
    Value { context: &[3], bytes: &element(0xa0, &[&[2, 1, 7], service]) }.to_message()
}

/// The session message that opens an association with this MMS PDU.
pub fn connect(pdu: &[u8]) -> Vec<u8> {
    let external = element(0x28, &[&[2, 1, 3], &element(0xa0, &[pdu])]);
    let association = element(0x60, &[&element(0xbe, &[&external])]);
    let data = element(0x61, &[&element(0x30, &[&[2, 1, 1], &element(0xa0, &[&association])])]);
    let presentation = element(0x31, &[&[0xa0, 3, 0x80, 1, 1], &element(0xa2, &[&data])]);
    let length = presentation.len() as u8;
    [&[13, length + 6, 20, 2, 0, 2, 193, length], &presentation[..]].concat()
}

/// A session message in packets that each carry `size` bytes of it.
pub fn packets(message: &[u8], size: usize) -> Vec<u8> {
    let last = message.len().div_ceil(size) - 1;
    message.chunks(size).enumerate().flat_map(|(n, piece)| tpkt::data(piece, n == last)).collect()
}
