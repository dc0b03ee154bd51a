//! The same relays and buffer, speaking DNP3 through the product's limiter.

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};
use fastrand::Rng;

use super::fixture::{conversation, counters, fragment, setup};
use super::simulation::{Count, pause};
use super::{Parameters, Protected};
use crate::dnp3::Fragment;
use crate::flood::Limiter;
use crate::record::Record;
use crate::stage::{End, NEVER, Stage, Turn};
use crate::wire::dnp3::app::{self, Apdu, CON, FIN, FIR, UNS};

/// About so many events are simulated.
const EVENTS: f64 = 60_000.0;
/// The intervals at the end in which held events may still arrive. Later ones count as lost.
const GRACE: u64 = 10;
/// Seconds. A longer one runs on a faster clock, since a held source wakes every second.
const LONGEST_INTERVAL: f64 = 10.0;
const EVENTS_IN_FRAGMENT: usize = 250;
/// A fast attacker sends its events in so many batches an interval.
const BATCHES: f64 = 50.0;
/// The object header that asks for all events of that class.
const CLASS_2: [u8; 3] = [60, 3, 0x06];
const IIN1_CLASS_2: u8 = 0x04;

// The two sources.
const HEALTHY: usize = 0;
const FLOODER: usize = 1;
// The healthy relay's two kinds of event, which are also the indexes of their points.
const UNSOLICITED: usize = 0;
const POLLED: usize = 1;

struct Station {
    stages: [Box<dyn Stage<Fragment>>; 2],
    record: Record,
    now: Nanos,
    relay: Relay,
    /// The aggregator's buffer, and the number of its latest poll.
    size: u64,
    queued: u64,
    sequence: u8,
    /// By kind: when each event that has yet to arrive happened, and how many found room.
    born: [VecDeque<Nanos>; 2],
    stored: [u64; 2],
    delayed: u64,
    max_delay: Nanos,
}

/// It numbers its events, keeps them until they are confirmed, and defers a READ while it awaits an
/// unsolicited confirm.
#[derive(Default)]
struct Relay {
    raised: [u32; 2],
    offered: [u32; 2],
    confirmed: [u32; 2],
    sequence: u8,
    deferred: Option<u8>,
}

pub fn loss(parameters: &Parameters, random: &mut Rng) -> Protected {
    let &Parameters { buffer, per_poll, poll, attack_rate, event_rate, polled_events } = parameters;
    let speed = (poll / LONGEST_INTERVAL).max(1.0);
    let nanos = |seconds: f64| (seconds / speed * SECOND as f64) as Nanos;
    let real = event_rate * poll + f64::from(polled_events);
    let intervals = (EVENTS / (real + f64::from(per_poll.max(20)))).max(10.0) as u64;
    let period = nanos(poll);
    let setup = setup(
        2,
        &format!("buffer = {buffer}\nper_poll = {per_poll}\ndrained_every = '{}us'", period / 1000),
    );
    let mut limiter = Limiter::new(&setup);
    let stages = [HEALTHY, FLOODER].map(|n| conversation(&mut limiter, &setup, n, false));
    let mut station = Station::new(stages, buffer);

    let batch = (attack_rate * poll / BATCHES).ceil().max(1.0);
    let gap = nanos(batch / attack_rate);
    let mut attack_at = nanos(random.f64() * poll).saturating_add(gap);
    let mut event_at = nanos(pause(event_rate, random));
    for interval in 0..intervals + GRACE {
        let (end, is_live) = ((interval + 1) * period, interval < intervals);
        let mut poll_at = end - random.u64(1..=period);
        event_at = if is_live { event_at } else { NEVER };
        while station.advance_to(attack_at.min(event_at).min(poll_at).min(end)) < end {
            if station.now == attack_at {
                station.flood(batch as usize);
                attack_at = attack_at.saturating_add(gap);
            } else if station.now == event_at {
                station.raise(UNSOLICITED, 1);
                event_at = event_at.saturating_add(nanos(pause(event_rate, random)));
            } else {
                station.raise(POLLED, if is_live { polled_events } else { 0 });
                poll_at = NEVER;
            }
        }
        station.queued = station.queued.saturating_sub(per_poll.into());
    }
    let counts = [UNSOLICITED, POLLED].map(|kind| {
        let sent = station.relay.raised[kind].into();
        Count { sent, lost: sent - station.stored[kind] }
    });
    Protected {
        loss: Count::loss(counts),
        delayed: station.delayed as f64 / (counts[0].sent + counts[1].sent).max(1) as f64,
        max_delay_s: station.max_delay as f64 * speed / SECOND as f64,
    }
}

impl Station {
    fn new(stages: [Box<dyn Stage<Fragment>>; 2], size: u32) -> Station {
        Station {
            stages,
            record: Record::default(),
            now: 0,
            relay: Relay::default(),
            size: size.into(),
            queued: 0,
            sequence: 0,
            born: Default::default(),
            stored: [0; 2],
            delayed: 0,
            max_delay: 0,
        }
    }

