//! The link layer on both legs: bytes on the outside, whole fragments on the inside.

use std::collections::BTreeMap;
use std::sync::Arc;

use baywall_common::Nanos;

use super::assembler::{Assembler, Purpose};
use super::confirmed::{Actions, Leg, unconfirmed};
use super::links::Links;
use super::wording::{self, Speaker};
use super::{Fragment, Reason};
use crate::policy::Transport;
use crate::record::{Detail, Record};
use crate::stage::{End, Flow, Shared, Stage, Turn};
use crate::wire::dnp3::link::{self, Damage, Deframer, Frame, Header, SELF_ADDRESS};
use crate::wire::dnp3::transport;

/// The fragments for which the outbox keeps room.
const IDLE_OUTBOX: usize = 4;

/// A turn on the outside of the session.
type Bytes<'a> = Turn<'a, Vec<u8>>;

/// Towards each end, by the link's addresses. Only links that use confirmed service have any.
pub type Legs = [BTreeMap<(u16, u16), Leg>; 2];

pub struct Session {
    flow: Flow,
    links: Arc<Links>,
    stages: Box<dyn Stage<Fragment>>,
    /// Room for what the stages send. It is empty between turns.
    outbox: Vec<(End, Fragment)>,
    sides: [Side; 2],
    legs: Shared<Legs>,
    /// The connection is being reset, so what is left of its bytes is not read.
    is_over: bool,
}

/// What is kept for one end.
struct Side {
    deframer: Deframer,
    /// A capture has missed bytes, so the next ones may be the tail of a frame.
    is_mid_frame: bool,
    assembler: Assembler,
    /// Joins denied frames, only so that their fragments are counted.
    denied: Assembler,
    /// The transport sequence number of the next frame to this end.
    sequence: u8,
}

impl Session {
    pub fn new(
        flow: Flow,
        links: Arc<Links>,
        legs: Shared<Legs>,
        stages: Box<dyn Stage<Fragment>>,
    ) -> Session {
        let sides = End::BOTH.map(|_| Side {
            deframer: Deframer::default(),
            is_mid_frame: false,
            assembler: Assembler::new(if flow.passive { Purpose::Read } else { Purpose::Forward }),
            denied: Assembler::new(Purpose::Count),
            sequence: 0,
        });
        Session { flow, links, stages, outbox: Vec::new(), sides, legs, is_over: false }
    }

    fn frame(&mut self, from: End, frame: Frame<'_>, turn: &mut Bytes) {
        let header = frame.header;
        let link = match self.links.admit(from, &frame) {
            Ok(link) => link.addresses,
            Err((reason, link)) => {
                let speaker = Speaker::new(&self.flow, from, link);
                turn.record.deny(reason, turn.now, || speaker.frame(reason, &frame));
                if header.is_data() {
                    let fragment = self.sides[from as usize].denied.push(frame, |_, _| {});
                    fragment.iter().for_each(|fragment| count(fragment, turn.record));
                }
                return;
            }
        };
        let is_new = match (header.is_primary(), header.function()) {
            (true, link::UNCONFIRMED_DATA) => true,
            // The devices answer these themselves, so that a dead one looks dead.
            (true, link::REQUEST_STATUS) | (false, link::LINK_STATUS) => {
                return self.emit(from.other(), frame.bytes.to_vec(), turn);
            }
            _ if self.flow.passive || link::is_broadcast(header.destination) => true,
            _ => self.acknowledge(from, link, frame, turn),
        };
        if is_new && header.is_data() {
            let Session { flow, links, sides, .. } = self;
            let fragment = sides[from as usize].assembler.push(frame, |reason, addresses| {
                turn.record.deny(reason, turn.now, || lost(flow, links, from, reason, addresses));
            });
            if let Some(fragment) = fragment {
                count(&fragment, turn.record);
                self.run(turn, |stages, inner| stages.receive(from, fragment, inner));
            }
        }
    }

