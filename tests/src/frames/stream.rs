//! GOOSE (IEC 61850-8-1) and Sampled Values (IEC 61850-9-2).

use std::ops::Range;

use super::{Frame, GOOSE, Mac, SV, device, ethernet, mac_text};

/// A publisher's stream. Change a field to make a stranger: `Stream { appid: 9, ..trip.clone() }`.
#[derive(Clone, Debug)]
pub struct Stream {
    pub ethertype: u16,
    pub destination: Mac,
    pub source: Mac,
    pub appid: u16,
    /// The gocbRef or svID.
    pub reference: String,
    /// The data set: one octet string in GOOSE, or none if empty; the samples in SV.
    pub data: Vec<u8>,
}

impl Stream {
    /// Each `n` gives a stream with addresses and an APPID of its own.
    pub fn goose(n: u8) -> Stream {
        Stream {
            ethertype: GOOSE,
            destination: [0x01, 0x0c, 0xcd, 0x01, 0, n],
            source: device(n),
            appid: 0x8000 + u16::from(n),
            reference: format!("IED{n}PROT/LLN0$GO$Trip"),
            data: b"open the breaker".to_vec(),
        }
    }

    pub fn sv(n: u8) -> Stream {
        Stream {
            ethertype: SV,
            destination: [0x01, 0x0c, 0xcd, 0x04, 0, n],
            source: device(n),
            appid: 0x4000 + u16::from(n),
            reference: format!("MU{n}"),
            data: (0..64).collect(),
        }
    }

    /// `goose` or `sv`: its class in a report, and its table in a policy.
    pub fn class(&self) -> &'static str {
        if self.ethertype == GOOSE { "goose" } else { "sv" }
    }

    /// The rule that allows it, with `more` keys.
    pub fn rule(&self, more: &str) -> String {
        let (class, appid, destination) = (self.class(), self.appid, mac_text(self.destination));
        let name = format!("{class}-{appid:x}-{}", self.source[5]);
        format!(
            "[[{class}]]\nname = {name:?}\ndestination = {destination:?}\nappid = {appid:#06x}\n{more}\n"
        )
    }

    /// The frame with this sqNum or smpCnt.
    pub fn frame(&self, number: u32) -> Frame {
        self.carrying(&if self.ethertype == GOOSE {
            self.goose_pdu(number)
        } else {
            self.sv_pdu(number)
        })
    }

    pub fn frames(&self, numbers: Range<u32>) -> Vec<Frame> {
        numbers.map(|number| self.frame(number)).collect()
    }

    /// A frame whose data set has grown until the frame is `length` bytes long.
    pub fn frame_of_length(&self, length: usize) -> Frame {
        let with = |size| Stream { data: vec![0x5a; size], ..self.clone() }.frame(0);
        (1..length).map(with).find(|frame| frame.len() == length).expect("BER allows this length")
    }

    /// A frame of this stream around any bytes.
    pub fn carrying(&self, pdu: &[u8]) -> Frame {
        let header = [self.appid, 8 + pdu.len() as u16, 0, 0].map(u16::to_be_bytes);
        let payload = [header.as_flattened(), pdu].concat();
        ethernet(self.destination, self.source, self.ethertype, &payload)
    }

    fn goose_pdu(&self, sq_num: u32) -> Vec<u8> {
        let entries = if self.data.is_empty() { Vec::new() } else { ber(0x89, &self.data) };
        let fields = [
            ber(0x80, self.reference.as_bytes()),
            integer(0x81, 2000),                        // timeAllowedToLive
            ber(0x82, b"D"),                            // datSet
            ber(0x84, &[0x65, 0, 0, 0, 0, 0, 0, 0x0a]), // t
            integer(0x85, 1),                           // stNum
            integer(0x86, sq_num),
            integer(0x88, 1),                              // confRev
            integer(0x8a, u32::from(!entries.is_empty())), // numDatSetEntries
            ber(0xab, &entries),
        ];
        ber(0x61, &fields.concat())
    }

    fn sv_pdu(&self, smp_cnt: u32) -> Vec<u8> {
        let asdu = [
            ber(0x80, self.reference.as_bytes()),
            ber(0x82, &(smp_cnt as u16).to_be_bytes()),
            ber(0x83, &1u32.to_be_bytes()), // confRev
            ber(0x85, &[2]),                // smpSynch
            ber(0x87, &self.data),
        ];
        ber(0x60, &[integer(0x80, 1), ber(0xa2, &ber(0x30, &asdu.concat()))].concat())
    }
}

/// A BER element, with the shortest form of its length.
pub fn ber(tag: u8, content: &[u8]) -> Vec<u8> {
    let header = match (content.len() as u16).to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&header, content].concat()
}

fn integer(tag: u8, value: u32) -> Vec<u8> {
    // One bit more than the value has, since the first is the sign.
    let length = (32 - value.leading_zeros() as usize) / 8 + 1;
    ber(tag, &u64::from(value).to_be_bytes()[8 - length..])
}
