//! TPKT (RFC 1006), and the class 0 transport protocol in it (COTP, ITU-T X.224).

use super::Malformed;

const VERSION: u8 = 3;
const HEADER: usize = 4;
/// With the three bytes that head a data unit. No other unit is shorter.
const DATA_HEADER: usize = 7;
const DATA: u8 = 0xf0;
const END_OF_MESSAGE: u8 = 0x80;
/// Connection request and confirm, disconnect request and confirm, and error.
const CONTROLS: [u8; 5] = [0xe0, 0xd0, 0x80, 0xc0, 0x70];
/// The bytes of room that an empty deframer keeps.
const IDLE_ROOM: usize = 512;

/// Cuts a byte stream into packets.
#[derive(Default)]
pub struct Deframer {
    buffer: Vec<u8>,
    start: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit<'a> {
    /// A piece of a session message.
    Data { bytes: &'a [u8], is_last: bool },
    /// Opens or closes the transport connection, and carries nothing.
    Control,
}

impl Deframer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next whole packet. After an error nothing has been taken.
    pub fn pop(&mut self) -> Result<Option<&[u8]>, Malformed> {
        let length = match self.buffer[self.start..] {
            [VERSION, _, high, low, ..] => u16::from_be_bytes([high, low]).into(),
            [] | [VERSION, ..] => usize::MAX,
            _ => 0,
        };
        if length < DATA_HEADER {
            return Err(Malformed("TPKT header"));
        }
        if length > self.held() {
            self.compact();
            return Ok(None);
        }
        self.start += length;
        Ok(Some(&self.buffer[self.start - length..self.start]))
    }

    /// Skips to what looks like the start of a data unit. False if there is none yet.
    pub fn resynchronise(&mut self) -> bool {
        let is_start = |bytes: &[u8]| {
            matches!(*bytes, [VERSION, 0, high, low, 2, DATA, 0 | END_OF_MESSAGE]
                if usize::from(u16::from_be_bytes([high, low])) >= DATA_HEADER)
        };
        let found = self.buffer[self.start..].windows(DATA_HEADER).position(is_start);
        self.start += found.unwrap_or(self.held().saturating_sub(DATA_HEADER - 1));
        self.compact();
        found.is_some()
    }

    /// The bytes that are not yet part of a whole packet.
    pub fn held(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// An idle connection keeps no room for its longest message.
    fn compact(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.is_empty() {
            self.buffer.shrink_to(IDLE_ROOM);
        }
    }
}

impl Unit<'_> {
    /// Reads a packet from a [`Deframer`].
    pub fn parse(packet: &[u8]) -> Result<Unit<'_>, Malformed> {
        match *packet.get(HEADER..).unwrap_or_default() {
            [2, DATA, flags, ref bytes @ ..] => {
                Ok(Unit::Data { bytes, is_last: flags & END_OF_MESSAGE != 0 })
            }
            [length, code, ref rest @ ..]
                if CONTROLS.contains(&(code & 0xf0)) && usize::from(length) == rest.len() + 1 =>
            {
                Ok(Unit::Control)
            }
            _ => Err(Malformed("COTP header")),
        }
    }
}

/// A packet with one data unit, which must fit in it.
pub fn data(bytes: &[u8], is_last: bool) -> Vec<u8> {
    let [high, low] = ((DATA_HEADER + bytes.len()) as u16).to_be_bytes();
    [&[VERSION, 0, high, low, 2, DATA, if is_last { END_OF_MESSAGE } else { 0 }], bytes].concat()
}
