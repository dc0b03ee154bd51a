//! Follows every TCP and UDP conversation of a capture, and finds out which are DNP3 or MMS.

use baywall_common::frame::Frame;
use baywall_common::{Class, Nanos};

use super::follow::Piece;
use super::observed::{Audience, Tap};
use super::{Fragments, Key, Packet, Stages, Table, Unit};
use crate::policy::{DNP3_PORT, MMS_PORT};
use crate::record::Record;
use crate::stage::{End, Flow};
use crate::wire::dnp3::link::{HEADER_LEN, Header};

/// Conversations that are not known to be DNP3 or MMS, or that found no room to settle.
const MAX_UNKNOWN: usize = 8192;
/// How much of a TCP stream is searched for DNP3. More would find it by chance in bulk data.
const SEARCHED: usize = 4096;

pub struct Survey {
    /// Roles are not known at first, so in these keys the lower address stands for the client.
    conversations: Table<Conversation>,
    fragments: Fragments,
    waiting: usize,
}

/// Makes the stages of a conversation that has turned out to be of this class.
pub type Open<'a> = dyn FnMut(&Flow, Class) -> Stages + 'a;

struct Conversation {
    tap: Tap,
    finding: Finding,
}

/// What a conversation has turned out to be, so far.
struct Finding {
    key: Key,
    class: Class,
    /// The end of `key` that is really the client.
    client: Option<End>,
    /// The last bytes from each end, in which a link header may have begun.
    tails: [Vec<u8>; 2],
    searched: usize,
    audience: Option<Audience>,
}

impl Survey {
    pub fn new() -> Survey {
        Survey { conversations: Table::new(MAX_UNKNOWN), fragments: Fragments::new(), waiting: 0 }
    }

    /// Takes an IP frame with no flaw. Returns its conversation's class as far as it is known.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        frame: &Frame,
        now: Nanos,
        record: &mut Record,
        open: &mut Open<'_>,
    ) -> Class {
        self.expire(now, record);
        let Ok(mut packet) = Packet::read(bytes, frame) else { return Class::Other };
        let whole;
        if packet.fragment.is_some() {
            let Ok(Some(body)) = self.fragments.add(&packet, None, now) else {
                return Class::Other;
            };
            whole = body;
            packet = packet.completed(&whole);
        }
        let Ok(unit) = packet.unit() else { return Class::Other };
        let sent = Key::of(&packet, &unit, None);
        let key = sent.min(sent.reversed());
        let from = if key == sent { End::Client } else { End::Server };
        self.prepare(key, from, &unit, now, record);
        let Some(Conversation { tap, finding }) = self.conversations.get_mut(&key) else {
            return Class::Other;
        };
        tap.take(from, &unit, &mut self.waiting, now, &mut |from, piece| {
            finding.search(from, piece, now, record, open)
        });
        let (class, due, is_proven) = (finding.class, tap.expiry(), finding.audience.is_some());
        self.conversations.update(&key, due, is_proven);
        class
    }

    pub fn finish(&mut self, now: Nanos, record: &mut Record) {
        for key in self.conversations.keys() {
            self.close(&key, now, record);
        }
        self.fragments = Fragments::new();
    }

    /// Sees to it that there is a conversation for this packet.
    fn prepare(&mut self, key: Key, from: End, unit: &Unit<'_>, now: Nanos, record: &mut Record) {
        match self.conversations.get_mut(&key) {
            Some(known) if !known.tap.is_replaced_by(from, unit) => return,
            Some(_) => self.close(&key, now, record),
            None => {}
        }
        let opener = unit.syn.then(|| if unit.ack.is_some() { from.other() } else { from });
        let fresh =
            Conversation { tap: Tap::new(key.is_tcp, now), finding: Finding::new(key, opener) };
        if let Some((_, displaced)) = self.conversations.insert(key, fresh) {
            displaced.close(&mut self.waiting, now, record);
        }
    }

    fn expire(&mut self, now: Nanos, record: &mut Record) {
        self.fragments.expire(now);
        while let Some(key) = self.conversations.next_due(now) {
            match self.conversations.get_mut(&key).map(|known| known.tap.expiry()) {
                Some(expiry) if expiry > now => self.conversations.update(&key, expiry, false),
                _ => self.close(&key, now, record),
            }
        }
    }

    fn close(&mut self, key: &Key, now: Nanos, record: &mut Record) {
        if let Some(conversation) = self.conversations.remove(key) {
            conversation.close(&mut self.waiting, now, record);
        }
    }
}

