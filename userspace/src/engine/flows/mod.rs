//! The inspected TCP connections and UDP conversations of an appliance.
//!
//! Data threads hold a lock around this, so every call does a bounded amount of work.

mod admit;

use std::sync::Arc;

use baywall_common::decide::{Arrival, Decision};
use baywall_common::frame::Frame;
use baywall_common::{Cause, Class, MILLISECOND, Nanos, Port, SECOND};

use super::Role;
use super::services::Services;
use crate::keys::Entropy;
use crate::policy::{Mode, Protect, Rollout};
use crate::record::{Detail, Record};
use crate::stage::{End, Flow, NEVER, Setup, Stage, Turn};
pub use crate::transport::Emit;
use crate::transport::{
    Buffers, Ending, Fragments, Key, Observed, Packet, Reason, Relay, Splice, Stages, Survey,
    Table, Wire,
};

/// Handshakes under way, and as many UDP conversations in which only one end has spoken.
const MAX_TENTATIVE: usize = 1024;
/// The connections that are remembered after their end, and for how long.
const MAX_ENDED: usize = 4096;
const TIME_WAIT: Nanos = 30 * SECOND;
/// The conversations that one call of [`Flows::poll`] attends to.
const BATCH: usize = 16;
/// A conversation that is still due after its turn gets the next one this much later.
const PAUSE: Nanos = MILLISECOND;

/// An IP frame that the allow list has passed.
pub struct Inbound<'a> {
    pub bytes: &'a [u8],
    pub frame: &'a Frame,
    pub decision: &'a Decision,
    pub arrival: Arrival,
    /// How its flow's frames are sealed on the outside port.
    pub protect: Protect,
}

pub struct Flows {
    pub services: Services,
    role: Role,
    /// UDP, then TCP.
    tables: [Table<Entry>; 2],
    ended: Table<Ending>,
    fragments: Fragments,
    survey: Survey,
    /// Counts reloads.
    generation: u64,
    /// Conversations that may not have been held against the new policy yet.
    unreviewed: Vec<Key>,
    /// The memory that waits behind holes in followed connections.
    waiting: usize,
    buffers: Buffers,
    entropy: Box<dyn Entropy + Send>,
    /// Threads read the clock before they take the lock, so their times come out of order.
    now: Nanos,
}

struct Entry {
    conversation: Conversation,
    /// The policy that `terms` were last found to hold under.
    generation: u64,
    terms: Terms,
}

enum Conversation {
    Spliced(Box<Splice>),
    Relayed(Box<Relay>),
    Observed(Box<Observed>),
}

/// What the policy says of a conversation.
#[derive(Clone, Copy)]
struct Terms {
    /// See [`Setup::digest`].
    digest: u64,
    is_passive: bool,
    protect: Protect,
}

/// Where the results of one call go.
struct Outlet<'a> {
    record: &'a mut Record,
    emit: &'a mut Emit<'a>,
}

/// The stage of a surveyed conversation in which there is nothing to count.
struct Unread;

impl Flows {
    pub fn new(setup: Arc<Setup>, role: Role) -> Flows {
        Flows {
            entropy: (setup.entropy)(),
            services: Services::new(setup),
            role,
            tables: [Table::new(MAX_TENTATIVE), Table::new(MAX_TENTATIVE)],
            ended: Table::new(MAX_ENDED),
            fragments: Fragments::new(),
            survey: Survey::new(),
            generation: 0,
            unreviewed: Vec::new(),
            waiting: 0,
            buffers: Buffers::default(),
            now: 0,
        }
    }

    /// True if the frame ends here, and false if the engine is to forward it.
    pub fn receive(
        &mut self,
        inbound: &Inbound<'_>,
        now: Nanos,
        record: &mut Record,
        emit: &mut Emit<'_>,
    ) -> Result<bool, Cause> {
        self.now = self.now.max(now);
        let packet = Packet::read(inbound.bytes, inbound.frame)?;
        let outlet = &mut Outlet { record, emit };
        // A capture made on a host with checksum offload has no right checksums.
        let is_live = self.role == Role::Live;
        if is_live {
            packet.verify()?;
        }
        if packet.fragment.is_none() {
            self.admit(&packet, inbound, outlet)?;
        } else if let Some(body) = self.fragments.add(&packet, side(inbound.arrival), self.now)? {
            let whole = packet.completed(&body);
            if is_live {
                whole.verify()?;
            }
            self.admit(&whole, inbound, outlet)?;
        }
        Ok(!self.is_passive())
    }

