//! What the page shows beyond the report: traffic over time, and streams. Its memory is bounded.

use std::net::IpAddr;

use baywall_common::frame::{Frame, Ip, classify, protocol};
use baywall_common::{Class, MAX_NAME, MAX_STREAMS, MILLISECOND, Nanos, SECOND};
use foldhash::HashMap;

use crate::wire::mac::Mac;
use crate::wire::{goose, sv};

/// When the timeline outgrows this many slices, each two become one.
const MOST_SLICES: usize = 200;
const FIRST_WIDTH: Nanos = 10 * MILLISECOND;
/// For each class, so that a flood of strangers in one hides no stream of another.
const MOST_STREAMS: usize = MAX_STREAMS as usize;

#[derive(Default)]
pub struct Activity {
    pub(super) timeline: Timeline,
    streams: [HashMap<Key, Stream>; Class::COUNT],
    /// The frames of streams that found no room.
    pub(super) unlisted: Count,
}

pub(super) struct Timeline {
    start: Option<Nanos>,
    pub width: Nanos,
    pub slices: Vec<[Count; Class::COUNT]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Count {
    pub seen: u64,
    pub passed: u64,
}

/// A GOOSE or SV stream, one direction of an IP service, or an EtherType between two addresses.
pub(super) struct Stream {
    pub class: Class,
    pub name: String,
    pub source: String,
    pub destination: String,
    pub count: Count,
    first: Nanos,
    last: Nanos,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Ip { ends: [[u64; 2]; 2], protocol: u8, port: u16 },
    Link { ends: [u64; 2], vlan: u16, ethertype: u16, appid: u16, reference: Option<u64> },
}

impl Activity {
    /// Counts a frame whose fate is known.
    pub fn count(&mut self, time: Nanos, frame: &[u8], class: Class, is_allowed: bool) {
        self.add(time, frame, class, Count { seen: 1, passed: is_allowed.into() });
    }

    /// A frame that was counted at `time` as not allowed has turned up after all.
    pub fn count_arrival(&mut self, time: Nanos, frame: &[u8], class: Class) {
        self.add(time, frame, class, Count { seen: 0, passed: 1 });
    }

    /// By name and addresses.
    pub(super) fn streams(&self) -> Vec<&Stream> {
        let mut streams: Vec<_> = self.streams.iter().flat_map(HashMap::values).collect();
        streams.sort_by_key(|stream| (&stream.name, &stream.source, &stream.destination));
        streams
    }

    fn add(&mut self, time: Nanos, bytes: &[u8], class: Class, count: Count) {
        self.timeline.at(time)[class as usize].add(count);
        let frame = classify(&bytes);
        let (streams, key) = (&mut self.streams[class as usize], Key::of(bytes, &frame));
        if streams.len() >= MOST_STREAMS && !streams.contains_key(&key) {
            return self.unlisted.add(count);
        }
        let stream = streams.entry(key).or_insert_with(|| Stream::new(bytes, &frame, class, time));
        stream.count.add(count);
        stream.last = stream.last.max(time);
    }
}

impl Timeline {
    fn at(&mut self, time: Nanos) -> &mut [Count; Class::COUNT] {
        let offset = time.saturating_sub(*self.start.get_or_insert(time));
        while offset / self.width >= MOST_SLICES as Nanos {
            let merge = |pair: &[[Count; Class::COUNT]]| {
                let mut sum = pair[0];
                sum.iter_mut()
                    .zip(pair[1..].iter().flatten())
                    .for_each(|(sum, more)| sum.add(*more));
                sum
            };
            self.slices = self.slices.chunks(2).map(merge).collect();
            self.width *= 2;
        }
        let index = (offset / self.width) as usize;
        self.slices.resize(self.slices.len().max(index + 1), Default::default());
        &mut self.slices[index]
    }
}

impl Default for Timeline {
    fn default() -> Timeline {
        Timeline { start: None, width: FIRST_WIDTH, slices: Vec::new() }
    }
}

impl Count {
    pub fn stopped(self) -> u64 {
        self.seen.saturating_sub(self.passed)
    }

    pub fn add(&mut self, other: Count) {
        self.seen += other.seen;
        self.passed += other.passed;
    }
}

impl Stream {
    /// Frames a second, from its first to its last.
    pub fn rate(&self) -> Option<f64> {
        let seconds = (self.last - self.first) as f64 / SECOND as f64;
        (seconds > 0.0).then(|| self.count.seen.saturating_sub(1) as f64 / seconds)
    }

    fn new(bytes: &[u8], frame: &Frame, class: Class, time: Nanos) -> Stream {
        let (name, [source, destination]) = match Key::of(bytes, frame) {
            Key::Ip { ends, protocol, port } => {
                let name = match protocol {
                    protocol::TCP => format!("TCP port {port}"),
                    protocol::UDP => format!("UDP port {port}"),
                    other => format!("IP protocol {other}"),
                };
                (name, ends.map(Ip::address).each_ref().map(IpAddr::to_string))
            }
            Key::Link { ends, vlan, ethertype, appid, .. } => {
                let mut parts = Vec::from_iter(reference(bytes, frame));
                parts.push(match frame.class {
                    Class::Goose | Class::Sv => format!("APPID {appid:#06x}"),
                    _ => format!("EtherType {ethertype:#06x}"),
                });
                parts.extend((vlan != 0).then(|| format!("VLAN {vlan}")));
                let mac = |end: u64| Mac(std::array::from_fn(|at| end.to_le_bytes()[at]));
                (parts.join(", "), ends.map(|end| mac(end).to_string()))
            }
        };
        Stream {
            class,
            name,
            source,
            destination,
            count: Count::default(),
            first: time,
            last: time,
        }
    }
}

impl Key {
    fn of(bytes: &[u8], frame: &Frame) -> Key {
        let Frame { ip, source, destination, vlan, ethertype, appid, class, .. } = *frame;
        if frame.is_ip() {
            // The lower port is nearly always the service's, and the other changes.
            let port = ip.source_port.min(ip.destination_port);
            return Key::Ip { ends: [ip.source, ip.destination], protocol: ip.protocol, port };
        }
        let reference = matches!(class, Class::Goose | Class::Sv).then(|| frame.reference(&bytes));
        Key::Link {
            ends: [source, destination],
            vlan,
            ethertype,
            appid,
            reference: reference.flatten(),
        }
    }
}

/// The gocbRef or svID, in ASCII.
fn reference(bytes: &[u8], frame: &Frame) -> Option<String> {
    let payload = bytes.get(frame.payload..)?;
    let name = match frame.class {
        Class::Goose => goose::Pdu::parse(payload).ok()?.gocb_ref,
        Class::Sv => sv::Pdu::parse(payload).ok()?.asdus().next()?.ok()?.sv_id,
        _ => return None,
    };
    Some(name[..name.len().min(MAX_NAME)].escape_ascii().to_string())
}