    fn advance_to(&mut self, time: Nanos) -> Nanos {
        loop {
            let source = usize::from(self.stages[1].deadline() < self.stages[0].deadline());
            let deadline = self.stages[source].deadline();
            self.now = deadline.clamp(self.now, time);
            if deadline >= time {
                return time;
            }
            self.carry(source, None);
        }
    }

    /// The attacker asks for no confirm, so only its TCP window stops it.
    fn flood(&mut self, mut events: usize) {
        while events > 0 && self.stages[FLOODER].is_ready_for(End::Server) {
            let count = events.min(EVENTS_IN_FRAGMENT);
            events -= count;
            let header = [FIR | FIN | UNS, app::UNSOLICITED_RESPONSE, 0, 0];
            self.carry(FLOODER, Some((End::Server, counters(header, 0, 0..count as u32))));
        }
    }

    fn raise(&mut self, kind: usize, events: u32) {
        self.relay.raised[kind] += events;
        self.born[kind].extend((0..events).map(|_| self.now));
        let first = match kind {
            POLLED => Some((End::Client, self.read())),
            _ => self.relay.report().map(|bytes| (End::Server, bytes)),
        };
        if first.is_some() {
            self.carry(HEALTHY, first);
        }
    }

    /// Gives a source's stage a fragment, or its deadline, and carries all that follows from it.
    fn carry(&mut self, source: usize, first: Option<(End, Vec<u8>)>) {
        let mut inputs = VecDeque::from([first]);
        while let Some(input) = inputs.pop_front() {
            let stage = &mut self.stages[source];
            let mut turn = Turn::new(self.now, &mut self.record);
            match input {
                Some((from, bytes)) => {
                    stage.receive(from, fragment(source, from, bytes), &mut turn)
                }
                None => stage.poll(&mut turn),
            }
            for (to, fragment) in turn.sent {
                let Ok(apdu) = Apdu::parse(fragment.bytes()) else { continue };
                let answers = match to {
                    End::Client => self.store(source, &apdu),
                    End::Server => self.relay.hear(&apdu),
                };
                inputs.extend(answers.into_iter().map(|bytes| Some((to, bytes))));
            }
        }
    }

    /// The aggregator takes a response, and returns its requests.
    fn store(&mut self, source: usize, response: &Apdu<'_>) -> Vec<Vec<u8>> {
        for point in response.headers().flatten().flat_map(|objects| objects.points()) {
            let has_room = u64::from(self.queued < self.size);
            self.queued += has_room;
            let kind = point.index.unwrap_or(0) as usize;
            if source == HEALTHY
                && let Some(born) = self.born[kind].pop_front()
            {
                self.stored[kind] += has_room;
                self.delayed += u64::from(self.now > born);
                self.max_delay = self.max_delay.max(self.now - born);
            }
        }
        let confirm = vec![response.control & !CON, app::CONFIRM];
        let has_more = response.iin.is_some_and(|iin| iin[0] & IIN1_CLASS_2 != 0);
        response
            .has(CON)
            .then_some(confirm)
            .into_iter()
            .chain(has_more.then(|| self.read()))
            .collect()
    }

    fn read(&mut self) -> Vec<u8> {
        let [group, variation, qualifier] = CLASS_2;
        self.sequence = app::after(self.sequence);
        vec![FIR | FIN | self.sequence, app::READ, group, variation, qualifier]
    }
}

impl Relay {
    fn hear(&mut self, request: &Apdu<'_>) -> Vec<Vec<u8>> {
        if request.function == app::READ {
            self.deferred = Some(request.sequence());
        } else {
            let kind = if request.has(UNS) { UNSOLICITED } else { POLLED };
            self.confirmed[kind] = self.offered[kind];
        }
        let is_free = self.offered[UNSOLICITED] == self.confirmed[UNSOLICITED];
        let read = self.deferred.take_if(|_| is_free);
        let answer = read.map(|sequence| self.offer(POLLED, sequence, app::RESPONSE));
        answer.into_iter().chain(self.report()).collect()
    }

    fn report(&mut self) -> Option<Vec<u8>> {
        let offered = self.offered[UNSOLICITED];
        (offered == self.confirmed[UNSOLICITED] && offered < self.raised[UNSOLICITED]).then(|| {
            self.sequence = app::after(self.sequence);
            self.offer(UNSOLICITED, UNS | self.sequence, app::UNSOLICITED_RESPONSE)
        })
    }

    fn offer(&mut self, kind: usize, tag: u8, function: u8) -> Vec<u8> {
        let first = self.confirmed[kind];
        let end = self.raised[kind].min(first + EVENTS_IN_FRAGMENT as u32);
        self.offered[kind] = end;
        let control = FIR | FIN | tag | if end > first { CON } else { 0 };
        let more = if kind == POLLED && end < self.raised[kind] { IIN1_CLASS_2 } else { 0 };
        counters([control, function, more, 0], kind as u8, first..end)
    }
}
