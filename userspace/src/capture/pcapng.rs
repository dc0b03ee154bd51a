//! The pcapng format (draft-ietf-opsawg-pcapng).

use baywall_common::{Nanos, SECOND};

use super::input::{self, Input, Order};
use super::{Fcs, MAX_PACKET, Record, Stop};

/// The most interfaces in one section.
pub const MAX_INTERFACES: usize = 4096;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
/// A block's type and length, and the length again at its end.
const FRAMING: usize = 12;

const END_OF_OPTIONS: u16 = 0;
const EPB_FLAGS: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;

const TOO_SHORT: Stop = Stop::Damaged("a block is too short for what it holds");

pub struct Pcapng {
    order: Order,
    interfaces: Vec<Interface>,
}

impl Pcapng {
    pub fn recognises(first_bytes: &[u8]) -> bool {
        first_bytes.starts_with(&SECTION.to_be_bytes())
    }

    /// Reads a section header. Each section has its own byte order and interfaces.
    pub fn open(input: &mut Input) -> Result<Pcapng, Stop> {
        let header = input.header::<FRAMING>()?;
        let order = [Order::Little, Order::Big]
            .into_iter()
            .find(|order| order.u32(&header, 8) == BYTE_ORDER_MAGIC)
            .ok_or(Stop::Damaged("a section has no byte-order mark"))?;
        let body = take_block(input, order, block_length(order, &header)?)?;
        if order.u16(body.get(..16).ok_or(TOO_SHORT)?, 4) != 1 {
            return Err(Stop::Damaged("its pcapng version is not 1"));
        }
        Ok(Pcapng { order, interfaces: Vec::new() })
    }

    pub fn next<'a>(&mut self, input: &'a mut Input) -> Result<Record<'a>, Stop> {
        loop {
            let order = self.order;
            let header = input.header::<FRAMING>()?;
            let length = block_length(order, &header);
            match order.u32(&header, 0) {
                SECTION => *self = Pcapng::open(input)?,
                INTERFACE => self.add_interface(take_block(input, order, length?)?)?,
                SIMPLE_PACKET => return self.simple_packet(take_block(input, order, length?)?),
                kind @ (ENHANCED_PACKET | OBSOLETE_PACKET) => {
                    return self.packet(kind, take_block(input, order, length?)?);
                }
                _ if header == [0; FRAMING] => return Err(input.skip_zeros()),
                _ => skip_block(input, order, length?)?,
            }
        }
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<(), Stop> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Stop::Damaged("a section has more than 4,096 interfaces"));
        }
        let (fixed, rest) = body.split_at_checked(8).ok_or(TOO_SHORT)?;
        let mut interface = Interface {
            link_type: self.order.u16(fixed, 0),
            snap_length: self.order.u32(fixed, 4),
            resolution: 6,
            offset_seconds: 0,
            fcs: Fcs::default(),
        };
        for option in options(self.order, rest) {
            match option {
                (IF_TSRESOL, &[resolution]) => interface.resolution = resolution,
                (IF_TSOFFSET, value) if value.len() == 8 => {
                    interface.offset_seconds = self.order.i64(value, 0);
                }
                // The draft's text counts bits and its example counts bytes.
                (IF_FCSLEN, &[bytes @ ..8]) => interface.fcs = Fcs::Declared(bytes.into()),
                (IF_FCSLEN, &[bits]) => interface.fcs = Fcs::Declared(usize::from(bits) / 8),
                _ => {}
            }
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn packet<'a>(&mut self, kind: u32, body: &'a [u8]) -> Result<Record<'a>, Stop> {
        let order = self.order;
        let (fixed, rest) = body.split_at_checked(20).ok_or(TOO_SHORT)?;
        let interface = self.interface(match kind {
            OBSOLETE_PACKET => order.u16(fixed, 0).into(),
            _ => order.u32(fixed, 0),
        })?;
        let [high, low, captured, original] = [4, 8, 12, 16].map(|at| order.u32(fixed, at));
        let time = interface.time(u64::from(high) << 32 | u64::from(low));
        let data = packet_data(rest, captured)?;
        let flags = options(order, rest.get(data.len().next_multiple_of(4)..).unwrap_or_default())
            .find(|(code, value)| *code == EPB_FLAGS && value.len() == 4)
            .map_or(0, |(_, value)| order.u32(value, 0));
        let fcs = match flags >> 5 & 0xf {
            0 => &mut interface.fcs,
            length => &mut Fcs::Declared(length as usize),
        };
        Ok(Record::new(time, interface.link_type, data, original, fcs))
    }

    fn simple_packet<'a>(&mut self, body: &'a [u8]) -> Result<Record<'a>, Stop> {
        let (fixed, rest) = body.split_at_checked(4).ok_or(TOO_SHORT)?;
        let original = self.order.u32(fixed, 0);
        let interface = self.interface(0)?;
        let captured = match interface.snap_length {
            0 => original,
            snap_length => original.min(snap_length),
        };
        let data = packet_data(rest, captured)?;
        Ok(Record::new(None, interface.link_type, data, original, &mut interface.fcs))
    }

    fn interface(&mut self, id: u32) -> Result<&mut Interface, Stop> {
        let unknown = Stop::Damaged("a packet names an interface that is not described");
        self.interfaces.get_mut(id as usize).ok_or(unknown)
    }
}

