//! Classification: what a frame is, and the fields that rules look at.

pub use crate::ip::{Fragment, Ip, protocol};
use crate::{Class, GOLDEN, MAX_NAME, Reason};

pub mod ethertype {
    /// Stands for every 802.3 frame, which has a length where the EtherType would be.
    pub const LLC: u16 = 0;
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const SERVICE_VLAN: u16 = 0x88a8;
    /// IEEE's first local experimental EtherType, which carries our key agreement.
    pub const KEYS: u16 = 0x88b5;
    pub const GOOSE: u16 = 0x88b8;
    pub const SV: u16 = 0x88ba;
    pub const MACSEC: u16 = 0x88e5;
    pub const PTP: u16 = 0x88f7;
    pub const HSR: u16 = 0x892f;
    /// The service tag of switches older than 802.1ad.
    pub const OLD_SERVICE_VLAN: u16 = 0x9100;
}

/// A frame's bytes. The kernel and userspace reach them in different ways.
pub trait Bytes {
    fn size(&self) -> usize;
    fn get<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
    /// Folds `length` bytes, 1 to [`MAX_NAME`], with [`mix`]: as little-endian words, the last
    /// first, starting from 0. Zeros behind them would make no difference.
    fn fold_name(&self, offset: usize, length: usize) -> Option<u64>;

    #[inline(always)]
    fn be16(&self, offset: usize) -> Option<u16> {
        self.get(offset).map(u16::from_be_bytes)
    }
}

/// The result of [`classify`]. Fields that the class does not have are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// MAC addresses are held as [`address`] gives them.
    pub destination: u64,
    pub source: u64,
    /// The appliance that claims to have sent a sealed or key agreement frame.
    pub sender: u64,
    pub ip: Ip,
    /// Where the bytes behind the EtherType begin.
    pub payload: usize,
    pub ethertype: u16,
    /// The outermost VLAN ID, or 0.
    pub vlan: u16,
    pub appid: u16,
    /// IP frames that are not neighbour discovery are `Other` until their ports are looked up.
    pub class: Class,
    /// What is wrong with it, if anything.
    pub flaw: Option<Reason>,
}

/// The header of GOOSE and SV: APPID, length and two reserved words.
pub(crate) const STREAM_HEADER: usize = 8;
pub(crate) const GOOSE_PDU: u8 = 0x61;
pub(crate) const SV_PDU: u8 = 0x60;
const ARP_PACKET: usize = 28;
const PTP_HEADER: usize = 34;

