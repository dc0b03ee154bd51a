//! The transport function, which cuts an application fragment into the user data of link frames.

use super::link::{self, Header};

pub const FIN: u8 = 0x80;
pub const FIR: u8 = 0x40;
pub const SEQUENCE: u8 = 0x3f;

/// Four times the 2,048 bytes that devices keep to by default.
pub const MAX_FRAGMENT: usize = 8192;
/// Bounds what is held for a fragment that comes in tiny segments.
pub const MAX_SEGMENTS: usize = 1024;

/// Joins the segments from one source to one destination.
#[derive(Default)]
pub struct Reassembler {
    bytes: Vec<u8>,
    segments: usize,
    /// The latest segment's header, and where its payload begins in `bytes`.
    latest: (u8, usize),
}

/// What a segment did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Partial,
    /// It is a copy of the one before, and is ignored.
    Repeat,
    Whole(Vec<u8>),
    /// It continues nothing. Any unfinished fragment is lost with it.
    OutOfSequence,
    TooLong,
}

/// Whether this segment begins a fragment, and so ends any unfinished one.
#[inline]
pub fn is_first(segment: &[u8]) -> bool {
    segment.first().is_some_and(|header| header & FIR != 0)
}

/// The segments of a fragment, each with its header, numbered from `sequence` on.
pub fn segments(fragment: &[u8], sequence: u8) -> impl Iterator<Item = Vec<u8>> {
    let pieces = fragment.chunks(link::MAX_DATA - 1);
    let count = pieces.len();
    pieces.enumerate().map(move |(place, piece)| {
        let first = if place == 0 { FIR } else { 0 };
        let last = if place + 1 == count { FIN } else { 0 };
        [&[first | last | sequence.wrapping_add(place as u8) & SEQUENCE], piece].concat()
    })
}

/// A fragment in link frames that all have this header. `sequence` moves on past them.
pub fn frames(header: Header, fragment: &[u8], sequence: &mut u8) -> Vec<u8> {
    let mut out = Vec::new();
    for segment in segments(fragment, *sequence) {
        header.write(&segment, &mut out);
        *sequence = sequence.wrapping_add(1) & SEQUENCE;
    }
    out
}

impl Reassembler {
    /// Takes the user data of one frame.
    #[inline]
    pub fn push(&mut self, segment: &[u8]) -> Step {
        let Some((&header, payload)) = segment.split_first() else { return Step::OutOfSequence };
        if self.is_repeat(segment) {
            return Step::Repeat;
        }
        let mut open = std::mem::take(self);
        if is_first(segment) {
            open = Reassembler::default();
        } else if !open.is_open() || header.wrapping_sub(open.latest.0) & SEQUENCE != 1 {
            return Step::OutOfSequence;
        }
        if open.bytes.len() + payload.len() > MAX_FRAGMENT || open.segments == MAX_SEGMENTS {
            return Step::TooLong;
        }
        open.latest = (header, open.bytes.len());
        open.segments += 1;
        open.bytes.extend_from_slice(payload);
        if header & FIN != 0 {
            return Step::Whole(open.bytes);
        }
        *self = open;
        Step::Partial
    }

    /// Whether a fragment has begun and not ended.
    pub fn is_open(&self) -> bool {
        self.segments > 0
    }

    #[inline]
    pub fn is_repeat(&self, segment: &[u8]) -> bool {
        let (header, start) = self.latest;
        self.is_open() && segment.split_first() == Some((&header, &self.bytes[start..]))
    }
}
