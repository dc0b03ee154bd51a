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
    #[inline(always)]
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

/// What the GOOSE and SV tests share.
#[cfg(test)]
pub(super) mod testing {
    use baywall_common::Nanos;

    pub fn frame(ethertype: u16, payload: &[u8]) -> Vec<u8> {
        let addresses = [0x01, 0x0c, 0xcd, 0x01, 0, 1, 0x02, 0, 0, 0, 0, 1];
        [&addresses[..], &ethertype.to_be_bytes(), payload].concat()
    }

    /// The payloads of the frames that have this EtherType, behind at most one VLAN tag.
    pub fn payloads(frames: &[(Nanos, Vec<u8>)], ethertype: u16) -> Vec<&[u8]> {
        let untagged = frames.iter().map(|(_, frame)| match &frame[12..] {
            [0x81, 0x00, _, _, rest @ ..] | rest => rest,
        });
        untagged.filter_map(|rest| rest.strip_prefix(&ethertype.to_be_bytes())).collect()
    }

    /// Copies of a message with a few bytes changed, some of them also cut short.
    pub fn damaged(message: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let mut random = fastrand::Rng::with_seed(61850);
        (0..20_000).map(move |_| {
            let mut bytes = message.to_vec();
            for _ in 0..random.usize(1..4) {
                bytes[random.usize(..message.len())] = random.u8(..);
            }
            bytes.truncate(random.usize(..4 * message.len()));
            bytes
        })
    }
}