    /// With no policy: follows any TCP or UDP, and says which class it has turned out to be.
    pub fn survey(&mut self, inbound: &Inbound<'_>, now: Nanos, record: &mut Record) -> Class {
        let open = &mut |flow: &Flow, class| -> Stages {
            if class == Class::Dnp3 { crate::dnp3::survey(flow) } else { Box::new(Unread) }
        };
        match self.survey.receive(inbound.bytes, inbound.frame, now, record, open) {
            Class::Other => inbound.decision.class,
            found => found,
        }
    }

    pub fn deadline(&self) -> Nanos {
        let review = if self.unreviewed.is_empty() { NEVER } else { 0 };
        let [udp, tcp] = self.tables.each_ref().map(Table::deadline);
        review.min(udp).min(tcp).min(self.ended.deadline()).min(self.fragments.deadline())
    }

    /// If more is due than one call attends to, the deadline stays in the past.
    pub fn poll(&mut self, now: Nanos, record: &mut Record, emit: &mut Emit<'_>) {
        self.now = self.now.max(now);
        self.services.authority.awaken(self.now);
        self.expire_fragments(self.now, record);
        let outlet = &mut Outlet { record, emit };
        for _ in 0..BATCH {
            let forgotten = self.ended.next_due(self.now).and_then(|key| self.ended.remove(&key));
            let due = self.tables.iter_mut().find_map(|table| table.next_due(self.now));
            if let Some(key) = due.or_else(|| self.unreviewed.pop()) {
                self.review(&key, outlet);
                self.advance(&key, End::Server, outlet);
            } else if forgotten.is_none() {
                break;
            }
        }
    }

    /// Every worker calls this with the same setup. Each conversation is held against it before
    /// it next does anything, and the idle ones in the calls of [`Flows::poll`] that follow.
    pub fn reconfigure(
        &mut self,
        setup: &Arc<Setup>,
        now: Nanos,
        record: &mut Record,
        emit: &mut Emit<'_>,
    ) {
        if Arc::ptr_eq(setup, &self.services.setup) {
            return;
        }
        self.services.reconfigure(setup.clone());
        self.generation += 1;
        self.unreviewed = self.keys();
        self.poll(now, record, emit);
    }

    pub fn finish(&mut self, now: Nanos, record: &mut Record, emit: &mut Emit<'_>) {
        self.now = self.now.max(now);
        self.survey.finish(self.now, record);
        self.services.limiter.finish(self.now, record);
        self.expire_fragments(NEVER, record);
        let outlet = &mut Outlet { record, emit };
        for key in self.keys() {
            self.end(&key, Ending::Reset, outlet);
        }
    }

    /// The conversations that are open. Handshakes under way do not count.
    pub fn count(&self) -> usize {
        let [udp, tcp] = &self.tables;
        udp.count() + tcp.settled()
    }

    fn is_passive(&self) -> bool {
        self.role != Role::Live || self.services.setup.policy.mode == Mode::Monitor
    }

    fn keys(&self) -> Vec<Key> {
        self.tables.iter().flat_map(Table::keys).collect()
    }

    fn table(&mut self, key: &Key) -> &mut Table<Entry> {
        &mut self.tables[usize::from(key.is_tcp)]
    }

    /// Nothing if the policy has no rules for this conversation.
    fn terms(&self, key: &Key) -> Option<Terms> {
        let (setup, is_passive) = (&self.services.setup, self.is_passive());
        let flow = key.flow(is_passive);
        let digest = setup.digest(&flow)?;
        let sealing = setup.mms(&flow).next().map(|rule| rule.sealing);
        let sealing = sealing.filter(|sealing| sealing.rollout != Rollout::Receive);
        Some(Terms { digest, is_passive, protect: sealing.map_or(Protect::None, |it| it.protect) })
    }

