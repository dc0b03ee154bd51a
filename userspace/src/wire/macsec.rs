//! The SecTAG of IEEE 802.1AE (clause 9), always with an explicit SCI.

use std::ops::Range;

use baywall_common::Reason;
use baywall_common::frame::ethertype;

pub const ETHERTYPE: [u8; 2] = ethertype::MACSEC.to_be_bytes();
/// The length of a SecTAG with an SCI, from its EtherType on.
pub const SECTAG_LEN: usize = 16;
pub const ICV_LEN: usize = 16;

/// A secure channel identifier: a MAC address and a port number.
pub type Sci = [u8; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SecTag {
    /// Both the E and the C bit.
    pub encrypted: bool,
    /// The association number, 0 to 3.
    pub an: u8,
    /// The packet number, never 0.
    pub pn: u32,
    pub sci: Sci,
}

/// A frame from its SecTAG to its ICV.
pub struct Sealed<'a> {
    pub tag: SecTag,
    pub tag_bytes: &'a [u8; SECTAG_LEN],
    pub data: &'a [u8],
    pub icv: &'a [u8; ICV_LEN],
}

impl SecTag {
    /// The bytes that go in front of `data_len` bytes of secure data.
    pub fn to_bytes(self, data_len: usize) -> [u8; SECTAG_LEN] {
        let mut bytes = [0; SECTAG_LEN];
        bytes[TYPE].copy_from_slice(&ETHERTYPE);
        bytes[TCI] = SC | if self.encrypted { E | C } else { 0 } | self.an & AN;
        bytes[SL] = if data_len < SHORT { data_len as u8 } else { 0 };
        bytes[PN].copy_from_slice(&self.pn.to_be_bytes());
        bytes[SCI].copy_from_slice(&self.sci);
        bytes
    }

    /// The GCM IV (clause 14.5).
    pub fn nonce(self) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&self.sci);
        nonce[8..].copy_from_slice(&self.pn.to_be_bytes());
        nonce
    }
}

impl<'a> Sealed<'a> {
    /// Reads from the EtherType to the end of a frame. Padding behind a short frame is left out.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Reason> {
        Self::checked(bytes).ok_or(Reason::LinkMalformed)
    }

    fn checked(bytes: &'a [u8]) -> Option<Self> {
        let (tag_bytes, rest) = bytes.split_first_chunk::<SECTAG_LEN>()?;
        let encrypted = match tag_bytes[TCI] & !AN {
            SC => false,
            tci if tci == SC | E | C => true,
            _ => return None,
        };
        let data_len = match usize::from(tag_bytes[SL]) {
            0 => rest.len().checked_sub(ICV_LEN).filter(|&len| len >= SHORT)?,
            len if len < SHORT => len,
            _ => return None,
        };
        let (data, rest) = rest.split_at_checked(data_len)?;
        let pn = u32::from_be_bytes(tag_bytes[PN].try_into().ok()?);
        let sci = tag_bytes[SCI].try_into().ok()?;
        let tag = SecTag { encrypted, an: tag_bytes[TCI] & AN, pn, sci };
        let icv = rest.first_chunk()?;
        (tag_bytes[TYPE] == ETHERTYPE && pn != 0).then_some(Sealed { tag, tag_bytes, data, icv })
    }
}

const TYPE: Range<usize> = 0..2;
const TCI: usize = 2;
const SL: usize = 3;
const PN: Range<usize> = 4..8;
const SCI: Range<usize> = 8..16;

const SC: u8 = 0x20;
const E: u8 = 0x08;
const C: u8 = 0x04;
const AN: u8 = 0x03;

/// Secure data shorter than this has its length in the SL field.
const SHORT: usize = 48;

#[cfg(test)]
mod tests {
    use super::*;

    const TAG: SecTag = SecTag { encrypted: true, an: 2, pn: 7, sci: [1, 2, 3, 4, 5, 6, 0, 1] };
    const BYTES: [u8; 16] = [0x88, 0xe5, 0x2e, 5, 0, 0, 0, 7, 1, 2, 3, 4, 5, 6, 0, 1];

    #[test]
    fn writes_and_reads_a_short_padded_frame() {
        assert_eq!(TAG.to_bytes(5), BYTES);
        let frame = [&BYTES[..], &[0xda; 5], &[0x1c; 16], &[0; 11]].concat();
        let sealed = Sealed::parse(&frame).unwrap();
        assert_eq!((sealed.tag, sealed.data, sealed.icv), (TAG, &[0xda; 5][..], &[0x1c; 16]));
    }

    #[test]
    fn refuses_invalid_tags() {
        let frame = [&BYTES[..], &[0; 63]].concat();
        assert!(Sealed::parse(&frame).is_ok());
        for (why, at, value) in [
            ("another EtherType", 1, 0xe6),
            ("version 1", TCI, 0xae),
            ("ES with SC", TCI, 0x6e),
            ("no SCI", TCI, 0x0e),
            ("E without C", TCI, 0x2a),
            ("C without E", TCI, 0x26),
            ("SL too large", SL, 48),
            ("SL 0 on 47 bytes", SL, 0),
            ("PN 0", 7, 0),
        ] {
            let mut frame = frame.clone();
            frame[at] = value;
            assert!(Sealed::parse(&frame).is_err(), "{why}");
        }
        assert!((0..16 + 5 + 16).all(|len| Sealed::parse(&frame[..len]).is_err()));
    }
}
