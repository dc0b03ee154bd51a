//! A TCP connection that ends here on both sides, so that only judged messages cross.
//!
//! Each step of the handshake waits for the same step on the other leg:
//!
//! ```text
//! client          splice          server
//!   ── SYN ──►   Dialling    ── SYN ──►
//!  ◄─ SYN+ACK ─  Answering  ◄─ SYN+ACK ─
//!   ── ACK ──►     Open      ── ACK ──►
//! ```
//!
//! So a dead server looks dead, and a forged SYN never becomes a connection at the server. Many
//! outstations would drop their master for it.

mod leg;
#[cfg(test)]
mod tests;

use baywall_common::{Cause, Nanos, SECOND};
use smoltcp::socket::tcp::State;

use self::leg::{Fault, Leg};
use super::envelope::Envelope;
use super::{Packet, Reason, Stages, Unit, Wire, run_timers};
use crate::keys::Entropy;
use crate::record::Detail;
use crate::stage::{End, Flow, NEVER, Turn};

const HANDSHAKE: Nanos = 20 * SECOND;
/// How long a close or a reset may wait for the bytes in front of it.
const LINGER: Nanos = SECOND / 2;
/// A device is not read while this much waits for it, since stages may answer what it sends.
const ANSWERS: usize = 32 * 1024;
/// Only a stage's own timers can make a backlog grow this far.
const MAX_BACKLOG: usize = 512 * 1024;

pub struct Splice {
    flow: Flow,
    legs: [Leg; 2],
    phase: Phase,
    /// The client's initial sequence number.
    origin: u32,
    /// When the handshake, or the wait before a reset, is given up.
    expiry: Nanos,
    /// When the stages last took bytes from each end.
    heard: [Nanos; 2],
}

/// How a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Closed,
    Reset,
}

enum Phase {
    Dialling,
    Answering,
    Open(Stages),
}

impl Splice {
    /// Takes the client's SYN.
    pub fn new(
        flow: Flow,
        packet: &Packet<'_>,
        syn: &Unit<'_>,
        entropy: &mut dyn Entropy,
        wire: &mut Wire<'_>,
    ) -> Result<Splice, Cause> {
        let onward = Envelope::like(packet);
        if onward.had_hsr_tag {
            return Err(Reason::Hsr.into());
        }
        let mut seeds = [[0; 8]; 2];
        entropy.fill(seeds.as_flattened_mut());
        let [near, far] = seeds.map(u64::from_le_bytes);
        let mut near = Leg::new(End::Client, onward.reversed(), near, wire.now);
        let mut far = Leg::new(End::Server, onward, far, wire.now);
        if far.connect(flow.client, flow.server) && near.socket_mut().listen(flow.server).is_ok() {
            near.receive(packet, syn, wire);
        }
        if near.socket().state() != State::SynReceived {
            return Err(baywall_common::Reason::IpMalformed.into());
        }
        Ok(Splice {
            flow,
            legs: [near, far],
            phase: Phase::Dialling,
            origin: syn.sequence,
            expiry: wire.now + HANDSHAKE,
            heard: [0; 2],
        })
    }

    /// True if the client has given up this handshake for another from the same port.
    pub fn is_replaced_by(&self, segment: &Unit<'_>) -> bool {
        !self.is_open() && segment.opens() && segment.sequence != self.origin
    }

    /// [`Splice::advance`] must follow.
    pub fn receive(
        &mut self,
        from: End,
        packet: &Packet<'_>,
        segment: &Unit<'_>,
        wire: &mut Wire<'_>,
    ) {
        // A leg that waits must not be drawn into answering a repeated SYN.
        if !segment.rst && !self.is_active(from) {
            return;
        }
        let leg = &mut self.legs[from as usize];
        let mut is_genuine = leg.is_in_step(segment);
        leg.receive(packet, segment, wire);
        if matches!(self.phase, Phase::Dialling) && leg.socket().state() == State::Established {
            (self.phase, is_genuine) = (Phase::Answering, true);
        }
        // The other device gets the headers that a wire would have brought it.
        if is_genuine {
            self.legs[from.other() as usize].envelope = Envelope::like(packet);
        }
    }

