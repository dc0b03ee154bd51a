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
    targets: Vec::new,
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
    let mut measure = |name: String, path: Path| {
        for (size, capture) in captures(&path) {
            let load = |rate| vec![Sender::start(&path.tx, &capture, rate, None)];
            let rate = rig::peak(&path, round.milliseconds(300), load);
            let figure = table.add(&delivered(size), Unit::PerSecond, &name, rate);
            figure.is_plotted = size != 256;
        }
    };
    for way in round.order(&[Single::Cable, Single::BareSleeping]) {
        measure(way.to_string(), way.build(&Load::of(&streams)));
    }
    for way in round.order(&[&[Double::BareSleeping], &OURS[..], &TUNNELS].concat()) {
        measure(way.to_string(), way.build(&Load::of(&streams)));
    }
}

fn lossless(round: Round, table: &mut Table) {
    for way in round.order(&[&[Double::BareSleeping], &OURS[..]].concat()) {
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

/// Two senders, each on a core of its own, and so on a queue of its own if there are two.
fn queues(round: Round, table: &mut Table) {
    let cpus = cpus_for_two_queues().expect("two cores");
    let streams = [1, 2].map(Stream::sv);
    for (name, has_two_queues) in round.order(&[("one queue", false), ("two queues", true)]) {
        let path = Double::Gcm.build(&Load { has_two_queues, ..Load::of(&streams) });
        let captures = streams.each_ref().map(|stream| {
            path.lab.folder.write_capture(&stream.reference, &traffic::second_of(stream, 128), 1)
        });
        let load = |rate: f64| {
            let start =
                |at: usize| Sender::start(&path.tx, &captures[at], rate / 2.0, Some(cpus[at]));
            vec![start(0), start(1)]
        };
        let rate = rig::peak(&path, round.milliseconds(300), load);
        table.add(&delivered(128), Unit::PerSecond, format!("{}, {name}", Double::Gcm), rate);
    }
}

/// The rate that was really sent, if every frame arrived.
fn try_rate(path: &Path, capture: &str, rate: f64, duration: Duration) -> Option<f64> {
    let before = settled(path);
    let sender = Sender::start(&path.tx, capture, rate, None);
    thread::sleep(duration);
    let sent = sender.stop();
    (settled(path) - before == sent.frames).then_some(sent.per_second)
}

/// The count of frames delivered, once no more come.
fn settled(path: &Path) -> u64 {
    loop {
        let count = rig::received(&path.rx);
        thread::sleep(Duration::from_millis(20));
        if rig::received(&path.rx) == count {
            return count;
        }
    }
}

fn captures(path: &Path) -> impl Iterator<Item = (usize, String)> {
    let write = |frames| path.lab.folder.write_capture("load.pcap", frames, traffic::SAMPLES);
    SIZES.into_iter().zip(FRAMES.iter().map(move |frames| write(frames)))
}

fn delivered(size: usize) -> String {
    format!("SV delivered, {size} bytes")
}
