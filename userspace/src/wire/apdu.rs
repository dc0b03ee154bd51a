//! The eight bytes between the EtherType and the APDU, which GOOSE and SV share.

use super::ber::{self, Cursor, Error, Fault, Tag};

const LENGTH: usize = 8;
/// In the first reserved field: the frame comes from a test set.
const SIMULATED: u16 = 0x8000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub appid: u16,
    /// The Length field as it was received. A writer works out its own.
    pub length: u16,
    /// What Length should be: this header and the APDU, without padding or a trailer.
    pub true_length: usize,
    pub reserved: [u16; 2],
}

impl Header {
    pub fn new(appid: u16) -> Header {
        Header { appid, ..Header::default() }
    }

    pub fn is_simulated(&self) -> bool {
        self.reserved[0] & SIMULATED != 0
    }

    /// Some publishers get Length wrong and subscribers accept them, so it is not a parse error.
    pub fn has_wrong_length(&self) -> bool {
        usize::from(self.length) != self.true_length
    }

    /// The header, and the fields of the APDU behind it.
    #[inline]
    pub(super) fn parse<'a>(
        payload: &'a [u8],
        tag: Tag,
        name: &'static str,
    ) -> Result<(Header, Cursor<'a>), Error> {
        let (header, apdu) = payload
            .split_first_chunk::<LENGTH>()
            .ok_or(Error { field: "the header", fault: Fault::CutShort })?;
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let mut apdu = Cursor::new(apdu);
        let fields = apdu.required(tag, name)?;
        let true_length = payload.len() - apdu.rest().len();
        let reserved = [word(4), word(6)];
        Ok((Header { appid: word(0), length: word(2), true_length, reserved }, fields))
    }

    /// Appends the header, and an APDU of whatever `fields` appends.
    pub(super) fn write(&self, out: &mut Vec<u8>, tag: Tag, fields: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        let words = [self.appid, 0, self.reserved[0], self.reserved[1]];
        out.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
        ber::write_nested(out, tag, fields);
        let length = u16::try_from(out.len() - start).unwrap_or(u16::MAX);
        out[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}
