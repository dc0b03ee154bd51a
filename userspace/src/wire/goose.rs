//! GOOSE (IEC 61850-8-1).

#[cfg(test)]
mod tests;

use baywall_common::{Nanos, SECOND};

pub use super::apdu::Header;
use super::ber::{self, Error, Tag};

const GOOSE_PDU: Tag = 0x61;
const GOCB_REF: Tag = 0x80;
const TIME_ALLOWED_TO_LIVE: Tag = 0x81;
const DAT_SET: Tag = 0x82;
const GO_ID: Tag = 0x83;
const T: Tag = 0x84;
const ST_NUM: Tag = 0x85;
const SQ_NUM: Tag = 0x86;
const TEST: Tag = 0x87;
const CONF_REV: Tag = 0x88;
const NDS_COM: Tag = 0x89;
const ENTRIES: Tag = 0x8a;
const ALL_DATA: Tag = 0xab;
const LAST_FIELD: u8 = 11;

/// One message. Its names are bytes from the wire: escape them before showing them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pdu<'a> {
    pub header: Header,
    pub gocb_ref: &'a [u8],
    /// In milliseconds.
    pub time_allowed_to_live: u32,
    pub dat_set: &'a [u8],
    pub go_id: Option<&'a [u8]>,
    /// When `st_num` last changed; see [`utc_time`].
    pub t: [u8; 8],
    pub st_num: u32,
    pub sq_num: u32,
    /// Called `simulation` from edition 2 on.
    pub test: bool,
    pub conf_rev: u32,
    pub nds_com: bool,
    /// numDatSetEntries.
    pub entries: u32,
    /// The values, as BER elements one after another. They are not checked.
    pub all_data: &'a [u8],
}

impl<'a> Pdu<'a> {
    /// Reads from APPID on. Padding or a trailer after the APDU is ignored.
    pub fn parse(payload: &'a [u8]) -> Result<Pdu<'a>, Error> {
        let (header, mut fields) = Header::parse(payload, GOOSE_PDU, "goosePdu")?;
        let pdu = Pdu {
            header,
            gocb_ref: fields.required(GOCB_REF, "gocbRef")?,
            time_allowed_to_live: fields.required(TIME_ALLOWED_TO_LIVE, "timeAllowedToLive")?,
            dat_set: fields.required(DAT_SET, "datSet")?,
            go_id: fields.optional(GO_ID, "goID")?,
            t: fields.required(T, "t")?,
            st_num: fields.required(ST_NUM, "stNum")?,
            sq_num: fields.required(SQ_NUM, "sqNum")?,
            test: fields.optional(TEST, "test")?.unwrap_or(false),
            conf_rev: fields.required(CONF_REV, "confRev")?,
            nds_com: fields.optional(NDS_COM, "ndsCom")?.unwrap_or(false),
            entries: fields.required(ENTRIES, "numDatSetEntries")?,
            all_data: fields.required(ALL_DATA, "allData")?,
        };
        fields.finish(LAST_FIELD, "goosePdu")?;
        Ok(pdu)
    }

    /// Appends the message from APPID on, with a correct Length.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.header.write(out, GOOSE_PDU, |out| {
            ber::write(out, GOCB_REF, self.gocb_ref);
            ber::write_unsigned(out, TIME_ALLOWED_TO_LIVE, self.time_allowed_to_live);
            ber::write(out, DAT_SET, self.dat_set);
            if let Some(go_id) = self.go_id {
                ber::write(out, GO_ID, go_id);
            }
            ber::write(out, T, &self.t);
            ber::write_unsigned(out, ST_NUM, self.st_num);
            ber::write_unsigned(out, SQ_NUM, self.sq_num);
            ber::write(out, TEST, &[self.test.into()]);
            ber::write_unsigned(out, CONF_REV, self.conf_rev);
            ber::write(out, NDS_COM, &[self.nds_com.into()]);
            ber::write_unsigned(out, ENTRIES, self.entries);
            ber::write(out, ALL_DATA, self.all_data);
        });
    }
}

/// A time since the Unix epoch as a UtcTime: seconds, a 24-bit binary fraction, and a quality
/// that claims ten good bits of it, or about a millisecond.
pub fn utc_time(time: Nanos) -> [u8; 8] {
    let fraction = ((time % SECOND) << 24) / SECOND;
    ((time / SECOND) << 32 | fraction << 8 | 10).to_be_bytes()
}
