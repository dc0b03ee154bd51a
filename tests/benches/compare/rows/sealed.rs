//! How many frames a second cross a pair.

use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

use baywall_tests::cpus_for_two_queues;
use baywall_tests::frames::{Frame, Stream};

use super::Row;
use crate::path::{Double, Load, Path, Single, TUNNELS};
use crate::rig::{self, Sender};
use crate::table::{Table, Target, Unit};
use crate::{Round, traffic};

const SIZES: [usize; 3] = [128, 256, 1500];
const OURS: [Double; 2] = [Double::Gcm, Double::Gmac];

const QUEUE_COUNTS: [&str; 2] = ["one queue on one core", "two queues on two cores"];
/// The turns that each path gets in a round, and the milliseconds of each rate in a turn.
const TURNS: usize = 3;
const TURN: u64 = 120;

static FRAMES: LazyLock<[Vec<Frame>; 3]> =
    LazyLock::new(|| SIZES.map(|size| traffic::second_of(&Stream::sv(1), size)));

pub const PEAK: Row =
    Row { name: "sealed", title: "A sealed pair's highest rate", run: peak, targets };

pub const LOSSLESS: Row = Row {
    name: "lossless",
    title: "A sealed pair's highest rate with no loss",
    run: lossless,
    targets: Vec::new,
};

pub const QUEUES: Row = Row {
    name: "queues",
    title: "A sealed pair with one queue and with two",
    run: queues,
    targets: || {
        vec![Target::at_least(&delivered(128), QUEUE_COUNTS[1], 1.0).times(&[QUEUE_COUNTS[0]])]
    },
};

fn targets() -> Vec<Target> {
    let mut targets = Vec::new();
    for (size, way) in SIZES.into_iter().flat_map(|size| OURS.map(|way| (size, way))) {
        let at_least = |bound| Target::at_least(&delivered(size), way, bound);
        targets.push(at_least(0.85).times(&[Double::BareSleeping]));
        targets.extend((size < 1500).then(|| at_least(3.5).times(&TUNNELS)));
    }
    targets.push(Target::at_least(&delivered(128), Double::Gcm, 2.0).times(&[Double::OpenVpn]));
    targets
}

fn peak(round: Round, table: &mut Table) {
    let streams = [Stream::sv(1)];
    let load = Load::of(&streams);
    let singles = [Single::Cable, Single::BareSleeping, Single::Supervising]
        .map(|way| (way.to_string(), way.build(&load)));
    let doubles = [OURS[0], Double::BareSleeping, OURS[1], TUNNELS[0], TUNNELS[1]]
        .map(|way| (way.to_string(), way.build(&load)));
    let paths = round.order(singles.into_iter().chain(doubles));
    for (size, frames) in SIZES.into_iter().zip(&*FRAMES) {
        let capture = paths[0].1.lab.folder.write_capture("load.pcap", frames, traffic::SAMPLES);
        let rates = round.interleave(&paths, TURNS, |(_, path)| {
            let load = |rate| vec![Sender::start(&path.tx, &capture, rate, None)];
            rig::peak(path, round.milliseconds(TURN), load)
        });
        for ((name, _), rate) in paths.iter().zip(rates) {
            table.add(&delivered(size), Unit::PerSecond, name, rate).is_plotted = size != 256;
        }
    }
}

fn lossless(round: Round, table: &mut Table) {
    for way in round.order([&[Double::BareSleeping], &OURS[..]].concat()) {
        let path = way.build(&Load::of(&[Stream::sv(1)]));
        for (size, capture) in captures(&path) {
            let flood = Sender::start(&path.tx, &capture, 0.0, None);
            let (mut low, mut best) = (0.0, 0.0);
            let mut high = 1.5 * rig::arrival_rate(&path.rx, round.milliseconds(100)).max(1e4);
            drop(flood);
            for _ in 0..round.size(4, 2) {
                let offered = f64::midpoint(low, high);
                match try_rate(&path, &capture, offered, round.milliseconds(500)) {
                    Some(sent) => (low, best) = (offered, sent.max(best)),
                    None => high = offered,
                }
            }
            table.add(&format!("With no loss, {size} bytes"), Unit::PerSecond, way, best);
        }
    }
}

/// Each queue has a core, which its sender and its two workers share. The whole machine has only
/// two, so this is the one way to give a second queue a core that the first did not have.
fn queues(round: Round, table: &mut Table) {
    let cpus = cpus_for_two_queues().expect("two cores");
    let (streams, settings) = ([1, 2].map(Stream::sv), format!("ports.cpus = {cpus:?}"));
    let paths = round.order([1, 2].map(|queues| {
        let load = Load { has_two_queues: queues == 2, settings: &settings, ..Load::of(&streams) };
        (queues, Double::Gcm.build(&load))
    }));
    let captures = streams.each_ref().map(|stream| {
        paths[0].1.lab.folder.write_capture(&stream.reference, &traffic::second_of(stream, 128), 1)
    });
    let rates = round.interleave(&paths, TURNS, |(queues, path)| {
        let start =
            |at: usize, rate: f64| Sender::start(&path.tx, &captures[at], rate, Some(cpus[at]));
        let load = |rate: f64| (0..*queues).map(|at| start(at, rate / *queues as f64)).collect();
        rig::peak(path, round.milliseconds(TURN), load)
    });
    for ((queues, _), rate) in paths.iter().zip(rates) {
        table.add(&delivered(128), Unit::PerSecond, QUEUE_COUNTS[queues - 1], rate);
    }
}

/// The rate that was really sent, if every frame arrived.
fn try_rate(path: &Path, capture: &str, rate: f64, duration: Duration) -> Option<f64> {
    let before = rig::settled(|| rig::received(&path.rx));
    let sender = Sender::start(&path.tx, capture, rate, None);
    thread::sleep(duration);
    let sent = sender.stop();
    (rig::settled(|| rig::received(&path.rx)) - before == sent.frames).then_some(sent.per_second)
}

fn captures(path: &Path) -> impl Iterator<Item = (usize, String)> {
    let write = |frames| path.lab.folder.write_capture("load.pcap", frames, traffic::SAMPLES);
    SIZES.into_iter().zip(FRAMES.iter().map(move |frames| write(frames)))
}

fn delivered(size: usize) -> String {
    format!("SV delivered, {size} bytes")
}