/// A MAC address as a number.
#[inline(always)]
pub const fn address([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

#[inline(always)]
pub fn classify(bytes: &impl Bytes) -> Frame {
    let mut frame = Frame::BLANK;
    frame.flaw = match frame.read_ethernet(bytes) {
        Ok(()) => frame.read_payload(bytes).err(),
        Err(flaw) => Some(flaw),
    };
    frame
}

/// A digest of a gocbRef or svID, never 0. It only picks the rule and its rate limit: userspace
/// compares the whole name, so a collision gains nothing.
#[inline(always)]
pub fn digest(bytes: &impl Bytes, offset: usize, length: usize) -> Option<u64> {
    if length == 0 || length > MAX_NAME {
        return None;
    }
    Some(mix(bytes.fold_name(offset, length)?, length as u64) | 1)
}

#[inline(always)]
pub const fn mix(sum: u64, word: u64) -> u64 {
    (sum ^ word).wrapping_mul(GOLDEN).rotate_left(29)
}

impl Frame {
    pub(crate) const BLANK: Frame = Frame {
        destination: 0,
        source: 0,
        sender: 0,
        ip: Ip::NONE,
        payload: 0,
        ethertype: 0,
        vlan: 0,
        appid: 0,
        class: Class::Other,
        flaw: None,
    };

    pub const fn is_ip(&self) -> bool {
        matches!(self.ethertype, ethertype::IPV4 | ethertype::IPV6)
    }

    /// The [`digest`] of a GOOSE frame's gocbRef, or of the svID in an SV frame's first ASDU.
    #[inline(always)]
    pub fn reference(&self, bytes: &impl Bytes) -> Option<u64> {
        let mut element = Element::at(bytes, self.payload + STREAM_HEADER)?.first_child(bytes)?;
        if self.class == Class::Sv {
            // noASDU, an optional security field, then the sequence of ASDUs.
            element = element.next(bytes)?;
            if element.tag != 0xa2 {
                element = element.next(bytes)?;
            }
            element = element.first_child(bytes)?.first_child(bytes)?;
        }
        if element.tag != 0x80 {
            return None;
        }
        digest(bytes, element.contents, element.length)
    }

    #[inline(always)]
    fn read_ethernet(&mut self, bytes: &impl Bytes) -> Result<(), Reason> {
        self.destination = address(bytes.get(0).ok_or(Reason::Short)?);
        self.source = address(bytes.get(6).ok_or(Reason::Short)?);
        let (mut offset, mut vlans, mut hsr) = (12, 0, false);
        // Two VLAN tags, an HSR tag and the EtherType.
        for _ in 0..4 {
            match bytes.be16(offset).ok_or(Reason::Short)? {
                ethertype::VLAN | ethertype::SERVICE_VLAN | ethertype::OLD_SERVICE_VLAN => {
                    match vlans {
                        0 => self.vlan = bytes.be16(offset + 2).ok_or(Reason::Short)? & 0x0fff,
                        1 => {}
                        _ => break,
                    }
                    vlans += 1;
                    offset += 4;
                }
                ethertype::HSR if hsr => break,
                ethertype::HSR => {
                    hsr = true;
                    offset += 6;
                }
                value => {
                    self.ethertype = if value < 0x0600 { ethertype::LLC } else { value };
                    self.payload = offset + 2;
                    return Ok(());
                }
            }
        }
        Err(Reason::TooManyTags)
    }

    #[inline(always)]
    fn read_payload(&mut self, bytes: &impl Bytes) -> Result<(), Reason> {
        let payload = self.payload;
        let holds = |length: usize| (payload + length <= bytes.size()).then_some(());
        match self.ethertype {
            ethertype::GOOSE => {
                self.class = Class::Goose;
                self.read_stream(bytes, GOOSE_PDU).ok_or(Reason::GooseMalformed)
            }
            ethertype::SV => {
                self.class = Class::Sv;
                self.read_stream(bytes, SV_PDU).ok_or(Reason::SvMalformed)
            }
            ethertype::ARP => {
                self.class = Class::Arp;
                holds(ARP_PACKET).ok_or(Reason::ArpMalformed)
            }
            ethertype::PTP => {
                self.class = Class::Ptp;
                holds(PTP_HEADER).ok_or(Reason::PtpMalformed)
            }
            ethertype::MACSEC => {
                self.class = Class::Sealed;
                // The SCI follows TCI, SL and PN, and begins with the sender's address.
                self.sender = address(bytes.get(payload + 6).ok_or(Reason::LinkMalformed)?);
                Ok(())
            }
            ethertype::KEYS => {
                self.class = Class::Keys;
                self.sender = self.source;
                Ok(())
            }
            ethertype::IPV4 => self.ip.read_v4(bytes, payload),
            ethertype::IPV6 => {
                self.ip.read_v6(bytes, payload)?;
                if self.ip.is_neighbour_discovery() {
                    self.class = Class::Arp;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The header's Length field is left alone: real merging units get it wrong.
    #[inline(always)]
    fn read_stream(&mut self, bytes: &impl Bytes, tag: u8) -> Option<()> {
        self.appid = bytes.be16(self.payload)?;
        let pdu = Element::at(bytes, self.payload + STREAM_HEADER)?;
        (pdu.tag == tag && pdu.length > 0 && pdu.contents + pdu.length <= bytes.size())
            .then_some(())
    }
}

/// The head of a BER element with a one-byte tag and a definite length.
#[derive(Clone, Copy)]
struct Element {
    tag: u8,
    contents: usize,
    length: usize,
}

impl Element {
    #[inline(always)]
    fn at(bytes: &impl Bytes, offset: usize) -> Option<Element> {
        let [tag, first] = bytes.get(offset)?;
        if first < 0x80 {
            return Some(Element { tag, contents: offset + 2, length: first.into() });
        }
        let count = usize::from(first & 0x7f);
        if count == 0 || count > 4 {
            return None;
        }
        // The four bytes that end with the length; the mask takes off what lies before it.
        let contents = offset + 2 + count;
        let length = u32::from_be_bytes(bytes.get(contents - 4)?) & (u32::MAX >> (32 - 8 * count));
        (length <= 0xffff).then_some(Element { tag, contents, length: length as usize })
    }

    #[inline(always)]
    fn first_child(self, bytes: &impl Bytes) -> Option<Element> {
        Element::at(bytes, self.contents)
    }

    #[inline(always)]
    fn next(self, bytes: &impl Bytes) -> Option<Element> {
        Element::at(bytes, self.contents + self.length)
    }
}

#[cfg(not(target_arch = "bpf"))]
impl Bytes for &[u8] {
    #[inline]
    fn size(&self) -> usize {
        self.len()
    }

    #[inline]
    fn get<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.split_at_checked(offset)?.1.first_chunk().copied()
    }

    #[inline]
    fn fold_name(&self, offset: usize, length: usize) -> Option<u64> {
        let (words, tail) =
            self.split_at_checked(offset)?.1.split_at_checked(length)?.0.as_chunks();
        let last = tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        Some(words.iter().rfold(mix(0, last), |sum, word| mix(sum, u64::from_le_bytes(*word))))
    }
}
