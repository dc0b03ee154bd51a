//! Reads one frame under one counter, up to the end of its tag.

use super::modbus;
use super::seal::{Keys, Seal, TAG_LEN};
use super::symbols::Symbol;
use super::unpacker::Unpacker;
use crate::policy::SerialProtocol;
use crate::wire::dnp3::link::{self, Frame};

/// No Modbus RTU or DNP3 frame is longer.
pub const MAX_BINARY: usize = link::frame_len(link::MAX_DATA);

pub struct Decoder {
    protocol: SerialProtocol,
    seal: Seal,
    /// As the sender's. For a binary protocol it is the message and the tag.
    transcript: Vec<u8>,
    unpacker: Unpacker,
    /// The frame makes no sense under this counter.
    stuck: bool,
}

impl Decoder {
    pub fn new(protocol: SerialProtocol, keys: &Keys, counter: u32) -> Decoder {
        let (seal, unpacker) = (Seal::new(keys, counter), Unpacker::new());
        Decoder { protocol, seal, transcript: Vec::new(), unpacker, stuck: false }
    }

    /// Returns the message when this symbol completes its right tag.
    pub fn push(&mut self, symbol: Symbol) -> Option<Vec<u8>> {
        if self.stuck {
            return None;
        }
        let ascii = self.protocol == SerialProtocol::ModbusAscii;
        let fine = match symbol {
            Symbol::Data(byte) => {
                let byte = self.seal.crypt(byte);
                self.transcript.push(byte);
                match ascii {
                    true => self.unpacker.data(byte).is_some(),
                    false => self.transcript.len() <= MAX_BINARY + TAG_LEN,
                }
            }
            Symbol::Mark(mark) if ascii => {
                self.transcript.extend(mark.bytes());
                self.unpacker.mark(mark).is_some()
            }
            _ => false,
        };
        self.stuck = !fine;
        self.verify(&self.transcript, self.unpacker.tag_bytes())
    }

    /// What [`Decoder::push`] would return for a data byte.
    pub fn peek(&self, byte: u8) -> Option<Vec<u8>> {
        let transcript = [&self.transcript[..], &[self.seal.peek(byte)]].concat();
        self.verify(&transcript, self.unpacker.tag_bytes() + 1)
    }

    /// What has been read of the message, and how much of that is due at the device unverified.
    ///
    /// A binary message runs a tag's length behind the line. Its last byte is then due just as
    /// the tag is complete, and the gaps in it are those that its sender left.
    pub fn showable(&self) -> (&[u8], usize) {
        let behind = self.transcript.len().saturating_sub(TAG_LEN);
        match self.protocol {
            _ if self.stuck => (&[], 0),
            SerialProtocol::ModbusAscii => (self.unpacker.text(), self.unpacker.showable()),
            SerialProtocol::ModbusRtu => (&self.transcript, behind),
            SerialProtocol::Dnp3 => {
                (&self.transcript, behind.min(dnp3_length(&self.transcript).unwrap_or(0)))
            }
        }
    }

    fn verify(&self, transcript: &[u8], tag_bytes: usize) -> Option<Vec<u8>> {
        let (body, tag) = transcript.split_last_chunk::<TAG_LEN>().filter(|_| !self.stuck)?;
        // A binary message needs no end mark: a tag can only follow a right CRC.
        let message = match self.protocol {
            SerialProtocol::ModbusAscii => (tag_bytes == TAG_LEN).then(|| self.unpacker.text()),
            SerialProtocol::ModbusRtu => modbus::without_crc(body).map(|_| body),
            SerialProtocol::Dnp3 => is_dnp3_frame(body).then_some(body),
        }?;
        self.seal.verifies(message, body, tag).then(|| message.to_vec())
    }
}

pub fn is_dnp3_frame(bytes: &[u8]) -> bool {
    dnp3_length(bytes) == Some(bytes.len()) && matches!(Frame::parse(bytes), Ok(Some(_)))
}

/// The length of the DNP3 frame that begins with these bytes, if they hold a sound header.
pub fn dnp3_length(bytes: &[u8]) -> Option<usize> {
    let header = bytes.get(..link::HEADER_LEN)?;
    // The length field counts five bytes of the header.
    Frame::parse(header).ok().map(|_| link::frame_len(usize::from(header[2]) - 5))
}
