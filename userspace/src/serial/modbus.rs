//! Modbus on a serial line: checksums, the ASCII spelling, and the lengths of messages.
//!
//! A message's *bytes* are its address, function code and data, without a checksum.

use crc::{CRC_16_MODBUS, Crc};

pub const RESET: u8 = b':';
pub const CR: u8 = b'\r';
pub const LF: u8 = b'\n';
pub const CRC_LEN: usize = 2;
pub const MIN_BYTES: usize = 2;
/// The standard allows 254. Some devices send a byte count of up to 255 after it.
pub const MAX_BYTES: usize = 264;
/// The colon, two digits for each byte and the LRC, CR and LF.
pub const MAX_TEXT: usize = 1 + 2 * (MAX_BYTES + 1) + 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Case {
    #[default]
    Upper,
    Lower,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Request,
    Response,
}

impl Case {
    /// That of the first letter in `digits`.
    pub fn of(digits: &[u8]) -> Option<Case> {
        let letter = digits.iter().find(|digit| digit.is_ascii_alphabetic())?;
        Some(if letter.is_ascii_lowercase() { Case::Lower } else { Case::Upper })
    }

    pub fn digits(self, byte: u8) -> [u8; 2] {
        let alphabet = match self {
            Case::Upper => b"0123456789ABCDEF",
            Case::Lower => b"0123456789abcdef",
        };
        [byte >> 4, byte & 0x0f].map(|nibble| alphabet[usize::from(nibble)])
    }

    /// The whole Modbus/ASCII message of these bytes.
    pub fn spell(self, bytes: &[u8]) -> Vec<u8> {
        let mut text = vec![RESET];
        text.extend(bytes.iter().chain(&[lrc(bytes)]).flat_map(|&byte| self.digits(byte)));
        text.extend([CR, LF]);
        text
    }
}

impl Role {
    pub const BOTH: [Role; 2] = [Role::Request, Role::Response];

    /// What a whole message is, if its length tells.
    pub fn of(bytes: &[u8]) -> Option<Role> {
        match Role::BOTH.map(|role| role.length(bytes) == Some(bytes.len())) {
            [true, false] => Some(Role::Request),
            [false, true] => Some(Role::Response),
            _ => None,
        }
    }

    /// The number of bytes in the message that begins with `start`, if its function is a public
    /// one and enough of it is there.
    pub fn length(self, start: &[u8]) -> Option<usize> {
        let at = |index: usize| start.get(index).copied().map(usize::from);
        let counted_at = |index: usize| Some(index + 1 + at(index)?);
        match (at(1)?, self) {
            (1..=4, Role::Request) | (5 | 6 | 8, _) | (11 | 15 | 16, Role::Response) => Some(6),
            (7 | 11 | 12 | 17, Role::Request) => Some(2),
            (1..=4 | 12 | 17 | 23, Role::Response) | (20 | 21, _) => counted_at(2),
            (7 | 0x80.., Role::Response) => Some(3),
            (15 | 16, Role::Request) => counted_at(6),
            (22, _) => Some(8),
            (23, Role::Request) => counted_at(10),
            (24, Role::Request) => Some(4),
            (24, Role::Response) => Some(4 + (at(2)? << 8 | at(3)?)),
            (43, Role::Request) => Some(5),
            // Read Device Identification: a count of objects, each an id and a counted value.
            (43, Role::Response) => (0..at(7)?).try_fold(8, |object, _| counted_at(object + 1)),
            _ => None,
        }
    }
}

/// The hex digits after the colon of a message, or of the start of one.
pub fn digits(text: &[u8]) -> &[u8] {
    let rest = text.get(1..).unwrap_or_default();
    &rest[..rest.iter().position(|&character| character == CR).unwrap_or(rest.len())]
}

/// The bytes that whole pairs of hex digits stand for.
pub fn pack(digits: &[u8]) -> Vec<u8> {
    let nibble = |digit: u8| (digit & 0x0f) + if digit > b'9' { 9 } else { 0 };
    digits.chunks_exact(2).map(|pair| nibble(pair[0]) << 4 | nibble(pair[1])).collect()
}

/// Zero for bytes that end in their own LRC.
pub fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |lrc, &byte| lrc.wrapping_sub(byte))
}

/// The RTU frame of these bytes.
pub fn with_crc(bytes: &[u8]) -> Vec<u8> {
    [bytes, &CRC.checksum(bytes).to_le_bytes()].concat()
}

/// The bytes of an RTU frame, if its CRC is right.
pub fn without_crc(frame: &[u8]) -> Option<&[u8]> {
    let (bytes, crc) = frame.split_last_chunk::<CRC_LEN>()?;
    (bytes.len() >= MIN_BYTES && CRC.checksum(bytes).to_le_bytes() == *crc).then_some(bytes)
}

/// The offsets from which the rest of `bytes` is an RTU frame with a right CRC, last first.
pub fn frame_starts(bytes: &[u8]) -> impl Iterator<Item = usize> {
    // A right CRC leaves zero in the register, so one pass backwards from zero tries every offset.
    let mut register = 0u16;
    (0..bytes.len()).rev().filter(move |&start| {
        register = register << 8 ^ UNSHIFT[usize::from(register >> 8)] ^ u16::from(bytes[start]);
        register == CRC_16_MODBUS.init && bytes.len() - start >= MIN_BYTES + CRC_LEN
    })
}

/// Whether an RTU frame is as long as its function code says.
pub fn has_its_length(frame: &[u8]) -> bool {
    Role::BOTH.iter().any(|role| role.length(frame).is_some_and(|n| n + CRC_LEN == frame.len()))
}

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// What each high byte of the CRC's register was eight shifts earlier.
static UNSHIFT: [u16; 256] = {
    let (mut table, mut high) = ([0; 256], 0);
    while high < table.len() {
        let (mut register, mut shifts) = ((high as u16) << 8, 0);
        while shifts < 8 {
            let carry = register >> 15;
            register = (register ^ (carry * CRC_16_MODBUS.poly.reverse_bits())) << 1 | carry;
            shifts += 1;
        }
        table[high] = register;
        high += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_starts_are_the_offsets_with_a_right_crc() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let [noise, data] =
                [(); 2].map(|()| Vec::from_iter((0..rng.u8(..40)).map(|_| rng.u8(..))));
            let bytes = [noise, with_crc(&data)].concat();
            let sound = (0..bytes.len()).rev().filter(|&at| without_crc(&bytes[at..]).is_some());
            assert!(frame_starts(&bytes).eq(sound), "{bytes:x?}");
        }
    }
}
