//! Two ends, joined in memory.

mod chance;
mod forgery;
mod format;
mod latency;
mod recovery;
mod traffic;

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::modbus::{self, Case};
use super::rig::{Rig, Station};
use super::simulation::BYTE_TIME;
use super::{Settings, device};
use crate::policy::SerialProtocol::{self, Dnp3, ModbusAscii, ModbusRtu};
use crate::wire::dnp3::link::Header;

fn settings(protocol: SerialProtocol, encrypt: bool) -> Settings {
    Settings { protocol, byte_time: BYTE_TIME, encrypt, predict: true }
}

fn rig(protocol: SerialProtocol) -> Rig {
    Rig::new(settings(protocol, false), 1)
}

/// A pair for each protocol, with and without encryption.
fn every_rig() -> impl Iterator<Item = Rig> {
    let both = |protocol| [false, true].map(|encrypt| settings(protocol, encrypt));
    [ModbusAscii, ModbusRtu, Dnp3].into_iter().flat_map(both).map(|settings| Rig::new(settings, 1))
}

/// A Modbus request to write these registers, or a DNP3 frame that holds them.
fn message(protocol: SerialProtocol, data: &[u8]) -> Vec<u8> {
    let bytes = [&[1, 16, 0, 0, 0, data.len() as u8 / 2, data.len() as u8], data].concat();
    match protocol {
        ModbusAscii => Case::Upper.spell(&bytes),
        ModbusRtu => modbus::with_crc(&bytes),
        Dnp3 => {
            let mut frame = Vec::new();
            Header { control: 0xc4, destination: 10, source: 1 }.write(data, &mut frame);
            frame
        }
    }
}

impl Rig {
    fn message(&self, number: u8) -> Vec<u8> {
        message(self.settings.protocol, &[number; 12])
    }

    /// Has the device send `bytes` at line rate, and returns the latency of the last byte out.
    fn say(&mut self, bytes: &[u8]) -> f64 {
        let bare = self.input.send(bytes, self.now);
        self.settle();
        let last = self.output.bytes.back().map_or(0, |&(time, _)| time);
        last.saturating_sub(bare) as f64 / BYTE_TIME as f64
    }

    /// Demands that `message`, and nothing else, comes out. Returns its latency.
    #[track_caller]
    fn cross(&mut self, message: &[u8]) -> f64 {
        self.output.bytes.clear();
        let latency = self.say(message);
        assert_eq!(self.heard().escape_ascii().to_string(), message.escape_ascii().to_string());
        latency
    }

    /// The frame of a message, which the far end does not get.
    fn intercept(&mut self, message: &[u8]) -> Vec<u8> {
        self.diverted = Some(Vec::new());
        self.say(message);
        let frame = self.diverted.take().unwrap();
        self.run_for(frame.len() as Nanos * BYTE_TIME);
        frame
    }

    fn inject(&mut self, bytes: &[u8]) {
        self.forward.send(bytes, self.now);
        self.settle();
    }

    fn heard(&mut self) -> Vec<u8> {
        self.output.bytes.drain(..).map(|(_, byte)| byte).collect()
    }

    fn accepted(&mut self) -> Vec<Vec<u8>> {
        device::accepted(&self.settings, &Vec::from_iter(self.output.bytes.drain(..)))
    }

    /// The longest silence inside what has come out.
    fn longest_gap(&mut self) -> Nanos {
        let pairs = self.output.bytes.make_contiguous().windows(2);
        pairs.map(|pair| pair[1].0 - pair[0].0 - BYTE_TIME).max().unwrap()
    }
}

impl Station {
    fn denied(&self) -> Vec<(&'static str, u64)> {
        self.record.tally.denied.iter().map(|(&name, &count)| (name, count)).collect()
    }
}
