//! Builders of frames. Each returns plain bytes, which a test may then spoil.

mod ip;
mod stream;

pub use ip::{ACK, SYN, arp, ip, neighbour_solicitation, tcp, udp};
pub use stream::{Stream, ber};

pub type Frame = Vec<u8>;
pub type Mac = [u8; 6];

pub const GOOSE: u16 = 0x88b8;
pub const SV: u16 = 0x88ba;
pub const PTP: u16 = 0x88f7;
pub const MACSEC: u16 = 0x88e5;
/// Key agreement between appliances.
pub const KEYS: u16 = 0x88b5;
pub const C_TAG: u16 = 0x8100;
pub const S_TAG: u16 = 0x88a8;
pub const HSR: u16 = 0x892f;

pub const BROADCAST: Mac = [0xff; 6];
pub const PTP_PRIMARY: Mac = [0x01, 0x1b, 0x19, 0, 0, 0];
pub const PTP_PEER_DELAY: Mac = [0x01, 0x80, 0xc2, 0, 0, 0x0e];

/// The locally administered address of test device `n`.
pub const fn device(n: u8) -> Mac {
    [2, 0, 0, 0, 0, n]
}

pub fn ethernet(destination: Mac, source: Mac, ethertype: u16, payload: &[u8]) -> Frame {
    [&destination[..], &source, &ethertype.to_be_bytes(), payload].concat()
}

/// Adds an outermost 802.1Q tag.
pub fn vlan(frame: &[u8], id: u16, priority: u16) -> Frame {
    tagged(frame, C_TAG, priority << 13 | id)
}

/// Adds an outermost tag of any type.
pub fn tagged(frame: &[u8], tpid: u16, tci: u16) -> Frame {
    [&frame[..12], &tpid.to_be_bytes(), &tci.to_be_bytes(), &frame[12..]].concat()
}

/// Adds an outermost HSR tag (IEC 62439-3, clause 5): path and LSDU size, then a sequence number.
pub fn hsr(frame: &[u8], sequence: u16) -> Frame {
    let size = frame.len() as u16 - 14 + 6;
    let tag = [HSR, size, sequence].map(u16::to_be_bytes);
    [&frame[..12], tag.as_flattened(), &frame[12..]].concat()
}

/// Adds a PRP trailer (IEC 62439-3, clause 4): a sequence number, LAN A and LSDU size, the suffix.
pub fn prp(frame: &[u8], sequence: u16) -> Frame {
    let size = frame.len() as u16 - 14 + 6;
    let trailer = [sequence, 0xa000 | size, 0x88fb].map(u16::to_be_bytes);
    [frame, trailer.as_flattened()].concat()
}

pub fn padded(frame: &[u8], length: usize, filler: u8) -> Frame {
    assert!(frame.len() <= length, "the frame already has {} bytes", frame.len());
    [frame, &vec![filler; length - frame.len()]].concat()
}

/// A PTPv2 Sync over Ethernet.
pub fn ptp(destination: Mac) -> Frame {
    padded(&ethernet(destination, device(1), PTP, &ptp_sync()), 60, 0)
}

/// The message alone, to go in UDP.
pub fn ptp_sync() -> Vec<u8> {
    padded(&[0x00, 0x02, 0, 44], 44, 0)
}

/// The EtherType behind any VLAN and HSR tags.
pub fn ethertype(frame: &[u8]) -> Option<u16> {
    let mut at = 12;
    loop {
        match u16::from_be_bytes(*frame.get(at..)?.first_chunk()?) {
            C_TAG | S_TAG => at += 4,
            HSR => at += 6,
            ethertype => return Some(ethertype),
        }
    }
}

pub fn contains(frame: &[u8], bytes: &[u8]) -> bool {
    frame.windows(bytes.len()).any(|window| window == bytes)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn from_hex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).expect("hex digits");
    (0..text.len()).step_by(2).map(byte).collect()
}

/// An address as a policy writes it.
pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
