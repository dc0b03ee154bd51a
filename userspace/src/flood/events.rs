//! The events of a response, taken apart so that any run of them can be sent on its own.

use crate::policy::EventType;
use crate::wire::dnp3::app::{self, Apdu, Malformed};
use crate::wire::dnp3::library::{self, COMMON_TIME};
use crate::wire::dnp3::objects::{Objects, Range, range_width};

/// What a held event costs in memory, besides its value.
const OVERHEAD: usize = 64;
/// The qualifiers of a count with no indexes. Those of a range of the same width are 7 less.
const COUNT_8: u8 = 0x07;
const COUNT_32: u8 = 0x09;

#[derive(Clone, Debug)]
pub struct Event {
    /// `None` for a whole object header that only has to keep its place among the events of an
    /// unsolicited response.
    pub kind: Option<EventType>,
    /// Group, variation and qualifier.
    head: [u8; 3],
    /// Its index or address, if it has one.
    number: u32,
    data: Box<[u8]>,
    /// What its own time counts from.
    base: Option<CommonTime>,
}

/// The variation and value of a g51 object.
type CommonTime = (u8, [u8; 6]);

/// A group and an index.
pub type Point = (u8, u32);

#[derive(Default)]
pub struct Contents {
    pub events: Vec<Event>,
    /// The other object headers of a polled response.
    pub rest: Vec<u8>,
}

/// Writes events as object headers.
#[derive(Default)]
pub struct Writer {
    pub bytes: Vec<u8>,
    /// The header that is open: its first bytes, where its count is, and that count.
    run: Option<([u8; 3], usize, u32)>,
    base: Option<CommonTime>,
}

impl Contents {
    /// An aggregator makes an event of every changed value, so in an unsolicited response, which
    /// nothing else paces, a present value counts as one.
    pub fn read(response: &Apdu<'_>) -> Result<Contents, Malformed> {
        let is_unsolicited = response.function == app::UNSOLICITED_RESPONSE;
        let (mut contents, mut base) = (Contents::default(), None);
        for objects in response.headers() {
            let objects = objects?;
            let Objects { group, variation, qualifier, bytes, .. } = objects;
            let kind = type_of(group).filter(|_| is_unsolicited || library::is_event(group));
            if group == COMMON_TIME {
                let time = objects.points().last().and_then(|point| point.data.first_chunk());
                base = time.map(|time| (variation, *time)).or(base);
            } else if kind.is_some() {
                contents.events.extend(Event::each_of(&objects, kind, base));
            } else if is_unsolicited {
                let (head, data) = ([group, variation, qualifier], bytes.into());
                contents.events.push(Event { kind, head, number: 0, data, base: None });
            } else {
                contents.rest.extend(bytes);
            }
        }
        Ok(contents)
    }
}

impl Event {
    pub fn point(&self) -> Point {
        (self.head[0], self.number)
    }

    pub fn has_time(&self) -> bool {
        matches!(
            self.head,
            [2 | 4, 2 | 3, _]
                | [11 | 13 | 122, 2, _]
                | [22 | 23, 5..=8, _]
                | [32 | 33 | 42 | 43, 3 | 4 | 7 | 8, _]
                | [88, ..]
        )
    }

    /// Whether the two say the same. A second report may have another qualifier or common time.
    pub fn is_like(&self, other: &Event) -> bool {
        self.point() == other.point()
            && self.head[1] == other.head[1]
            && match (self.dated(), other.dated()) {
                (None, None) => self.data == other.data,
                (one, other) => one == other,
            }
    }

    pub fn memory(&self) -> usize {
        OVERHEAD + self.data.len()
    }

    fn each_of(
        objects: &Objects<'_>,
        kind: Option<EventType>,
        base: Option<CommonTime>,
    ) -> impl Iterator<Item = Event> {
        let Objects { group, variation, qualifier, range, .. } = *objects;
        // Points that are only counted begin at index 0, so one that is sent apart needs a range.
        let (qualifier, first) = match (qualifier, range) {
            (COUNT_8..=COUNT_32, _) => (qualifier - COUNT_8, Some(0)),
            (_, Range::Addresses(first, _)) => (qualifier, Some(first)),
            _ => (qualifier, None),
        };
        let head = [group, variation, qualifier];
        let base = base.filter(|_| library::has_relative_time(group, variation));
        objects.points().enumerate().map(move |(place, point)| {
            let number = first.map(|first| first + place as u32).or(point.index).unwrap_or(0);
            Event { kind, head, number, data: point.data.into(), base }
        })
    }

    /// The flags and the absolute time of an event with a relative time.
    fn dated(&self) -> Option<(u8, u64)> {
        let (&[flags, low, high], (_, base)) = (self.data.first_chunk()?, self.base?);
        let base = base.iter().rfold(0, |time, &byte| time << 8 | u64::from(byte));
        Some((flags, base + u64::from(u16::from_le_bytes([low, high]))))
    }
}

impl Writer {
    pub fn push(&mut self, event: &Event) {
        if event.kind.is_none() {
            self.run = None;
            return self.bytes.extend(&event.data);
        }
        if let Some((variation, time)) = event.base.filter(|base| Some(*base) != self.base) {
            self.bytes.extend([COMMON_TIME, variation, COUNT_8, 1]);
            self.bytes.extend(time);
            (self.base, self.run) = (event.base, None);
        }
        let prefix = event.head[2] >> 4;
        let width = range_width(event.head[2]);
        match &mut self.run {
            Some((head, at, count)) if *head == event.head && (width > 1 || *count < 255) => {
                *count += 1;
                self.bytes[*at..][..width].copy_from_slice(&count.to_le_bytes()[..width]);
            }
            _ => {
                self.bytes.extend(event.head);
                // Only objects with a prefix can share a header whatever their indexes.
                self.run = (prefix > 0).then_some((event.head, self.bytes.len(), 1));
                let range: &[u32] = if prefix == 0 { &[event.number; 2] } else { &[1] };
                range.iter().for_each(|&number| self.number(number, width));
            }
        }
        // Nothing, an index or a size, of one, two or four bytes.
        match prefix {
            0 => {}
            1..=3 => self.number(event.number, 1 << (prefix - 1)),
            _ => self.number(event.data.len() as u32, 1 << (prefix - 4)),
        }
        self.bytes.extend(&event.data);
    }

    fn number(&mut self, number: u32, width: usize) {
        self.bytes.extend(&number.to_le_bytes()[..width]);
    }
}

/// Some aggregators have a buffer for each group, and some only these. The coarser suits both.
fn type_of(group: u8) -> Option<EventType> {
    match group {
        1..=4 | 10 | 11 | 13 => Some(EventType::Binary),
        20..=23 => Some(EventType::Counter),
        30..=33 | 40 | 42 | 43 => Some(EventType::Analog),
        87 | 88 | 101 | 102 | 110..=113 | 121 | 122 => Some(EventType::Other),
        _ => None,
    }
}