    /// True once the client has finished its handshake, until [`Splice::start`].
    pub fn awaits_stages(&self) -> bool {
        !self.is_open() && self.leg(End::Client).socket().may_send()
    }

    pub fn start(&mut self, stages: Stages) {
        (self.phase, self.expiry) = (Phase::Open(stages), NEVER);
    }

    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open(_))
    }

    /// Does all that can be done, and says when to call again. After an ending,
    /// [`Splice::close`] must follow. `first` is the end whose packets are the more urgent.
    pub fn advance(&mut self, first: End, wire: &mut Wire<'_>) -> Result<Nanos, Ending> {
        let must_reset = self.run_stages(wire);
        let mut due = self.pass_closes(wire.now);
        for end in [first, first.other()] {
            if self.is_active(end) {
                self.legs[end as usize].transmit(wire);
                due = due.min(self.legs[end as usize].deadline(wire.now));
            }
        }
        if must_reset || self.has_failed(wire) {
            return Err(Ending::Reset);
        }
        let Phase::Open(stages) = &self.phase else { return Ok(due.min(self.expiry)) };
        if self.legs.iter().all(|leg| !leg.socket().is_active()) {
            return Err(Ending::Closed);
        }
        Ok(due.min(self.expiry).min(stages.deadline()))
    }

    /// Resets the legs that are still open.
    pub fn close(mut self, wire: &mut Wire<'_>) {
        for end in End::BOTH {
            let count = self.undelivered(end);
            if count > 0 {
                let detail = || self.describe(end, &format!("did not acknowledge {count} bytes"));
                wire.record.alert(Reason::Undelivered, wire.now, detail);
            }
            // A client that has had no answer gets one only if the server refused.
            let is_unanswered = end == End::Client && matches!(self.phase, Phase::Dialling);
            if !is_unanswered || self.leg(End::Server).fault == Some(Fault::Reset) {
                self.legs[end as usize].abort(wire);
            }
        }
        if let Phase::Open(stages) = &mut self.phase {
            stages.close(wire.now, wire.record);
        }
    }

    fn leg(&self, end: End) -> &Leg {
        &self.legs[end as usize]
    }

    /// False for the leg that waits for the other's step of the handshake.
    fn is_active(&self, end: End) -> bool {
        match self.phase {
            Phase::Dialling => end == End::Server,
            Phase::Answering => end == End::Client,
            Phase::Open(_) => true,
        }
    }

    /// Gives the stages what they are ready for. True if the connection must be reset.
    fn run_stages(&mut self, wire: &mut Wire<'_>) -> bool {
        let Phase::Open(stages) = &mut self.phase else { return false };
        let mut turn = Turn::new(wire.now, wire.record);
        while !turn.reset {
            run_timers(stages, &mut turn);
            queue(&mut self.legs, &mut turn);
            let is_readable = |from: &End| {
                let (near, far) = (&self.legs[*from as usize], &self.legs[from.other() as usize]);
                near.socket().can_recv()
                    && near.backlog.len() < ANSWERS
                    && far.backlog.is_empty()
                    && stages.is_ready_for(*from)
            };
            let Some(from) = End::BOTH.into_iter().find(is_readable) else { break };
            let socket = self.legs[from as usize].socket_mut();
            let Ok(bytes) = socket.recv(|bytes| (bytes.len(), bytes.to_vec())) else { break };
            self.heard[from as usize] = turn.now;
            stages.receive(from, bytes, &mut turn);
        }
        queue(&mut self.legs, &mut turn);
        let must_reset = turn.reset;
        let stuck = End::BOTH.into_iter().find(|&end| self.leg(end).backlog.len() > MAX_BACKLOG);
        if let Some(end) = stuck {
            wire.record.deny(Reason::Backlog, wire.now, || self.describe(end, "does not read"));
        }
        must_reset || stuck.is_some()
    }

    /// Carries each FIN across, behind the bytes before it. Returns when to try again.
    fn pass_closes(&mut self, now: Nanos) -> Nanos {
        let Phase::Open(stages) = &self.phase else { return NEVER };
        let mut due = NEVER;
        for from in End::BOTH {
            let (near, far) = (&self.legs[from as usize], &self.legs[from.other() as usize]);
            let has_closed = !near.socket().may_recv() && near.fault.is_none();
            if !has_closed || !far.socket().may_send() || !far.backlog.is_empty() {
                continue;
            }
            // A stage that waits for something may still hold that end's last message.
            let is_busy = stages.deadline() != NEVER || !stages.is_ready_for(from);
            match self.heard[from as usize] + LINGER {
                until if is_busy && until > now => due = due.min(until),
                _ => self.legs[from.other() as usize].socket_mut().close(),
            }
        }
        due
    }

    /// Whether a reset or a silence on one leg is now to end the other.
    fn has_failed(&mut self, wire: &mut Wire<'_>) -> bool {
        let Some(end) = End::BOTH.into_iter().find(|&end| self.leg(end).fault.is_some()) else {
            if wire.now >= self.expiry {
                let end = if self.is_active(End::Server) { End::Server } else { End::Client };
                let detail = || self.describe(end, "did not finish the handshake");
                wire.record.alert(Reason::Timeout, wire.now, detail);
            }
            return wire.now >= self.expiry;
        };
        if self.leg(end).fault == Some(Fault::Silent) {
            wire.record.alert(Reason::Timeout, wire.now, || self.describe(end, "fell silent"));
            return true;
        }
        self.expiry = self.expiry.min(wire.now + LINGER);
        let other = end.other();
        self.undelivered(other) == 0 || self.leg(other).fault.is_some() || wire.now >= self.expiry
    }

    /// The bytes on their way to a device that it has not acknowledged.
    fn undelivered(&self, to: End) -> usize {
        let (near, far) = (self.leg(to.other()), self.leg(to));
        near.socket().recv_queue() + far.backlog.len() + far.socket().send_queue()
    }

    fn describe(&self, end: End, what: &str) -> Detail {
        let Flow { client, server, .. } = self.flow;
        let (device, role) = match end {
            End::Client => (client.ip(), "client"),
            End::Server => (server.ip(), "server"),
        };
        let message = format!("the {role} of a connection from {} to {server} {what}", client.ip());
        Detail::new(message).source(device)
    }
}

