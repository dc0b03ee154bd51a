//! The IPv4, IPv6, TCP and UDP fields that rules look at.

use self::protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
use crate::Reason;
use crate::frame::Bytes;

/// IANA's protocol numbers, IPv6's extension headers among them.
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
}

/// A longer chain of extension headers is malformed, so that none can hide the ports.
const MAX_EXTENSIONS: usize = 4;

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip {
    /// As [`Ip::words`] gives them. IPv4 addresses are mapped into IPv6.
    pub source: [u64; 2],
    pub destination: [u64; 2],
    pub source_port: u16,
    pub destination_port: u16,
    pub protocol: u8,
    pub fragment: Fragment,
    /// TCP's flags, or ICMPv6's type.
    detail: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    Whole,
    First,
    /// It has no transport header, so its ports are unknown.
    Later,
}

impl Ip {
    pub(crate) const NONE: Ip = Ip {
        source: [0; 2],
        destination: [0; 2],
        source_port: 0,
        destination_port: 0,
        protocol: 0,
        fragment: Fragment::Whole,
        detail: 0,
    };

    /// An address as map keys hold it.
    pub const fn words(address: core::net::IpAddr) -> [u64; 2] {
        let bits = match address {
            core::net::IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
            core::net::IpAddr::V6(v6) => v6.to_bits(),
        };
        [(bits >> 64) as u64, bits as u64]
    }

    /// The reverse of [`Ip::words`].
    pub const fn address([high, low]: [u64; 2]) -> core::net::IpAddr {
        core::net::Ipv6Addr::from_bits((high as u128) << 64 | low as u128).to_canonical()
    }

    /// True for a SYN without ACK.
    pub const fn opens_connection(&self) -> bool {
        self.protocol == protocol::TCP && self.detail & (SYN | ACK) == SYN
    }

    /// Neighbour solicitation and advertisement, which are never fragmented (RFC 6980).
    pub(crate) const fn is_neighbour_discovery(&self) -> bool {
        self.protocol == protocol::ICMPV6
            && matches!(self.fragment, Fragment::Whole)
            && matches!(self.detail, 135 | 136)
    }

    #[inline(always)]
    pub(crate) fn read_v4(&mut self, bytes: &impl Bytes, start: usize) -> Result<(), Reason> {
        let header: [u8; 20] = bytes.get(start).ok_or(Reason::IpMalformed)?;
        let be16 = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let mapped =
            |at: usize| [0, 0xffff << 32 | u64::from(be16(at)) << 16 | u64::from(be16(at + 2))];
        (self.source, self.destination, self.protocol) = (mapped(12), mapped(16), header[9]);
        let (header_length, length) = (usize::from(header[0] & 0x0f) * 4, usize::from(be16(2)));
        if header[0] >> 4 != 4 || header_length < 20 || length < header_length {
            return Err(Reason::IpMalformed);
        }
        // Such a fragment can only be meant to overwrite the first one's flags (RFC 1858).
        if self.protocol == protocol::TCP && be16(6) & 0x1fff == 1 {
            return Err(Reason::IpMalformed);
        }
        self.note_fragment(be16(6) & 0x1fff, be16(6) & 0x2000 != 0);
        self.read_transport(bytes, start + header_length, start + length)
    }

    #[inline(always)]
    pub(crate) fn read_v6(&mut self, bytes: &impl Bytes, start: usize) -> Result<(), Reason> {
        let word =
            |at: usize| bytes.get(start + at).map(u64::from_be_bytes).ok_or(Reason::IpMalformed);
        let header = word(0)?;
        (self.source, self.destination) = ([word(8)?, word(16)?], [word(24)?, word(32)?]);
        // A mapped address on the wire would match the rules of an IPv4 host.
        let is_mapped = |[high, low]: [u64; 2]| high == 0 && low >> 32 == 0xffff;
        if header >> 60 != 6 || is_mapped(self.source) || is_mapped(self.destination) {
            return Err(Reason::IpMalformed);
        }
        self.protocol = (header >> 8) as u8;
        let mut offset = start + 40;
        let end = offset + usize::from((header >> 16) as u16);
        for _ in 0..=MAX_EXTENSIONS {
            let is_extension = matches!(
                self.protocol,
                HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
            );
            if !is_extension || self.fragment == Fragment::Later {
                return self.read_transport(bytes, offset, end);
            }
            let [next, length, high, low] = bytes.get(offset).ok_or(Reason::IpMalformed)?;
            offset += match self.protocol {
                FRAGMENT => {
                    self.note_fragment(u16::from_be_bytes([high, low]) >> 3, low & 1 != 0);
                    8
                }
                AUTHENTICATION => (usize::from(length) + 2) * 4,
                _ => (usize::from(length) + 1) * 8,
            };
            self.protocol = next;
        }
        Err(Reason::IpMalformed)
    }

    #[inline(always)]
    fn note_fragment(&mut self, offset: u16, more: bool) {
        if offset != 0 {
            self.fragment = Fragment::Later;
        } else if more {
            self.fragment = Fragment::First;
        }
    }

    /// A first fragment must hold the whole transport header (RFC 1858, RFC 7112).
    #[inline(always)]
    fn read_transport(
        &mut self,
        bytes: &impl Bytes,
        start: usize,
        end: usize,
    ) -> Result<(), Reason> {
        if start > end || end > bytes.size() {
            return Err(Reason::IpMalformed);
        }
        if self.fragment == Fragment::Later {
            return Ok(());
        }
        let length = match self.protocol {
            protocol::TCP => {
                let [words, flags] = bytes.get(start + 12).ok_or(Reason::IpMalformed)?;
                self.detail = flags;
                usize::from(words >> 4) * 4
            }
            protocol::UDP => 8,
            protocol::ICMPV6 if start < end => {
                [self.detail] = bytes.get(start).ok_or(Reason::IpMalformed)?;
                return Ok(());
            }
            _ => return Ok(()),
        };
        let [a, b, c, d] = bytes.get(start).ok_or(Reason::IpMalformed)?;
        self.source_port = u16::from_be_bytes([a, b]);
        self.destination_port = u16::from_be_bytes([c, d]);
        if start + length > end || (self.protocol == protocol::TCP && length < 20) {
            return Err(Reason::IpMalformed);
        }
        Ok(())
    }
}
