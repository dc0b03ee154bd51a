//! The distinct Modbus and DNP3 messages of some recordings.

use std::collections::BTreeSet;

use etherparse::{LaxSlicedPacket, TransportSlice};

use crate::policy::SerialProtocol;
use crate::serial::decoder::is_dnp3_frame;
use crate::serial::modbus::{self, Case};
use crate::wire::dnp3::link::Deframer;

/// Messages of each protocol beyond this many are ignored.
const MOST: usize = 100_000;
const MODBUS_PORT: u16 = 502;
/// The most bytes in a standard Modbus message.
const MODBUS_BYTES: usize = 254;

#[derive(Default)]
pub struct Corpus {
    /// Without checksums.
    modbus: BTreeSet<Vec<u8>>,
    /// Whole link frames.
    dnp3: BTreeSet<Vec<u8>>,
}

impl Corpus {
    /// Adds a line of a text recording, whose last word is a Modbus/ASCII message, or an RTU or
    /// DNP3 frame in hex. Returns whether it is that, a comment or blank.
    pub fn add_line(&mut self, line: &str) -> bool {
        let word = line.split_whitespace().last().filter(|_| !line.trim_start().starts_with('#'));
        let Some(word) = word else { return true };
        let Ok(bytes) = hex::decode(word.trim_start_matches(':')) else { return false };
        if word.starts_with(':') {
            let sound = bytes.split_last().filter(|_| modbus::lrc(&bytes) == 0);
            sound.is_some_and(|(_, bytes)| self.add_modbus(bytes))
        } else if is_dnp3_frame(&bytes) {
            insert(&mut self.dnp3, &bytes);
            true
        } else {
            modbus::without_crc(&bytes).is_some_and(|bytes| self.add_modbus(bytes))
        }
    }

    /// Adds the Modbus/TCP messages and DNP3 frames that lie whole in an Ethernet frame.
    pub fn add_packet(&mut self, frame: &[u8]) {
        match LaxSlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.transport) {
            Some(TransportSlice::Tcp(tcp)) => {
                if [tcp.source_port(), tcp.destination_port()].contains(&MODBUS_PORT) {
                    self.add_modbus_tcp(tcp.payload());
                } else {
                    self.add_dnp3(tcp.payload());
                }
            }
            Some(TransportSlice::Udp(udp)) => self.add_dnp3(udp.payload()),
            _ => {}
        }
    }

    /// The messages as a line would carry them. For Modbus/ASCII, the bytes of each DNP3 frame
    /// that fits become those of a message, CRCs and all.
    pub fn messages(&self, protocol: SerialProtocol) -> Vec<Vec<u8>> {
        let modbus = self.modbus.iter();
        match protocol {
            SerialProtocol::ModbusAscii => {
                let converted = self.dnp3.iter().filter(|frame| frame.len() <= MODBUS_BYTES);
                modbus.chain(converted).map(|bytes| Case::Upper.spell(bytes)).collect()
            }
            SerialProtocol::ModbusRtu => modbus.map(|bytes| modbus::with_crc(bytes)).collect(),
            SerialProtocol::Dnp3 => self.dnp3.iter().cloned().collect(),
        }
    }

    fn add_modbus(&mut self, bytes: &[u8]) -> bool {
        let fits = (modbus::MIN_BYTES..=modbus::MAX_BYTES).contains(&bytes.len());
        if fits {
            insert(&mut self.modbus, bytes);
        }
        fits
    }

    /// Each message has a transaction number, a protocol of zero and a length in front.
    fn add_modbus_tcp(&mut self, mut payload: &[u8]) {
        while let [_, _, 0, 0, 0, length, rest @ ..] = payload
            && let Some((bytes, rest)) = rest.split_at_checked((*length).into())
        {
            self.add_modbus(bytes);
            payload = rest;
        }
    }

    fn add_dnp3(&mut self, payload: &[u8]) {
        let mut deframer = Deframer::default();
        deframer.push(payload);
        while let Some(found) = deframer.pop() {
            if let Ok(frame) = found {
                insert(&mut self.dnp3, frame.bytes);
            }
        }
    }
}

fn insert(set: &mut BTreeSet<Vec<u8>>, message: &[u8]) {
    if set.len() < MOST {
        set.insert(message.to_vec());
    }
}
