//! Follows a TCP connection from the side: each direction's bytes, in order and once.

use std::collections::BTreeMap;

use super::Unit;
use crate::stage::End;

/// What may wait behind a hole, in each direction. Beyond it the hole is taken for lost.
const MAX_WAITING: usize = 256 * 1024;
/// What a waiting segment costs besides its bytes.
const OVERHEAD: usize = 64;
/// A segment this far from the expected one is no retransmission: the numbering has begun anew.
const MAX_DISTANCE: u32 = 1 << 24;

#[derive(Default)]
pub struct Follower {
    streams: [Stream; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Bytes(&'a [u8]),
    /// What follows does not continue anything: the start was not seen, or a datagram has ended.
    Break,
    /// This many bytes were never seen.
    Lost(u64),
}

pub type Sink<'a> = dyn FnMut(End, Piece<'_>) + 'a;

#[derive(Default)]
struct Stream {
    /// The sequence number of the first byte that was or will be delivered.
    origin: Option<u32>,
    /// How far it has been delivered, counted from `origin`.
    position: u64,
    /// Segments that came early, by position.
    early: BTreeMap<u64, Vec<u8>>,
    waiting: usize,
    has_ended: bool,
}

impl Follower {
    pub fn take(&mut self, from: End, segment: &Unit<'_>, sink: &mut Sink<'_>) {
        if segment.rst {
            return self.streams.iter_mut().for_each(|stream| stream.has_ended = true);
        }
        if let Some(ack) = segment.ack {
            self.streams[from.other() as usize].acknowledged(from.other(), ack, sink);
        }
        self.streams[from as usize].take(from, segment, sink);
    }

    /// True if this segment opens another connection between the same ports.
    #[inline]
    pub fn is_replaced_by(&self, from: End, segment: &Unit<'_>) -> bool {
        let stream = &self.streams[from as usize];
        let is_repeat = stream.origin == Some(segment.sequence.wrapping_add(1));
        segment.opens() && (stream.has_ended || !is_repeat)
    }

    /// Delivers all that waits behind holes.
    pub fn flush(&mut self, sink: &mut Sink<'_>) {
        for from in End::BOTH {
            self.streams[from as usize].skip_holes(from, u64::MAX, sink);
        }
    }

    /// The memory that waits behind holes.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.streams.iter().map(|stream| stream.waiting).sum()
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.streams.iter().all(|stream| stream.has_ended)
    }
}

impl Stream {
    fn take(&mut self, from: End, segment: &Unit<'_>, sink: &mut Sink<'_>) {
        self.has_ended |= segment.fin;
        let sequence = segment.sequence.wrapping_add(segment.syn.into());
        if segment.syn {
            self.origin.get_or_insert(sequence);
        }
        if segment.payload.is_empty() {
            return;
        }
        let ahead = self.distance_to(sequence).unwrap_or_else(|| {
            self.skip_holes(from, u64::MAX, sink);
            (self.origin, self.position) = (Some(sequence), 0);
            sink(from, Piece::Break);
            0
        });
        if ahead <= 0 {
            self.deliver(from, ahead.unsigned_abs().into(), segment.payload, sink);
            return self.skip_holes(from, 0, sink);
        }
        let slot = self.early.entry(self.position + ahead as u64).or_insert_with(|| {
            self.waiting += OVERHEAD;
            Vec::new()
        });
        let more = segment.payload.get(slot.len()..).unwrap_or_default();
        slot.extend_from_slice(more);
        self.waiting += more.len();
        if self.waiting > MAX_WAITING {
            self.skip_holes(from, u64::MAX, sink);
        }
    }

    /// What the receiver has acknowledged will not be sent again, so there is no use in waiting.
    fn acknowledged(&mut self, from: End, ack: u32, sink: &mut Sink<'_>) {
        if let Some(ahead @ 1..) = self.distance_to(ack) {
            self.skip_holes(from, self.position + ahead as u64, sink);
        }
    }

    /// Delivers the early segments that are now in order, and those that begin by `limit`.
    fn skip_holes(&mut self, from: End, limit: u64, sink: &mut Sink<'_>) {
        while let Some(entry) = self.early.first_entry()
            && *entry.key() <= limit.max(self.position)
        {
            let (start, bytes) = entry.remove_entry();
            self.waiting -= OVERHEAD + bytes.len();
            if start > self.position {
                sink(from, Piece::Lost(start - self.position));
                self.position = start;
            }
            self.deliver(from, self.position - start, &bytes, sink);
        }
    }

    fn deliver(&mut self, from: End, repeated: u64, bytes: &[u8], sink: &mut Sink<'_>) {
        if let Some(new @ [_, ..]) = bytes.get(repeated as usize..) {
            self.position += new.len() as u64;
            sink(from, Piece::Bytes(new));
        }
    }

    fn distance_to(&self, sequence: u32) -> Option<i32> {
        let next = self.origin?.wrapping_add(self.position as u32);
        Some(sequence.wrapping_sub(next) as i32).filter(|ahead| ahead.unsigned_abs() < MAX_DISTANCE)
    }
}