struct Interface {
    link_type: u16,
    snap_length: u32,
    /// A tick is 10^-n seconds, or 2^-n if the top bit is set.
    resolution: u8,
    offset_seconds: i64,
    fcs: Fcs,
}

impl Interface {
    /// `None` for a time that [`Nanos`] cannot hold.
    fn time(&self, ticks: u64) -> Option<Nanos> {
        let exponent = u32::from(self.resolution & 0x7f);
        let time = match self.resolution {
            0..=9 => ticks.checked_mul(10u64.pow(9 - exponent))?,
            10..0x80 => ticks / 10u64.checked_pow(exponent - 9)?,
            0x80.. => ((u128::from(ticks) * u128::from(SECOND)) >> exponent).try_into().ok()?,
        };
        time.checked_add_signed(self.offset_seconds.checked_mul(SECOND as i64)?)
    }
}

fn block_length(order: Order, header: &[u8; FRAMING]) -> Result<usize, Stop> {
    match order.u32(header, 4) as usize {
        length if length >= FRAMING && length.is_multiple_of(4) => Ok(length),
        _ => Err(Stop::Damaged("a block has an impossible length")),
    }
}

/// Returns the block's body.
fn take_block(input: &mut Input, order: Order, length: usize) -> Result<&[u8], Stop> {
    if length > input::CAPACITY {
        return Err(Stop::Damaged("a block is longer than 1 MiB"));
    }
    let (block, trailer) = input.take(length)?.split_at(length - 4);
    check_trailer(order.u32(trailer, 0), length)?;
    Ok(&block[8..])
}

fn skip_block(input: &mut Input, order: Order, length: usize) -> Result<(), Stop> {
    input.skip(length - 4)?;
    check_trailer(order.u32(input.take(4)?, 0), length)
}

fn check_trailer(trailer: u32, length: usize) -> Result<(), Stop> {
    match trailer as usize {
        trailer if trailer == length => Ok(()),
        _ => Err(Stop::Damaged("the lengths at the two ends of a block differ")),
    }
}

fn packet_data(bytes: &[u8], captured: u32) -> Result<&[u8], Stop> {
    if captured as usize > MAX_PACKET {
        return Err(Stop::Damaged("a packet is longer than 262,144 bytes"));
    }
    bytes.get(..captured as usize).ok_or(TOO_SHORT)
}

/// Codes and values. A broken option ends the list: the block's framing is still good.
fn options(order: Order, mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (header, rest) = bytes.split_at_checked(4)?;
        let (code, length) = (order.u16(header, 0), usize::from(order.u16(header, 2)));
        bytes = rest.get(length.next_multiple_of(4)..)?;
        (code != END_OF_OPTIONS).then_some((code, &rest[..length]))
    })
}
