//! Seeded conversations between several outstations and their aggregator, over slow wires.

use std::collections::VecDeque;

use fastrand::Rng;

use super::devices::{Kind, Master, Outstation, RESPONSE_TIMEOUT, is_binary};
use super::*;
use crate::stage::NEVER;

const MAX_LATENCY: Nanos = 20 * MILLISECOND;
/// Events are raised until then.
const BUSY: Nanos = 100 * SECOND;

struct Link {
    outstation: Outstation,
    master: Master,
    /// From the master and from the outstation to the limiter, then from the limiter to each.
    wires: [VecDeque<(Nanos, Vec<u8>)>; 4],
    raise_at: Nanos,
    ask_at: Nanos,
}

impl Link {
    fn new(random: &mut Rng) -> Link {
        let mut outstation = Outstation::default();
        outstation.is_unsolicited = random.u8(..3) > 0;
        outstation.timeout = random.u64(300..4000) * MILLISECOND;
        outstation.retries = [0, 2, u32::MAX][random.usize(..3)];
        outstation.events_in_fragment = random.u32(5..40);
        let (master, wires) = Default::default();
        Link { outstation, master, wires, raise_at: 0, ask_at: 0 }
    }

    fn next(&self) -> Nanos {
        let wires = self.wires.iter().flat_map(|wire| wire.front()).map(|(at, _)| *at);
        let master = self.master.task.map_or(self.ask_at, |task| task.since + RESPONSE_TIMEOUT);
        wires.fold(self.raise_at.min(master).min(self.outstation.deadline()), Nanos::min)
    }

    fn step(&mut self, source: usize, rig: &mut Rig, random: &mut Rng) {
        let (now, stage) = (rig.now, &mut rig.stages[source]);
        let mut turn = Turn::new(now, &mut rig.record);
        let due = self.wires.iter().position(|wire| wire.front().is_some_and(|it| it.0 <= now));
        match due.map(|wire| (wire, self.wires[wire].pop_front().unwrap().1)) {
            Some((wire @ (0 | 1), bytes)) => {
                let from = End::BOTH[wire];
                stage.receive(from, fixture::fragment(source, from, bytes), &mut turn);
            }
            Some((2, bytes)) => {
                let task = self.master.hear(&bytes, now).filter(|task| task.kind == Kind::Control);
                assert!(
                    task.is_none_or(|task| now - task.since <= 4 * MAX_LATENCY),
                    "a slow control"
                );
            }
            Some((_, bytes)) => self.outstation.hear(&bytes, now),
            None if stage.deadline() <= now => stage.poll(&mut turn),
            None if self.outstation.deadline() <= now => self.outstation.time_out(now),
            None if self.raise_at <= now => {
                self.outstation.raise([1, 1, 1, 2, 3, random.u32(1..60)][random.usize(..6)], now);
                self.raise_at = if now < BUSY { now + random.u64(..8 * SECOND) } else { NEVER };
            }
            None => {
                assert!(self.master.task.is_none(), "{:?} timed out", self.master.task);
                let kinds = [Kind::Events, Kind::Events, Kind::Integrity, Kind::Control];
                self.master.start(kinds[random.usize(..4)], now);
                self.ask_at = now + random.u64(..8 * SECOND);
            }
        }
        let asked = self.master.out.drain(..).map(|bytes| (0, bytes));
        let answered = self.outstation.out.drain(..).map(|bytes| (1, bytes));
        let passed = turn.sent.into_iter().map(|(to, it)| (2 + to as usize, it.bytes().to_vec()));
        for (wire, bytes) in asked.chain(answered).chain(passed) {
            let after = self.wires[wire].back().map_or(0, |last| last.0);
            self.wires[wire].push_back((after.max(now + random.u64(..MAX_LATENCY)), bytes));
        }
        let arrived = self.master.arrivals.len();
        assert!(self.outstation.forgotten as usize <= arrived, "confirmed before it arrived");
    }
}

fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (sources, buffer, per_poll) =
        (random.usize(1..5), random.usize(3..40), random.usize(3..80));
    let mut rig = Rig::with(sources, &format!("buffer = {buffer}\nper_poll = {per_poll}"), false);
    let mut links: Vec<Link> = (0..sources).map(|_| Link::new(&mut random)).collect();
    rig.now = 0;
    let is_done = |link: &Link| link.outstation.forgotten == link.outstation.raised;
    while !links.iter().all(|link| link.raise_at == NEVER && is_done(link)) {
        let next = |source: usize| links[source].next().min(rig.stages[source].deadline());
        let (at, source) = (0..sources).map(|source| (next(source), source)).min().unwrap();
        rig.now = rig.now.max(at);
        assert!(rig.now < 10_000 * SECOND, "stuck");
        links[source].step(source, &mut rig, &mut random);
    }
    assert!(rig.record.tally.denied.is_empty());
    for (status, link) in rig.limiter.status(rig.now).iter().zip(&links) {
        assert_eq!((status.events, status.held), (link.outstation.raised.into(), 0));
    }
    // However the control centre's polls fall, even when they come late.
    for (kinds, most) in [([true; 2], buffer), ([false; 2], buffer), ([true, false], per_poll)] {
        let events = links.iter().flat_map(|link| (0..).zip(&link.master.arrivals));
        let mut times: Vec<Nanos> =
            events.filter(|(n, _)| kinds.contains(&is_binary(*n))).map(|(_, at)| *at).collect();
        times.sort();
        let spans = times.windows(most + 1).map(|times| times[most] - times[0]);
        assert!(spans.min().is_none_or(|span| span >= WINDOW - MAX_LATENCY), "an overflow");
    }
}

#[test]
fn every_event_arrives_once_and_in_order_and_no_window_overflows() {
    // The last two have a late confirm while an earlier one is still in doubt.
    for seed in (0..30).chain([239, 761]) {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed}");
    }
}
