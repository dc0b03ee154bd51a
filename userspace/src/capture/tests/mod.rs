//! Captures built byte by byte, so that each test can bend one thing.

mod containers;
mod faults;
mod frames;
mod wireshark;

use std::io::Write;

use baywall_common::{MILLISECOND, SECOND};
use flate2::{Compression, write::GzEncoder};

use super::input::Order::{self, Big, Little};
use super::*;

/// Everything that a reader gave.
#[derive(Debug, Default)]
struct Outcome {
    times: Vec<Nanos>,
    frames: Vec<Vec<u8>>,
    captured: Vec<usize>,
    made_up: Vec<bool>,
    warnings: Vec<String>,
    error: Option<String>,
}

fn read(file: &[u8]) -> Outcome {
    drain(Reader::new(Box::new(io::Cursor::new(file.to_vec()))))
}

fn drain(reader: Result<Reader, Error>) -> Outcome {
    let mut all = Outcome::default();
    let result = reader.and_then(|mut reader| {
        while let Some(packet) = reader.next()? {
            all.times.push(packet.time);
            all.frames.push(packet.frame.to_vec());
            all.captured.push(packet.captured);
            all.made_up.push(packet.made_up);
        }
        all.warnings = reader.warnings();
        Ok(())
    });
    Outcome { error: result.err().map(|error| error.to_string()), ..all }
}

impl Outcome {
    #[track_caller]
    fn clean(self) -> Outcome {
        assert!(self.error.is_none() && self.warnings.is_empty(), "{:?}", self.complaints());
        self
    }

    #[track_caller]
    fn warned(self, text: &str) -> Outcome {
        let found = matches!(&self.warnings[..], [only] if only.contains(text));
        assert!(found, "no {text:?} in {:?}", self.complaints());
        self
    }

    #[track_caller]
    fn failed(self, text: &str) -> Outcome {
        let found = self.error.as_ref().is_some_and(|error| error.contains(text));
        assert!(found, "no {text:?} in {:?}", self.complaints());
        self
    }

    fn complaints(&self) -> (&Option<String>, &[String]) {
        (&self.error, &self.warnings)
    }
}

/// A frame of an odd length, which pcapng must pad.
fn frame(mark: u8) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0xb5][..], &[mark; 47]].concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A little-endian microsecond pcap, with a packet each second.
fn pcap(link_type: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file = Little.pcap_header(0xa1b2_c3d4, link_type);
    for (second, packet) in (1..).zip(packets) {
        file.extend(Little.record([second, 0], packet, packet.len() as u32));
    }
    file
}

/// A little-endian pcapng with one Ethernet interface.
fn pcapng(packets: &[Vec<u8>]) -> Vec<u8> {
    let blocks = (1..).zip(packets).flat_map(|(tick, data)| Little.packet(0, tick, data, &[]));
    [Little.section(), Little.interface(1, &[]), blocks.collect()].concat()
}

impl Order {
    /// Lays out numbers, each given with its width in bytes.
    fn pack(self, numbers: &[(u64, usize)]) -> Vec<u8> {
        let bytes = |&(number, width): &(u64, usize)| match self {
            Little => number.to_le_bytes()[..width].to_vec(),
            Big => number.to_be_bytes()[8 - width..].to_vec(),
        };
        numbers.iter().flat_map(bytes).collect()
    }

    fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| self.pack(&[((*word).into(), 4)])).collect()
    }

    fn pcap_header(self, magic: u32, link_type: u32) -> Vec<u8> {
        let version = self.pack(&[(2, 2), (4, 2)]);
        [self.words(&[magic]), version, self.words(&[0, 0, 65_535, link_type])].concat()
    }

    fn record(self, [seconds, ticks]: [u32; 2], data: &[u8], original: u32) -> Vec<u8> {
        [&self.words(&[seconds, ticks, data.len() as u32, original]), data].concat()
    }

    fn block(self, kind: u32, parts: &[&[u8]]) -> Vec<u8> {
        let body: Vec<u8> = parts.iter().flat_map(|part| padded(part)).collect();
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    fn section(self) -> Vec<u8> {
        self.block(0x0a0d_0d0a, &[&self.pack(&[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)])])
    }

    fn interface(self, link_type: u64, options: &[(u64, &[u8])]) -> Vec<u8> {
        self.block(1, &[&self.pack(&[(link_type, 2), (0, 6)]), &self.options(options)])
    }

    fn packet(self, interface: u32, ticks: u64, data: &[u8], options: &[(u64, &[u8])]) -> Vec<u8> {
        let length = data.len() as u32;
        let fixed = self.words(&[interface, (ticks >> 32) as u32, ticks as u32, length, length]);
        self.block(6, &[&fixed, data, &self.options(options)])
    }

    fn options(self, options: &[(u64, &[u8])]) -> Vec<u8> {
        let option = |&(code, value): &(u64, &[u8])| {
            [self.pack(&[(code, 2), (value.len() as u64, 2)]), padded(value)].concat()
        };
        options.iter().flat_map(option).collect()
    }
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut padded = bytes.to_vec();
    padded.resize(bytes.len().next_multiple_of(4), 0);
    padded
}
