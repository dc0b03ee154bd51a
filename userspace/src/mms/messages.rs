//! Gathers the session messages of a client from its byte stream.

use std::mem;

use crate::wire::mms::Malformed;
use crate::wire::mms::tpkt::{Deframer, Unit};

/// With its TPKT and COTP headers. Devices negotiate PDUs of up to about 65,000 bytes.
pub const MAX_MESSAGE: usize = 128 * 1024;

#[derive(Default)]
pub struct Messages {
    deframer: Deframer,
    partial: Gathered,
    /// The start of the next packet is not known.
    is_lost: bool,
}

#[derive(Default)]
pub struct Gathered {
    /// As they came.
    pub packets: Vec<u8>,
    /// Empty if the packets carry nothing.
    pub message: Vec<u8>,
    /// It comes after a gap, so it may be only the end of a message.
    pub is_doubtful: bool,
}

/// After either, the stream cannot be cut into messages.
pub enum Broken {
    Framing(Malformed),
    TooLong,
}

impl Messages {
    pub fn push(&mut self, bytes: &[u8]) {
        self.deframer.push(bytes);
    }

    pub fn pop(&mut self) -> Result<Option<Gathered>, Broken> {
        if self.is_lost && !self.deframer.resynchronise() {
            return Ok(None);
        }
        self.is_lost = false;
        while let Some(packet) = self.deframer.pop().map_err(Broken::Framing)? {
            match Unit::parse(packet).map_err(Broken::Framing)? {
                // Some stacks send an empty, unfinished unit as their keep-alive.
                Unit::Control | Unit::Data { bytes: [], is_last: false } => {
                    return Ok(Some(Gathered { packets: packet.to_vec(), ..Gathered::default() }));
                }
                _ if self.partial.packets.len() + packet.len() > MAX_MESSAGE => {
                    return Err(Broken::TooLong);
                }
                Unit::Data { bytes, is_last } => {
                    self.partial.packets.extend_from_slice(packet);
                    self.partial.message.extend_from_slice(bytes);
                    if is_last {
                        return Ok(Some(mem::take(&mut self.partial)));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Forgets the unfinished message, and searches what has not been read for the next.
    pub fn skip(&mut self) {
        (self.partial, self.is_lost) =
            (Gathered { is_doubtful: true, ..Gathered::default() }, true);
    }

    /// As [`Messages::skip`], and forgets what has not been read too.
    pub fn gap(&mut self) {
        self.deframer = Deframer::default();
        self.skip();
    }

    /// The bytes of the unfinished message.
    pub fn held(&self) -> usize {
        self.deframer.held() + self.partial.packets.len()
    }
}
