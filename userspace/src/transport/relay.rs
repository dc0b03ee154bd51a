//! A UDP conversation that is enforced: only what its stages send goes on.

use baywall_common::{Nanos, Port};

use super::envelope::Envelope;
use super::{IDLE, Packet, Stages, Unit, Wire, run_timers};
use crate::policy::Station;
use crate::record::Record;
use crate::stage::{End, Turn};
use crate::wire::dnp3::link;

pub struct Relay {
    stages: Stages,
    /// Towards each end.
    envelopes: [Envelope; 2],
    ports: [u16; 2],
    has_spoken: [bool; 2],
    heard: Nanos,
    /// If the server is a broadcast address: the outstations that it reaches.
    listeners: Vec<Station>,
}

impl Relay {
    /// `packet` is the first datagram, which is still to be received.
    pub fn new(
        from: End,
        packet: &Packet<'_>,
        ports: [u16; 2],
        stages: Stages,
        listeners: Vec<Station>,
    ) -> Relay {
        let mut envelopes = [Envelope::like(packet); 2];
        envelopes[from as usize] = envelopes[0].reversed();
        Relay { stages, envelopes, ports, has_spoken: [false; 2], heard: 0, listeners }
    }

    pub fn receive(&mut self, from: End, packet: &Packet<'_>, payload: &[u8], wire: &mut Wire<'_>) {
        let to = from.other();
        (self.has_spoken[from as usize], self.heard) = (true, wire.now);
        let onward = Envelope::like(packet);
        // Outside, a stand-in address is kept: it leads to the appliance that made it up.
        let heard = self.has_spoken[to as usize].then_some(&self.envelopes[from as usize]);
        let readdressed = onward.past_stand_in(heard).filter(|_| wire.port(to) == Port::Inside);
        self.envelopes[to as usize] = readdressed.unwrap_or(onward);
        if !self.has_spoken[to as usize] {
            self.envelopes[from as usize] = onward.reversed();
        }
        self.advance(wire);
        let mut turn = Turn::new(wire.now, wire.record);
        self.stages.receive(from, payload.to_vec(), &mut turn);
        self.stages.gap(from, &mut turn);
        let mut sent = turn.sent;
        let passed = sent.iter().filter(|(end, _)| *end == to).flat_map(|(_, bytes)| bytes);
        if passed.eq(payload) {
            sent.retain(|(end, _)| *end == from);
            match packet.frame.filter(|_| readdressed.is_none()) {
                Some(frame) => wire.send_frame(to, frame),
                // Its own fragments could be made to mix with others on the way, by their hop limits.
                None => self.send(to, payload, wire),
            }
        }
        sent.iter().for_each(|(to, payload)| self.send(*to, payload, wire));
    }

    /// Runs the stages' timers, and says when to call again. Nothing means that it is over.
    pub fn advance(&mut self, wire: &mut Wire<'_>) -> Option<Nanos> {
        let mut turn = Turn::new(wire.now, wire.record);
        let due = run_timers(&mut self.stages, &mut turn);
        for (to, payload) in turn.sent {
            self.send(to, &payload, wire);
        }
        let expiry = self.heard.saturating_add(IDLE);
        (expiry > wire.now).then(|| expiry.min(due))
    }

    pub fn is_answered(&self) -> bool {
        self.has_spoken == [true; 2]
    }

    pub fn close(mut self, now: Nanos, record: &mut Record) {
        self.stages.close(now, record);
    }

    fn send(&self, to: End, payload: &[u8], wire: &mut Wire<'_>) {
        let mut envelope = self.envelopes[to as usize];
        if let Some(listener) = self.speaker(payload).filter(|_| to == End::Client) {
            envelope = envelope.sent_for(listener.ip);
        }
        let (source_port, destination_port) =
            (self.ports[to.other() as usize], self.ports[to as usize]);
        let datagram = Unit { source_port, destination_port, payload, ..Unit::default() };
        wire.send_datagram(to, &envelope, datagram);
    }

    /// The listener that the DNP3 link header names as its source, or else the first.
    fn speaker(&self, payload: &[u8]) -> Option<&Station> {
        let is_named = |listener: &&Station| {
            payload.get(link::SOURCE) == Some(&listener.address.to_le_bytes())
        };
        self.listeners.iter().find(is_named).or(self.listeners.first())
    }
}