    /// Plays our part in confirmed service. True if the frame is one that we have not had before.
    fn acknowledge(&self, from: End, link: (u16, u16), frame: Frame, turn: &mut Bytes) -> bool {
        if !frame.header.is_primary() {
            let actions = self.with_leg(from, link, |leg| leg.answered(frame.header, turn.now));
            self.perform(from, link, actions, turn);
            return false;
        }
        let is_new = self.with_leg(from, link, |leg| leg.accept(frame.header));
        let mut ack = Vec::new();
        header_to(from, link::ACK, towards(from, link)).write(&[], &mut ack);
        self.emit(from, ack, turn);
        // One to the self address could reset other outstations, unknown to their legs.
        if frame.header.function() == link::RESET_LINK && frame.header.destination != SELF_ADDRESS {
            self.enqueue(from.other(), link, frame.bytes, turn);
        }
        is_new
    }

    /// Gives the stages a turn, and frames what comes out of them.
    fn run(
        &mut self,
        turn: &mut Bytes,
        call: impl FnOnce(&mut dyn Stage<Fragment>, &mut Turn<Fragment>),
    ) {
        let sent = std::mem::take(&mut self.outbox);
        let mut inner = Turn { sent, ..Turn::new(turn.now, turn.record) };
        call(&mut *self.stages, &mut inner);
        let Turn { mut sent, reset, .. } = inner;
        if self.flow.passive {
            sent.clear();
        } else {
            sent.drain(..).for_each(|(to, fragment)| self.send(to, fragment, turn));
            self.is_over |= reset && self.flow.transport == Transport::Tcp;
            turn.reset |= reset;
        }
        sent.shrink_to(IDLE_OUTBOX);
        self.outbox = sent;
    }

    fn send(&mut self, to: End, mut fragment: Fragment, turn: &mut Bytes) {
        let addresses = (fragment.source, fragment.destination);
        let sequence = &mut self.sides[to as usize].sequence;
        let run = fragment.take_frames(to == End::Server).unwrap_or_else(|| {
            let header = header_to(to, link::PRM | link::UNCONFIRMED_DATA, addresses);
            transport::frames(header, fragment.bytes(), sequence)
        });
        let last = Frame::split(&run).last().and_then(|frame| frame.bytes.get(link::HEADER_LEN));
        *sequence = last.map_or(*sequence, |header| header.wrapping_add(1) & transport::SEQUENCE);
        match self.links.of(to.other(), addresses) {
            [link, ..] if link.settings.confirmed_link => match addresses.1 {
                ..SELF_ADDRESS => self.enqueue(to, link.addresses, &run, turn),
                SELF_ADDRESS => self.enqueue(to, link.addresses, &unconfirmed(&run), turn),
                _ => self.emit(to, unconfirmed(&run), turn),
            },
            _ => self.emit(to, run, turn),
        }
    }

    fn enqueue(&self, to: End, link: (u16, u16), run: &[u8], turn: &mut Bytes) {
        match self.with_leg(to, link, |leg| leg.send(run, turn.now)) {
            Some(actions) => self.perform(to, link, actions, turn),
            None => self.undelivered(to, link, Reason::LinkBacklog, turn.now, turn.record),
        }
    }

    fn with_leg<T>(&self, to: End, link: (u16, u16), call: impl FnOnce(&mut Leg) -> T) -> T {
        let mut legs = self.legs.lock();
        let leg = legs[to as usize].entry(link).or_default();
        leg.user = self.flow.client.port();
        call(leg)
    }

    fn perform(&self, to: End, link: (u16, u16), actions: Actions, turn: &mut Bytes) {
        actions.frames.into_iter().for_each(|frame| self.emit(to, frame, turn));
        if actions.lost > 0 {
            self.undelivered(to, link, Reason::LinkTimeout, turn.now, turn.record);
        }
    }

    fn emit(&self, to: End, run: Vec<u8>, turn: &mut Bytes) {
        match self.flow.transport {
            _ if self.flow.passive => {}
            Transport::Tcp => turn.send(to, run),
            // Some stacks read no more than one frame from a datagram.
            Transport::Udp => {
                Frame::split(&run).for_each(|frame| turn.send(to, frame.bytes.into()))
            }
        }
    }

