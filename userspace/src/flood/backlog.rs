//! One source's events, from when it first offers them until it has been told to forget them.
//!
//! An outstation offers an unconfirmed event again and again: in a retry, in a longer response
//! with a new sequence number, in its answer to a poll, or over a new connection. So events are
//! recognised by what they say. Each moves from `waiting` to `sent` to `delivered`, in order.

use std::collections::{HashMap, VecDeque};

use baywall_common::Nanos;

use super::doubt::Doubt;
use super::events::{Event, Point};
use crate::wire::dnp3::app::{self, Apdu, CON, FIN, UNS};

/// With this much waiting, the source is pushed back. It is about 1,900 events.
const FULL: usize = 128 << 10;
/// The most that may wait, with what was already on its way.
const MAX_WAITING: usize = 1 << 20;
/// Delivered events that are remembered, to know them when they are offered again.
const MAX_DELIVERED: usize = 4096;
const IIN1_RESTART: u8 = 0x80;

#[derive(Default)]
pub struct Backlog {
    /// The aggregator has these, and the source does not know it yet.
    delivered: VecDeque<Entry>,
    /// The aggregator has yet to confirm these.
    sent: Vec<Entry>,
    waiting: VecDeque<Entry>,
    waiting_bytes: usize,
    /// False if no entry is kept by the source, so that nothing offered can be a repeat.
    has_kept: bool,
    /// The responses that await a confirm: at most one for each tag.
    offers: Vec<Offer>,
    /// The latest polled and the latest unsolicited response that asked for a confirm.
    latest: [Option<Latest>; 2],
    /// Counts offers.
    serial: u64,
    doubt: Doubt,
    /// The source has sent events with its restart bit clear, so that bit now means a new restart.
    has_run: bool,
}

/// The UNS bit and the sequence number, which a confirm repeats.
pub type Tag = u8;

pub enum Admission {
    /// So many of its events were new. They are the last of those that wait.
    Taken(usize),
    /// A retry of a response that has been confirmed.
    Confirmed,
    /// There is no room for it.
    Refused,
}

struct Entry {
    event: Event,
    /// The last response that had it and asked for a confirm.
    offer: Option<u64>,
    /// The source still has it, and may offer it again.
    is_kept: bool,
}

/// A response that asked for a confirm.
struct Offer {
    serial: u64,
    tag: Tag,
    /// No further fragment follows its confirm.
    is_final: bool,
    /// The source may have stopped waiting for the confirm.
    is_late: bool,
}

/// What it takes to know an exact retry.
struct Latest {
    tag: Tag,
    objects: Vec<u8>,
    is_confirmed: bool,
}

pub fn tag_of(response: &Apdu<'_>) -> Tag {
    response.sequence() | if response.function == app::UNSOLICITED_RESPONSE { UNS } else { 0 }
}

impl Backlog {
    /// Takes the events of a response, and queues those that it has not had before.
    pub fn offer(&mut self, response: &Apdu<'_>, events: Vec<Event>, now: Nanos) -> Admission {
        let (tag, asks) = (tag_of(response), response.has(CON));
        let is_unsolicited = tag & UNS != 0;
        let latest = &mut self.latest[usize::from(is_unsolicited)];
        let is_retry =
            |it: &Latest| it.is_confirmed && it.tag == tag && it.objects == response.objects;
        if asks && latest.as_ref().is_some_and(is_retry) {
            self.doubt = Doubt::default();
            return Admission::Confirmed;
        }
        *latest =
            asks.then(|| Latest { tag, objects: response.objects.into(), is_confirmed: false });
        // It replaces one with its tag, and a polled response replaces any other polled one.
        self.offers.retain(|offer| offer.tag != tag && (offer.tag | tag) & UNS != 0);
        // The source keeps a polled response that is not confirmed, and is asked for it again.
        let most = if asks && !is_unsolicited { FULL } else { MAX_WAITING };
        let size: usize = events.iter().map(Event::memory).sum();
        if size > 0 && (self.waiting_bytes >= most || self.waiting_bytes + size > MAX_WAITING) {
            return Admission::Refused;
        }

        for event in self.doubt.resolve(&events, is_unsolicited, now).into_iter().rev() {
            self.delivered.push_front(Entry { event, offer: None, is_kept: true });
            self.has_kept = true;
        }
        self.serial += 1;
        let offer = asks.then_some(self.serial);
        let offers = self.offers.len();
        let new = if self.has_kept && size > 0 { self.recognise(events, offer) } else { events };
        if asks {
            // An outstation that has the same events in two responses may yet retry the other.
            let is_late = self.offers.len() < offers;
            let is_final = is_unsolicited || response.has(FIN);
            self.offers.push(Offer { serial: self.serial, tag, is_final, is_late });
        }
        let count = new.len();
        self.has_kept |= asks && count > 0;
        self.waiting_bytes += new.iter().map(Event::memory).sum::<usize>();
        self.waiting.extend(new.into_iter().map(|event| Entry { event, offer, is_kept: asks }));
        Admission::Taken(count)
    }

