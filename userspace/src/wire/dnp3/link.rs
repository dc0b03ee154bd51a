//! Link frames: a header of ten bytes, then user data in blocks of sixteen, each with a CRC.

use std::ops::Range;

use crc::{CRC_16_DNP, Crc, Table};

pub const START: [u8; 2] = [0x05, 0x64];
pub const HEADER_LEN: usize = 10;
/// Where a header has its source address.
pub const SOURCE: Range<usize> = 6..8;
pub const MAX_DATA: usize = 250;

/// Control bit: the frame is from a master.
pub const DIR: u8 = 0x80;
/// Control bit: the frame begins an exchange, rather than answering one.
pub const PRM: u8 = 0x40;
/// Control bit: alternates between confirmed frames.
pub const FCB: u8 = 0x20;
/// Control bit: FCB counts. In an answer it means "busy".
pub const FCV: u8 = 0x10;

// The functions of primary frames.
pub const RESET_LINK: u8 = 0;
pub const TEST_LINK: u8 = 2;
pub const CONFIRMED_DATA: u8 = 3;
pub const UNCONFIRMED_DATA: u8 = 4;
pub const REQUEST_STATUS: u8 = 9;
// The functions of secondary frames.
pub const ACK: u8 = 0;
pub const NACK: u8 = 1;
pub const LINK_STATUS: u8 = 11;
pub const NOT_SUPPORTED: u8 = 15;

/// The address that any outstation may take for its own.
pub const SELF_ADDRESS: u16 = 0xfffc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    pub control: u8,
    pub destination: u16,
    pub source: u16,
}

/// A whole frame whose CRCs are right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub header: Header,
    /// As on the wire.
    pub bytes: &'a [u8],
}

/// Why bytes are not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    NoStart,
    HeaderCrc,
    /// The length does not cover the header's own fields.
    Length,
    /// The block that begins at this offset has a wrong CRC.
    BlockCrc(usize),
}

/// Finds the frames in a stream. What it yields does not depend on where the stream was cut.
#[derive(Default)]
pub struct Deframer {
    buffer: Vec<u8>,
    at: usize,
    /// Damage has been reported, and no frame has come since.
    is_lost: bool,
}

#[inline]
pub fn crc(bytes: &[u8]) -> [u8; CRC_LEN] {
    // These tables take a whole block in one step. The sum begins at 0, so zeros in front of a
    // shorter block do not change it.
    static DNP: Crc<u16, Table<BLOCK>> = Crc::<u16, Table<BLOCK>>::new(&CRC_16_DNP);
    let Some(zeros @ 1..) = BLOCK.checked_sub(bytes.len()) else {
        return DNP.checksum(bytes).to_le_bytes();
    };
    let mut block = [0; BLOCK];
    block[zeros..].copy_from_slice(bytes);
    DNP.checksum(&block).to_le_bytes()
}

pub const fn is_broadcast(address: u16) -> bool {
    address > SELF_ADDRESS
}

/// The bytes on the wire of a frame with this much user data.
pub const fn frame_len(data_len: usize) -> usize {
    HEADER_LEN + data_len + data_len.div_ceil(BLOCK) * CRC_LEN
}

impl Header {
    /// The sound header that `bytes` begin with, whatever follows it.
    pub fn parse(bytes: &[u8]) -> Option<Header> {
        let head = bytes.first_chunk::<HEADER_LEN>().filter(|head| head.starts_with(&START))?;
        read_header(head).filter(|_| is_sound(head)).map(|(header, _)| header)
    }

    pub const fn function(self) -> u8 {
        self.control & 0x0f
    }

    pub const fn is_from_master(self) -> bool {
        self.control & DIR != 0
    }

    pub const fn is_primary(self) -> bool {
        self.control & PRM != 0
    }

    /// Whether its function is one of the two that carry user data.
    pub const fn is_data(self) -> bool {
        self.is_primary() && matches!(self.function(), CONFIRMED_DATA | UNCONFIRMED_DATA)
    }