    fn undelivered(&self, to: End, link: (u16, u16), why: Reason, now: Nanos, record: &mut Record) {
        record.deny(why, now, || lost(&self.flow, &self.links, to.other(), why, towards(to, link)));
    }

    fn damaged(&self, from: End, what: &str, now: Nanos, record: &mut Record) {
        record.deny(Reason::BadFrame, now, || Speaker::new(&self.flow, from, None).says(what));
    }
}

impl Stage<Vec<u8>> for Session {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Bytes) {
        let mut deframer = std::mem::take(&mut self.sides[from as usize].deframer);
        deframer.append(bytes);
        while !self.is_over {
            let Some(next) = deframer.pop() else {
                self.sides[from as usize].deframer = deframer;
                return;
            };
            let is_mid_frame = std::mem::take(&mut self.sides[from as usize].is_mid_frame);
            match next {
                Ok(frame) => self.frame(from, frame, turn),
                Err(Damage::NoStart) if is_mid_frame => {}
                Err(damage) => self.damaged(from, wording::damage(damage), turn.now, turn.record),
            }
        }
    }

    fn gap(&mut self, from: End, turn: &mut Bytes) {
        let side = &mut self.sides[from as usize];
        let has_rest = side.deframer.clear() > 0;
        if self.flow.transport == Transport::Tcp {
            side.is_mid_frame = true;
            side.assembler.abandon();
            self.run(turn, |stages, inner| stages.gap(from, inner));
        } else if has_rest {
            // A fragment may span datagrams, but a frame may not.
            self.damaged(from, "a datagram ends inside a frame", turn.now, turn.record);
        }
    }

    fn deadline(&self) -> Nanos {
        if self.flow.passive {
            return self.stages.deadline();
        }
        let legs = self.legs.lock();
        legs.iter()
            .flat_map(BTreeMap::values)
            .map(Leg::deadline)
            .fold(self.stages.deadline(), Nanos::min)
    }

    fn poll(&mut self, turn: &mut Bytes) {
        if self.stages.deadline() <= turn.now {
            self.run(turn, |stages, inner| stages.poll(inner));
        }
        for to in End::BOTH {
            for (&link, leg) in &mut self.legs.lock()[to as usize] {
                self.perform(to, link, leg.poll(turn.now), turn);
            }
        }
    }

    fn is_ready_for(&self, from: End) -> bool {
        !self.legs.lock()[from.other() as usize].values().any(Leg::is_busy)
            && self.stages.is_ready_for(from)
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        self.stages.close(now, record);
        // A capture may end anywhere, and the devices have had all that it shows.
        if self.flow.passive {
            return;
        }
        for end in End::BOTH {
            if self.sides[end as usize].deframer.clear() > 0 {
                self.damaged(end, "the connection ends inside a frame", now, record);
            }
            for addresses in self.sides[end as usize].assembler.abandon() {
                let why = Reason::Incomplete;
                record.deny(why, now, || lost(&self.flow, &self.links, end, why, addresses));
            }
            // Nothing would time what is left in them, and a later conversation would send it stale.
            let (legs, port) = (&mut self.legs.lock()[end as usize], self.flow.client.port());
            for (link, leg) in legs.extract_if(.., |_, leg| leg.user == port) {
                if leg.unsent() > 0 {
                    self.undelivered(end, link, Reason::LinkTimeout, now, record);
                }
            }
        }
    }
}

pub fn count(fragment: &Fragment, record: &mut Record) {
    fragment.function().into_iter().for_each(|function| record.fragment(function));
}

/// The source and destination of a frame to this end of a link.
fn towards(to: End, (master, outstation): (u16, u16)) -> (u16, u16) {
    if to == End::Server { (master, outstation) } else { (outstation, master) }
}

fn header_to(to: End, control: u8, (source, destination): (u16, u16)) -> Header {
    let direction = if to == End::Server { link::DIR } else { 0 };
    Header { control: direction | control, source, destination }
}

fn lost(flow: &Flow, links: &Links, from: End, reason: Reason, addresses: (u16, u16)) -> Detail {
    let link = links.of(from, addresses).first().map(|link| &**link);
    Speaker::new(flow, from, link).lost(reason, addresses)
}