    /// Notes a response's indications. After a restart, an event like an old one is a new one.
    pub fn hear(&mut self, iin: [u8; 2], has_events: bool) {
        if iin[0] & IIN1_RESTART == 0 {
            // A refusal by the rules never has the bit, so only events show that it was cleared.
            self.has_run |= has_events;
        } else if std::mem::take(&mut self.has_run) {
            self.sent.iter_mut().chain(&mut self.waiting).for_each(|entry| entry.is_kept = false);
            self.delivered.clear();
            self.doubt = Doubt::default();
            self.withdraw(true);
        }
    }

    pub fn waiting(&self) -> impl ExactSizeIterator<Item = &Event> + DoubleEndedIterator {
        self.waiting.iter().map(|entry| &entry.event)
    }

    pub fn is_full(&self) -> bool {
        self.waiting_bytes >= FULL
    }

    pub fn is_idle(&self) -> bool {
        self.offers.is_empty() && self.sent.is_empty() && self.waiting.is_empty()
    }

    /// The waiting events of which there is no other copy.
    pub fn only_copies(&self) -> usize {
        self.waiting.iter().filter(|entry| !entry.is_kept).count()
    }

    /// Whether the response that was offered last has events that wait.
    pub fn holds_latest(&self) -> bool {
        self.waiting.iter().any(|entry| entry.offer == Some(self.serial))
    }

    /// Whether the source awaits an unsolicited confirm, and will for a while.
    pub fn holds_unsolicited(&self) -> bool {
        !self.waiting.is_empty() && self.offers.iter().any(|offer| offer.tag & UNS != 0)
    }

    /// Marks the first events as sent, and says whether the source wanted any of them confirmed.
    pub fn send(&mut self, count: usize) -> bool {
        self.sent.extend(self.waiting.drain(..count));
        self.waiting_bytes -= self.sent.iter().map(|entry| entry.event.memory()).sum::<usize>();
        self.sent.iter().any(|entry| entry.offer.is_some())
    }

    /// The aggregator has what was sent.
    pub fn deliver(&mut self) {
        self.delivered.extend(self.sent.drain(..).filter(|entry| entry.is_kept));
        self.delivered.drain(..self.delivered.len().saturating_sub(MAX_DELIVERED));
    }

    /// The aggregator did not take what was sent.
    pub fn recall(&mut self) {
        for entry in self.sent.drain(..).rev() {
            self.waiting_bytes += entry.event.memory();
            self.waiting.push_front(entry);
        }
    }

    /// The source no longer awaits a confirm of that kind.
    pub fn withdraw(&mut self, is_unsolicited: bool) {
        self.offers.retain(|offer| (offer.tag & UNS != 0) != is_unsolicited);
        self.latest[usize::from(is_unsolicited)] = None;
    }

    /// The first response that is wholly delivered, and that `may` be confirmed.
    pub fn confirmable(&mut self, may: impl Fn(Tag) -> bool) -> Option<Tag> {
        let is_owed = |offer: &Offer| {
            self.sent.iter().chain(&self.waiting).any(|entry| entry.offer == Some(offer.serial))
        };
        let tag =
            self.offers.iter().find(|offer| may(offer.tag) && !is_owed(offer)).map(|it| it.tag);
        if tag.is_none() && !self.waiting.is_empty() {
            self.offers.iter_mut().for_each(|offer| offer.is_late = true);
        }
        tag
    }

    /// The source is sent this confirm. Returns the sequence number of its next fragment, if its
    /// response has more.
    pub fn confirm(&mut self, tag: Tag, now: Nanos) -> Option<u8> {
        let offer = self.offers.remove(self.offers.iter().position(|offer| offer.tag == tag)?);
        let is_in = |entry: &Entry| entry.offer == Some(offer.serial);
        if offer.is_late {
            let entries = self.delivered.iter().filter(|entry| is_in(entry));
            self.doubt.add(entries.map(|entry| entry.event.clone()).collect(), tag & UNS != 0, now);
        }
        self.delivered.retain(|entry| !is_in(entry));
        self.has_kept &= self.delivered.len() + self.sent.len() + self.waiting.len() > 0;
        let latest = self.latest.iter_mut().flatten();
        latest.for_each(|latest| latest.is_confirmed |= latest.tag == tag);
        (!offer.is_final).then_some(app::after(tag))
    }

    /// Moves the entries that are offered again to `offer`, and returns the events that are new.
    /// A point's events come oldest first, so an entry that the offer skips has left the source.
    fn recognise(&mut self, mut events: Vec<Event>, offer: Option<u64>) -> Vec<Event> {
        let mut points: HashMap<Point, VecDeque<&mut Entry>, foldhash::fast::RandomState> =
            events.iter().map(|event| (event.point(), VecDeque::new())).collect();
        let entries = self.delivered.iter_mut().chain(&mut self.sent).chain(&mut self.waiting);
        for entry in entries.filter(|entry| entry.is_kept) {
            if let Some(known) = points.get_mut(&entry.event.point()) {
                known.push_back(entry);
            }
        }
        events.retain(|event| {
            let Some(known) = points.get_mut(&event.point()) else { return true };
            while let Some(entry) = known.pop_front() {
                let is_same = entry.event.is_like(event);
                entry.is_kept = is_same && offer.is_some();
                if is_same {
                    self.offers.retain(|earlier| Some(earlier.serial) != entry.offer);
                    entry.offer = offer.or(entry.offer);
                    return false;
                }
            }
            true
        });
        self.delivered.retain(|entry| entry.is_kept);
        events
    }
}