    /// Appends a frame. `data` is at most [`MAX_DATA`] bytes.
    pub fn write(self, data: &[u8], out: &mut Vec<u8>) {
        assert!(data.len() <= MAX_DATA);
        let [to, from] = [self.destination, self.source].map(u16::to_le_bytes);
        let length = (COUNTED + data.len()) as u8;
        let header = [START[0], START[1], length, self.control, to[0], to[1], from[0], from[1]];
        out.reserve(frame_len(data.len()));
        for block in std::iter::once(&header[..]).chain(data.chunks(BLOCK)) {
            out.extend_from_slice(block);
            out.extend_from_slice(&crc(block));
        }
    }
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `bytes`, or gives `None` if all is well but more must come.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Frame<'a>>, Damage> {
        if bytes.iter().zip(START).any(|(&byte, start)| byte != start) {
            return Err(Damage::NoStart);
        }
        let Some(head) = bytes.first_chunk::<HEADER_LEN>() else { return Ok(None) };
        if !is_sound(head) {
            return Err(Damage::HeaderCrc);
        }
        let (header, end) = read_header(head).ok_or(Damage::Length)?;
        for at in (HEADER_LEN..end).step_by(BLOCK + CRC_LEN) {
            let Some(block) = bytes.get(at..end.min(at + BLOCK + CRC_LEN)) else { return Ok(None) };
            if !is_sound(block) {
                return Err(Damage::BlockCrc(at));
            }
        }
        Ok(Some(Frame { header, bytes: &bytes[..end] }))
    }

    /// The frames of a run that was checked or written before. No CRC is worked out again.
    pub fn split(mut run: &'a [u8]) -> impl Iterator<Item = Frame<'a>> {
        std::iter::from_fn(move || {
            let (header, end) = read_header(run.first_chunk()?)?;
            Some(Frame { header, bytes: run.split_off(..end)? })
        })
    }

    #[inline]
    pub fn has_data(&self) -> bool {
        self.bytes.len() > HEADER_LEN
    }

    /// The user data, without its CRCs.
    pub fn data(&self) -> Vec<u8> {
        self.read_data(&mut [0; MAX_DATA]).to_vec()
    }

    /// As [`Frame::data`], in the caller's buffer.
    #[inline]
    pub fn read_data<'b>(&self, buffer: &'b mut [u8; MAX_DATA]) -> &'b [u8] {
        let (whole, rest) = self.bytes[HEADER_LEN..].as_chunks::<{ BLOCK + CRC_LEN }>();
        for (data, block) in buffer.as_chunks_mut::<BLOCK>().0.iter_mut().zip(whole) {
            data.copy_from_slice(&block[..BLOCK]);
        }
        let (start, rest) = (whole.len() * BLOCK, &rest[..rest.len().saturating_sub(CRC_LEN)]);
        buffer[start..][..rest.len()].copy_from_slice(rest);
        &buffer[..start + rest.len()]
    }
}

impl Deframer {
    /// Call [`Deframer::pop`] until it gives `None` before the next push.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// As [`Deframer::push`], with no copy if the bytes begin a frame.
    #[inline]
    pub fn append(&mut self, bytes: Vec<u8>) {
        if self.buffer.is_empty() {
            self.buffer = bytes;
        } else {
            self.push(&bytes);
        }
    }

    /// The next frame, or the reason why bytes were skipped. A run of noise is reported once.
    pub fn pop(&mut self) -> Option<Result<Frame<'_>, Damage>> {
        loop {
            let start = self.at;
            if start == self.buffer.len() {
                (self.buffer, self.at) = (Vec::new(), 0);
                return None;
            }
            match Frame::parse(&self.buffer[start..]).map(|f| f.map(|f| (f.header, f.bytes.len())))
            {
                Ok(Some((header, len))) => {
                    (self.at, self.is_lost) = (start + len, false);
                    return Some(Ok(Frame { header, bytes: &self.buffer[start..self.at] }));
                }
                Ok(None) => {
                    // Only the start of one frame stays, so an idle stream holds no memory.
                    (self.buffer, self.at) = (self.buffer[start..].to_vec(), 0);
                    return None;
                }
                Err(damage) => {
                    // Blocks with a right CRC are payload, whatever they look like. The search goes
                    // on in the first wrong one, where the successor of a cut frame begins.
                    self.at += if let Damage::BlockCrc(at) = damage { at } else { 1 };
                    let was_lost = std::mem::replace(&mut self.is_lost, true);
                    if !(was_lost && damage == Damage::NoStart) {
                        return Some(Err(damage));
                    }
                }
            }
        }
    }

    /// Forgets the start of a frame, and says how many bytes it had.
    pub fn clear(&mut self) -> usize {
        let old = std::mem::take(self);
        old.buffer.len() - old.at
    }
}

const BLOCK: usize = 16;
const CRC_LEN: usize = 2;
/// The bytes of the header that its length field counts.
const COUNTED: usize = 5;

/// The header, and the length of its frame on the wire.
#[inline]
fn read_header(head: &[u8; HEADER_LEN]) -> Option<(Header, usize)> {
    let [_, _, length, control, to_low, to_high, from_low, from_high, ..] = *head;
    let destination = u16::from_le_bytes([to_low, to_high]);
    let source = u16::from_le_bytes([from_low, from_high]);
    let len = frame_len(usize::from(length).checked_sub(COUNTED)?);
    Some((Header { control, destination, source }, len))
}

#[inline]
fn is_sound(block: &[u8]) -> bool {
    block.split_last_chunk().is_some_and(|(data, sum)| crc(data) == *sum)
}