/// Answers a segment as a closed port would (RFC 9293, 3.10.7.1).
pub fn refuse(from: End, packet: &Packet<'_>, segment: &Unit<'_>, wire: &mut Wire<'_>) {
    if !segment.rst {
        let ack = segment.ack.is_none().then(|| segment.end());
        let reset = Unit { rst: true, ack, ..answer_to(segment) };
        wire.send_bare(from, &Envelope::like(packet).reversed(), reset, 0);
    }
}

/// Resets both devices of a connection that did not begin here. An outstation that serves one
/// master at a time would otherwise turn the new connection away.
pub fn reset_both(from: End, packet: &Packet<'_>, segment: &Unit<'_>, wire: &mut Wire<'_>) {
    refuse(from, packet, segment, wire);
    if !segment.syn {
        wire.send_bare(from.other(), &Envelope::like(packet), Unit { rst: true, ..*segment }, 0);
    }
}

/// Answers a segment of a connection that has just ended.
pub fn answer_late(
    ending: Ending,
    from: End,
    packet: &Packet<'_>,
    segment: &Unit<'_>,
    wire: &mut Wire<'_>,
) {
    if ending == Ending::Closed && segment.fin && !segment.rst {
        wire.send_bare(from, &Envelope::like(packet).reversed(), answer_to(segment), 0);
    } else {
        refuse(from, packet, segment, wire);
    }
}

/// An acknowledgement of all of a segment, with the sequence number that its sender expects.
fn answer_to(segment: &Unit<'_>) -> Unit<'static> {
    Unit {
        source_port: segment.destination_port,
        destination_port: segment.source_port,
        sequence: segment.ack.unwrap_or(0),
        ack: Some(segment.end()),
        ..Unit::default()
    }
}

/// Hands what the stages have sent to the legs.
fn queue(legs: &mut [Leg; 2], turn: &mut Turn<'_, Vec<u8>>) {
    for (to, bytes) in turn.sent.drain(..) {
        legs[to as usize].backlog.extend(&bytes);
    }
    legs.iter_mut().for_each(Leg::fill);
}
