//! Sampled Values (IEC 61850-9-2).

#[cfg(test)]
mod tests;

pub use super::apdu::Header;
use super::ber::{self, Cursor, Error, Tag};

const SAV_PDU: Tag = 0x60;
const NO_ASDU: Tag = 0x80;
/// Its type is left open, so it may be primitive or constructed.
const SECURITY: [Tag; 2] = [0x81, 0xa1];
const SEQ_ASDU: Tag = 0xa2;
const LAST_PDU_FIELD: u8 = 2;

const ASDU: Tag = 0x30;
const SV_ID: Tag = 0x80;
const DAT_SET: Tag = 0x81;
const SMP_CNT: Tag = 0x82;
const CONF_REV: Tag = 0x83;
const REFR_TM: Tag = 0x84;
const SMP_SYNCH: Tag = 0x85;
const SMP_RATE: Tag = 0x86;
const DATA: Tag = 0x87;
const SMP_MOD: Tag = 0x88;
const LAST_ASDU_FIELD: u8 = 8;

/// One frame's worth of samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pdu<'a> {
    pub header: Header,
    /// How many ASDUs the publisher says there are. [`Pdu::asdus`] does not rely on it.
    pub no_asdu: u16,
    asdus: Cursor<'a>,
}

/// One sample. Its names are bytes from the wire: escape them before showing them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Asdu<'a> {
    pub sv_id: &'a [u8],
    pub dat_set: Option<&'a [u8]>,
    pub smp_cnt: u16,
    pub conf_rev: u32,
    pub refr_tm: Option<[u8; 8]>,
    /// 0 for no synchronisation, 1 for a local clock, 2 for a global one.
    pub smp_synch: u8,
    pub smp_rate: Option<u16>,
    /// The values, packed as the data set lays them out.
    pub data: &'a [u8],
    pub smp_mod: Option<u16>,
}

impl<'a> Pdu<'a> {
    /// Reads from APPID on, as far as the list of ASDUs. Padding or a trailer is ignored.
    #[inline(always)]
    pub fn parse(payload: &'a [u8]) -> Result<Pdu<'a>, Error> {
        let (header, mut fields) = Header::parse(payload, SAV_PDU, "savPdu")?;
        let no_asdu = fields.required(NO_ASDU, "noASDU")?;
        for tag in SECURITY {
            fields.optional::<&[u8]>(tag, "security")?;
        }
        let asdus = fields.required(SEQ_ASDU, "seqASDU")?;
        fields.finish(LAST_PDU_FIELD, "savPdu")?;
        Ok(Pdu { header, no_asdu, asdus })
    }

    /// Each ASDU is checked as it is reached, so that it is read only once. An error is the last
    /// item. There is always a first: an empty list is an error.
    pub fn asdus(&self) -> impl Iterator<Item = Result<Asdu<'a>, Error>> + use<'a> {
        let mut rest = Some(self.asdus);
        std::iter::from_fn(
            #[inline(always)]
            move || {
                let mut list = rest?;
                let asdu = Asdu::parse(&mut list);
                rest = (asdu.is_ok() && !list.is_empty()).then_some(list);
                Some(asdu)
            },
        )
    }
}

/// Appends a message from APPID on, with a correct Length and noASDU.
pub fn write(header: Header, asdus: &[Asdu<'_>], out: &mut Vec<u8>) {
    header.write(out, SAV_PDU, |out| {
        ber::write_unsigned(out, NO_ASDU, asdus.len() as u32);
        ber::write_nested(out, SEQ_ASDU, |out| {
            for asdu in asdus {
                ber::write_nested(out, ASDU, |out| asdu.write(out));
            }
        });
    });
}

impl<'a> Asdu<'a> {
    #[inline(always)]
    fn parse(list: &mut Cursor<'a>) -> Result<Asdu<'a>, Error> {
        let mut fields: Cursor<'a> = list.required(ASDU, "ASDU")?;
        let asdu = Asdu {
            sv_id: fields.required(SV_ID, "svID")?,
            dat_set: fields.optional(DAT_SET, "datSet")?,
            smp_cnt: fields.required(SMP_CNT, "smpCnt")?,
            conf_rev: fields.required(CONF_REV, "confRev")?,
            refr_tm: fields.optional(REFR_TM, "refrTm")?,
            smp_synch: fields.optional(SMP_SYNCH, "smpSynch")?.unwrap_or(0),
            smp_rate: fields.optional(SMP_RATE, "smpRate")?,
            data: fields.required(DATA, "sample")?,
            smp_mod: fields.optional(SMP_MOD, "smpMod")?,
        };
        fields.finish(LAST_ASDU_FIELD, "ASDU")?;
        Ok(asdu)
    }

    /// Numbers have a fixed width here, unlike in GOOSE.
    fn write(&self, out: &mut Vec<u8>) {
        ber::write(out, SV_ID, self.sv_id);
        if let Some(dat_set) = self.dat_set {
            ber::write(out, DAT_SET, dat_set);
        }
        ber::write(out, SMP_CNT, &self.smp_cnt.to_be_bytes());
        ber::write(out, CONF_REV, &self.conf_rev.to_be_bytes());
        if let Some(refr_tm) = self.refr_tm {
            ber::write(out, REFR_TM, &refr_tm);
        }
        ber::write(out, SMP_SYNCH, &[self.smp_synch]);
        if let Some(smp_rate) = self.smp_rate {
            ber::write(out, SMP_RATE, &smp_rate.to_be_bytes());
        }
        ber::write(out, DATA, self.data);
        if let Some(smp_mod) = self.smp_mod {
            ber::write(out, SMP_MOD, &smp_mod.to_be_bytes());
        }
    }
}
