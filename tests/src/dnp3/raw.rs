//! Link frames made and read by hand, for what no well-behaved stack would send.

use std::io::Read;

/// The link control of a master's unconfirmed data.
pub const FROM_MASTER: u8 = 0xc4;
pub const FROM_OUTSTATION: u8 = 0x44;

/// Bytes from hex, in which spaces are free.
pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("hex digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}

pub fn frame(control: u8, source: u16, destination: u16, data: &[u8]) -> Vec<u8> {
    let addresses = [destination, source].map(u16::to_le_bytes);
    let header = [&[5, 0x64, 5 + data.len() as u8, control], addresses.as_flattened()].concat();
    let blocks = std::iter::once(&header[..]).chain(data.chunks(16));
    blocks.flat_map(|block| [block, &crc(block)].concat()).collect()
}

/// An application fragment in as many frames as it needs, with transport sequence 0 on.
pub fn fragment(control: u8, source: u16, destination: u16, bytes: &[u8]) -> Vec<u8> {
    let last = (bytes.len() - 1) / 249;
    let frames = bytes.chunks(249).enumerate().flat_map(|(place, piece)| {
        let header = u8::from(place == last) << 7 | u8::from(place == 0) << 6 | place as u8 & 63;
        frame(control, source, destination, &[&[header], piece].concat())
    });
    frames.collect()
}

/// A fragment, given in hex, from master 1 to outstation 10.
pub fn request(text: &str) -> Vec<u8> {
    fragment(FROM_MASTER, 1, 10, &hex(text))
}

/// A fragment, given in hex, from outstation 10 to master 1.
pub fn response(text: &str) -> Vec<u8> {
    fragment(FROM_OUTSTATION, 10, 1, &hex(text))
}

/// The next frame's header without its CRC, and its user data. Every CRC must be right.
#[track_caller]
pub fn read_frame(from: &mut impl Read) -> (Vec<u8>, Vec<u8>) {
    let mut block = |len: usize| {
        let mut bytes = vec![0; len + 2];
        from.read_exact(&mut bytes).expect("a link frame comes");
        let sum = bytes.split_off(len);
        assert_eq!(sum, crc(&bytes), "the CRC of {bytes:02x?}");
        bytes
    };
    let header = block(8);
    let len = usize::from(header[2]) - 5;
    let data = (0..len).step_by(16).flat_map(|at| block((len - at).min(16))).collect();
    (header, data)
}

/// The next application fragment. Frames with no data are passed over.
#[track_caller]
pub fn read_fragment(from: &mut impl Read) -> Vec<u8> {
    let mut fragment = Vec::new();
    loop {
        if let Some((transport, payload)) = read_frame(from).1.split_first() {
            fragment.extend(payload);
            if transport & 0x80 != 0 {
                return fragment;
            }
        }
    }
}

fn crc(bytes: &[u8]) -> [u8; 2] {
    let step = |sum: u16, _| if sum & 1 == 1 { sum >> 1 ^ 0xa6bc } else { sum >> 1 };
    (!bytes.iter().fold(0, |sum, &byte| (0..8).fold(sum ^ u16::from(byte), step))).to_le_bytes()
}
