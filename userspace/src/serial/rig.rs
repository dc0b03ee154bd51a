//! Two real ends and their wires, on a simulated clock.
//!
//! ```text
//! device ──► near ══► far ──► device
//!                 ◄══
//! ```

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};

use super::{End, Identity, Medium, Settings, Side};
use crate::keys::{Entropy, PeerKeys, SharedKey};
use crate::record::Record;

pub struct Rig {
    pub settings: Settings,
    pub now: Nanos,
    pub near: Station,
    pub far: Station,
    /// From the sending device to the near end.
    pub input: Wire,
    pub forward: Wire,
    pub backward: Wire,
    /// From the far end to the receiving device. Nothing takes bytes off it.
    pub output: Wire,
    /// While this is `Some`, what the near end sends lands here and not on the line.
    pub diverted: Option<Vec<u8>>,
}

pub struct Station {
    pub end: End,
    pub record: Record,
    due: Nanos,
}

/// One direction of a serial cable.
#[derive(Default)]
pub struct Wire {
    /// Each byte, and when it has fully arrived.
    pub bytes: VecDeque<(Nanos, u8)>,
    /// If not zero, the reader is behind an adapter that hands bytes over at this interval.
    pub latency_timer: Nanos,
    byte_time: Nanos,
    free_at: Nanos,
}

/// Repeatable, and so for simulated keys only.
struct Seeded(fastrand::Rng);

impl Rig {
    /// A pair that has agreed keys.
    pub fn new(settings: Settings, seed: u64) -> Rig {
        let mut rig = Rig::cold(settings, seed);
        rig.run_for(10 * settings.retry());
        rig
    }

    /// A pair that has just been switched on.
    pub fn cold(settings: Settings, seed: u64) -> Rig {
        let wire = || Wire { byte_time: settings.byte_time, ..Wire::default() };
        Rig {
            settings,
            now: SECOND,
            near: Station::new("near", "far", settings, 2 * seed),
            far: Station::new("far", "near", settings, 2 * seed + 1),
            input: wire(),
            forward: wire(),
            backward: wire(),
            output: wire(),
            diverted: None,
        }
    }

    pub fn run_for(&mut self, time: Nanos) {
        let end = self.now + time;
        while self.now < end {
            self.step();
            let arrivals = [&self.input, &self.forward, &self.backward].map(Wire::next_arrival);
            let next = arrivals.into_iter().fold(self.near.due.min(self.far.due), Nanos::min);
            self.now = next.clamp(self.now + 1, end);
        }
    }

    /// Runs until the wires are empty and any message on them has had time to end.
    pub fn settle(&mut self) {
        loop {
            self.run_for(self.settings.t3_5());
            let wires = [&self.input, &self.forward, &self.backward];
            let last = wires.iter().filter_map(|wire| wire.bytes.back()).map(|byte| byte.0).max();
            let end = last.unwrap_or(0).max(self.output.free_at);
            if end < self.now && last.is_none() {
                return;
            }
            self.run_for(end.saturating_sub(self.now));
        }
    }

    fn step(&mut self) {
        let Rig { now, near, far, .. } = self;
        near.end.hear(Side::Plain, &self.input.take(*now), *now, &mut near.record);
        near.end.hear(Side::Secured, &self.backward.take(*now), *now, &mut near.record);
        far.end.hear(Side::Secured, &self.forward.take(*now), *now, &mut far.record);
        for station in [&mut *near, &mut *far] {
            station.due = station.end.poll(*now, &mut station.record);
            station.record.events.clear();
        }
        let sealed = std::mem::take(near.end.output(Side::Secured));
        match &mut self.diverted {
            Some(diverted) => diverted.extend(sealed),
            None => _ = self.forward.send(&sealed, *now),
        }
        self.backward.send(&std::mem::take(far.end.output(Side::Secured)), *now);
        self.output.send(&std::mem::take(far.end.output(Side::Plain)), *now);
    }
}

impl Station {
    pub fn new(own: &str, peer: &str, settings: Settings, seed: u64) -> Station {
        let seeded = |seed| Seeded(fastrand::Rng::with_seed(seed));
        let keys = PeerKeys { current: SharedKey::generate(&mut seeded(u64::MAX)), previous: None };
        let (line, own, peer) = ("line".to_owned(), own.to_owned(), peer.to_owned());
        let identity = Identity { line, own, peer, has_twin: false };
        let mut end = End::new(&identity, settings, keys, Box::new(seeded(seed)));
        Side::BOTH.into_iter().for_each(|side| end.attach(side, Some(Medium::Uart)));
        Station { end, record: Record::default(), due: 0 }
    }
}

impl Wire {
    /// Sends bytes back to back from `start` on, and returns when the last has arrived.
    pub fn send(&mut self, bytes: &[u8], start: Nanos) -> Nanos {
        for &byte in bytes {
            self.free_at = self.free_at.max(start) + self.byte_time;
            self.bytes.push_back((self.free_at.next_multiple_of(self.latency_timer.max(1)), byte));
        }
        self.free_at
    }

    fn next_arrival(&self) -> Nanos {
        self.bytes.front().map_or(Nanos::MAX, |&(time, _)| time)
    }

    fn take(&mut self, now: Nanos) -> Vec<u8> {
        let count = self.bytes.iter().take_while(|&&(time, _)| time <= now).count();
        self.bytes.drain(..count).map(|(_, byte)| byte).collect()
    }
}

impl Entropy for Seeded {
    fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }
}
