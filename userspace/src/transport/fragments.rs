//! Puts fragmented UDP datagrams together, so that they are judged whole.

use std::net::IpAddr;
use std::ops::Range;

use baywall_common::frame::protocol;
use baywall_common::{Cause, Nanos, Port, SECOND};

use super::packet::{Packet, Place};
use super::{Key, Reason, Table};

const MAX_DATAGRAMS: usize = 128;
const MAX_PIECES: usize = 512;
/// The most that fits in an IPv4 packet.
const MAX_LENGTH: usize = 65_515;
const TIMEOUT: Nanos = 5 * SECOND;

pub struct Fragments {
    partial: Table<Partial>,
    /// The senders of datagrams that were given up, until they are reported.
    lost: Vec<IpAddr>,
}

#[derive(Default)]
struct Partial {
    bytes: Vec<u8>,
    pieces: Vec<Range<usize>>,
    /// Known once the last fragment has come.
    length: Option<usize>,
}

impl Fragments {
    pub fn new() -> Fragments {
        Fragments { partial: Table::new(MAX_DATAGRAMS), lost: Vec::new() }
    }

    /// Takes a fragment, and returns the body of the datagram that it completes.
    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        port: Option<Port>,
        now: Nanos,
    ) -> Result<Option<Vec<u8>>, Cause> {
        let place = packet.fragment.filter(|_| packet.protocol == protocol::UDP);
        let place = place.ok_or(baywall_common::Reason::IpFragment)?;
        // The datagram's identification takes the place of ports.
        let key = Key {
            hosts: [packet.source, packet.destination],
            ports: [(place.datagram >> 16) as u16, place.datagram as u16],
            client_port: port,
            is_tcp: false,
        };
        if self.partial.get_mut(&key).is_none() {
            let displaced = self.partial.insert(key, Partial::default());
            self.lost.extend(displaced.map(|(key, _)| key.hosts[0]));
            self.partial.update(&key, now.saturating_add(TIMEOUT), false);
        }
        match self.partial.get_mut(&key).and_then(|partial| partial.add(place, packet.body)) {
            Some(false) => Ok(None),
            Some(true) => Ok(self.partial.remove(&key).map(|whole| whole.bytes)),
            // Devices disagree on what overlapping fragments mean, so all are dropped (RFC 5722).
            None => {
                self.partial.remove(&key);
                Err(Reason::BadFragment.into())
            }
        }
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        if self.lost.is_empty() { self.partial.deadline() } else { 0 }
    }

    /// Gives up what is overdue. Returns the sender of each datagram lost since the last call.
    pub fn expire(&mut self, now: Nanos) -> Vec<IpAddr> {
        while let Some(key) = self.partial.next_due(now) {
            self.partial.remove(&key);
            self.lost.push(key.hosts[0]);
        }
        std::mem::take(&mut self.lost)
    }
}

impl Partial {
    /// Whether it is now whole, or nothing if the fragment does not fit the others.
    fn add(&mut self, place: Place, body: &[u8]) -> Option<bool> {
        let range = place.offset..place.offset + body.len();
        if self.pieces.contains(&range) && self.bytes[range.clone()] == *body {
            return Some(false);
        }
        if place.is_last && *self.length.get_or_insert(range.end) != range.end {
            return None;
        }
        let extent = self.bytes.len().max(range.end);
        let overlaps = |piece: &Range<usize>| piece.start < range.end && range.start < piece.end;
        if body.is_empty()
            || extent > self.length.unwrap_or(MAX_LENGTH).min(MAX_LENGTH)
            || self.pieces.len() == MAX_PIECES
            || self.pieces.iter().any(overlaps)
        {
            return None;
        }
        self.bytes.resize(extent, 0);
        self.bytes[range.clone()].copy_from_slice(body);
        self.pieces.push(range);
        Some(self.length == Some(self.pieces.iter().map(Range::len).sum()))
    }
}
