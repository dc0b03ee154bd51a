//! The classic pcap format (draft-ietf-opsawg-pcap).

use baywall_common::{Nanos, SECOND};

use super::input::{Input, Order};
use super::{Fcs, MAX_PACKET, Record, Stop};

pub const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
const MICROSECOND_MAGIC: u32 = 0xa1b2_c3d4;
pub const VERSION: [u16; 2] = [2, 4];
const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// In the link type field: the top four bits give the length of the FCS, in 16-bit words.
const FCS_DECLARED: u32 = 1 << 26;
/// One header of zeros is an empty packet at time zero. This many zeros are not packets.
const RUN_OF_ZEROS: [u8; 4 * RECORD_HEADER] = [0; _];

pub struct Pcap {
    pub link_type: u16,
    order: Order,
    /// The unit of a timestamp's fraction.
    tick: Nanos,
    fcs: Fcs,
}

impl Pcap {
    pub fn recognises(first_bytes: &[u8]) -> bool {
        dialect(first_bytes).is_some()
    }

    pub fn open(input: &mut Input) -> Result<Pcap, Stop> {
        let header = input.take(FILE_HEADER)?;
        let (order, tick) = dialect(header)
            .filter(|(order, _)| order.u16(header, 4) == VERSION[0])
            .ok_or(Stop::Damaged("its pcap version is not 2"))?;
        let link = order.u32(header, 20);
        let fcs = match link & FCS_DECLARED {
            0 => Fcs::default(),
            _ => Fcs::Declared(2 * (link >> 28) as usize),
        };
        Ok(Pcap { link_type: link as u16, order, tick, fcs })
    }

    #[inline]
    pub fn next<'a>(&mut self, input: &'a mut Input) -> Result<Record<'a>, Stop> {
        let mut header = input.header::<RECORD_HEADER>()?;
        // Files joined with `cat`.
        while is_file_header(&header) {
            *self = Pcap::open(input)?;
            header = input.header()?;
        }
        if header == [0; RECORD_HEADER] && input.peek(RUN_OF_ZEROS.len())? == RUN_OF_ZEROS {
            return Err(input.skip_zeros());
        }
        let word = |at: usize| self.order.u32(&header, at);
        let (seconds, ticks, captured, original) = (word(0), word(4), word(8), word(12));
        if captured as usize > MAX_PACKET {
            return Err(Stop::Damaged("a packet is longer than 262,144 bytes"));
        }
        let data = &input.take(RECORD_HEADER + captured as usize)?[RECORD_HEADER..];
        let time = Nanos::from(seconds) * SECOND + Nanos::from(ticks) * self.tick;
        Ok(Record::new(Some(time), self.link_type, data, original, &mut self.fcs))
    }
}

fn dialect(bytes: &[u8]) -> Option<(Order, Nanos)> {
    let magic = bytes.get(..4)?;
    [Order::Little, Order::Big].into_iter().find_map(|order| match order.u32(magic, 0) {
        MICROSECOND_MAGIC => Some((order, 1000)),
        NANOSECOND_MAGIC => Some((order, 1)),
        _ => None,
    })
}

/// A magic number alone is also a valid time, so the version and the unused fields must fit too.
fn is_file_header(bytes: &[u8; RECORD_HEADER]) -> bool {
    bytes[8..] == [0; 8]
        && dialect(bytes).is_some_and(|(order, _)| [4, 6].map(|at| order.u16(bytes, at)) == VERSION)
}