    /// Ends a conversation whose rules have changed. True if it lives on.
    fn review(&mut self, key: &Key, outlet: &mut Outlet<'_>) -> bool {
        let generation = self.generation;
        let Some(entry) = self.table(key).get_mut(key) else { return false };
        if entry.generation == generation {
            return true;
        }
        let old = entry.terms;
        let is_alike = |new: &Terms| (new.digest, new.is_passive) == (old.digest, old.is_passive);
        let Some(terms) = self.terms(key).filter(is_alike) else {
            outlet.record.note("flow.rules_changed", self.now, || {
                let Flow { client, server, .. } = key.flow(old.is_passive);
                Detail::new(format!("a conversation with {server} ended: its rules changed"))
                    .source(client.ip())
            });
            self.end(key, Ending::Reset, outlet);
            return false;
        };
        if let Some(entry) = self.table(key).get_mut(key) {
            (entry.generation, entry.terms) = (generation, terms);
        }
        true
    }

    /// Lets a conversation do what is due, then sets its timer or ends it.
    fn advance(&mut self, key: &Key, first: End, outlet: &mut Outlet<'_>) {
        let (now, table) = (self.now, &mut self.tables[usize::from(key.is_tcp)]);
        let outcome = table.advance(key, |entry| {
            let wire = &mut outlet.wire(key, entry.terms.protect, &mut self.buffers, now);
            let (due, is_proven) = entry.conversation.advance(first, wire)?;
            Ok((if due > now { due } else { now + PAUSE }, is_proven))
        });
        if let Err(ending) = outcome {
            self.end(key, ending, outlet);
        }
    }

    fn end(&mut self, key: &Key, ending: Ending, outlet: &mut Outlet<'_>) {
        if let Some(entry) = self.table(key).remove(key) {
            self.close(key, entry, ending, outlet);
        }
    }

    fn close(&mut self, key: &Key, entry: Entry, ending: Ending, outlet: &mut Outlet<'_>) {
        let now = self.now;
        match entry.conversation {
            Conversation::Spliced(splice) => {
                splice.close(&mut outlet.wire(key, entry.terms.protect, &mut self.buffers, now));
                self.ended.remove(key);
                self.ended.insert(*key, ending);
                self.ended.update(key, now + TIME_WAIT, false);
            }
            Conversation::Relayed(relay) => relay.close(now, outlet.record),
            Conversation::Observed(observed) => {
                observed.close(&mut self.waiting, now, outlet.record)
            }
        }
    }

    fn expire_fragments(&mut self, until: Nanos, record: &mut Record) {
        for sender in self.fragments.expire(until) {
            let cause = Cause::from(Reason::Incomplete);
            record.deny(cause, self.now, || Detail::new(cause.meaning).source(sender));
        }
    }
}

impl Conversation {
    /// Does what is due. Says when to call again, and whether it has proved itself.
    fn advance(&mut self, first: End, wire: &mut Wire<'_>) -> Result<(Nanos, bool), Ending> {
        Ok(match self {
            Conversation::Spliced(splice) => (splice.advance(first, wire)?, splice.is_open()),
            Conversation::Relayed(relay) => {
                (relay.advance(wire).ok_or(Ending::Closed)?, relay.is_answered())
            }
            Conversation::Observed(observed) => {
                let due = observed.advance(wire.now, wire.record).ok_or(Ending::Closed)?;
                (due, observed.audience.is_some())
            }
        })
    }
}

impl Outlet<'_> {
    fn wire<'a>(
        &'a mut self,
        key: &Key,
        protect: Protect,
        buffers: &'a mut Buffers,
        now: Nanos,
    ) -> Wire<'a> {
        let client_port = key.client_port.unwrap_or(Port::Inside);
        Wire { now, record: self.record, emit: self.emit, buffers, client_port, protect }
    }
}

impl Stage<Vec<u8>> for Unread {
    fn receive(&mut self, _: End, _: Vec<u8>, _: &mut Turn<'_, Vec<u8>>) {}
}

/// The port that a frame came in by, if that is known.
fn side(arrival: Arrival) -> Option<Port> {
    (arrival != Arrival::Unknown).then(|| arrival.port())
}