impl Conversation {
    fn close(mut self, waiting: &mut usize, now: Nanos, record: &mut Record) {
        self.tap.flush(waiting, &mut |from, piece| self.finding.pass_on(from, piece, now, record));
        if let Some(mut audience) = self.finding.audience {
            audience.stages.close(now, record);
        }
    }
}

impl Finding {
    fn new(key: Key, opener: Option<End>) -> Finding {
        let service = |end: End| match key.ports[end as usize] {
            DNP3_PORT => Class::Dnp3,
            MMS_PORT if key.is_tcp => Class::Mms,
            _ => Class::Other,
        };
        let client = opener.or(match End::BOTH.map(|end| service(end) != Class::Other) {
            [false, true] => Some(End::Client),
            [true, false] => Some(End::Server),
            // MMS has no bit that tells the roles, and its rules hold whoever asks.
            _ => (service(End::Server) == Class::Mms).then_some(End::Client),
        });
        let class = service(client.map_or(End::Server, End::other));
        Finding { key, class, client, tails: Default::default(), searched: 0, audience: None }
    }

    /// Passes a piece on once the class and roles are known, and until then looks for them in it.
    fn search(
        &mut self,
        from: End,
        piece: Piece<'_>,
        now: Nanos,
        record: &mut Record,
        open: &mut Open<'_>,
    ) {
        if self.audience.is_none() && self.class != Class::Other && self.client.is_some() {
            self.start(open);
        }
        if self.audience.is_some() {
            return self.pass_on(from, piece, now, record);
        }
        let Piece::Bytes(bytes) = piece else { return self.tails[from as usize].clear() };
        let Some((header, start)) = self.find_link_header(from, bytes) else { return };
        self.class = Class::Dnp3;
        self.client.get_or_insert(if header.is_from_master() { from } else { from.other() });
        self.start(open);
        let unfinished = std::mem::take(&mut self.tails[from.other() as usize]);
        for (from, bytes) in [(from.other(), unfinished), (from, start)] {
            self.pass_on(from, Piece::Break, now, record);
            self.pass_on(from, Piece::Bytes(&bytes), now, record);
        }
    }

    /// The first DNP3 link header from this end, and its bytes from there on.
    fn find_link_header(&mut self, from: End, bytes: &[u8]) -> Option<(Header, Vec<u8>)> {
        if !self.key.is_tcp {
            return Some((Header::parse(bytes)?, bytes.to_vec()));
        }
        if self.searched >= SEARCHED {
            return None;
        }
        self.searched += bytes.len();
        let tail = &mut self.tails[from as usize];
        tail.extend_from_slice(bytes);
        let found = tail.windows(HEADER_LEN).position(|bytes| Header::parse(bytes).is_some());
        *tail = tail.split_off(found.unwrap_or(tail.len().saturating_sub(HEADER_LEN - 1)));
        Some((Header::parse(tail)?, std::mem::take(tail)))
    }

    fn start(&mut self, open: &mut Open<'_>) {
        let key = if self.client == Some(End::Client) { self.key } else { self.key.reversed() };
        let flow = key.flow(true);
        self.audience = Some(Audience { flow, stages: open(&flow, self.class) });
    }

    fn pass_on(&mut self, from: End, piece: Piece<'_>, now: Nanos, record: &mut Record) {
        if let Some(audience) = &mut self.audience {
            let from = if self.client == Some(from) { End::Client } else { End::Server };
            audience.hear(from, piece, now, record);
        }
    }
}
