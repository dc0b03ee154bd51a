//! Trips among other traffic, through a pair. Trips, samples and floods each have a sender of their
//! own, as in a substation, so that none waits for another before it reaches the path.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use baywall_tests::frames::{self, Frame, MACSEC, SV, Stream};
use baywall_tests::{Interface, Lab, Process, cpus_for_two_queues};
use serde_json::Value;

use super::Row;
use crate::Round;
use crate::dnp3::{self, MASTER, Master, OUTSTATION};
use crate::path::{Double, Load, Path};
use crate::rig::{self, Sender, Sent, number};
use crate::table::{Table, Target, Unit};
use crate::traffic::{self, Capture, SAMPLES, SECOND};

const TRIPS: u32 = 100_000;
const TRIP_RATE: u32 = 5000;
/// From the frame that shows the trips' sender to be ready, to the first trip. The others start
/// meanwhile, so that no program's start-up is part of the load.
const LEAD_IN: u64 = SECOND / 2;
const MERGING_UNITS: u8 = 20;
const SAMPLE_RATE: f64 = MERGING_UNITS as f64 * SAMPLES as f64;
/// The microseconds within which 99.9% of the trips should cross.
const TAIL_BOUND: u32 = 600;
const UNKNOWN_RATE: f64 = 100_000.0;
const FLOOD_RATES: [f64; 6] = [25e3, 50e3, 100e3, 200e3, 400e3, 800e3];
/// Not the polling master, whose rate limit it would share.
const FLOODING_MASTER: &str = "198.18.0.3";
/// Where an untagged sealed frame has its packet number.
const PACKET_NUMBER: usize = 16;

const LOST: &str = "Trips lost";
const TAIL: &str = "Trips, p99.9";

static STREAMS: LazyLock<Vec<Stream>> =
    LazyLock::new(|| (1..=MERGING_UNITS).map(Stream::sv).chain([Stream::goose(1)]).collect());

/// What became of the trips, and the load that they really had beside them.
struct Crossing {
    trips: Value,
    samples: Sent,
    samples_lost: u64,
    flood: Sent,
}

pub const MIXED: Row = Row {
    name: "trips",
    title: "Trips beside 20 SV streams, DNP3 polls and a flood of unknown frames",
    run: mixed,
    targets: || {
        vec![
            Target::at_most(LOST, Double::Gmac, 0.0),
            Target::at_most(TAIL, Double::Gmac, TAIL_BOUND.into()),
        ]
    },
};

pub const FLOODS: Row = Row {
    name: "floods",
    title: "The same trips beside floods that reach userspace",
    run: floods,
    targets: Vec::new,
};

fn mixed(round: Round, table: &mut Table) {
    let trips = round.size(TRIPS, TRIP_RATE);
    table.add(
        &format!("Time at which a core is stalled for over {TAIL_BOUND} µs more"),
        Unit::Percent,
        "no traffic",
        stalls(round),
    );
    for way in round.order([Double::Bridges, Double::Gmac]) {
        let path = build(way, false);
        let Crossing { trips, samples, samples_lost, flood } = while_polling(&path, || {
            cross(&path, trips, &path.tx, &[traffic::stranger().frame(0)], UNKNOWN_RATE)
        });
        let figures = [
            ("Trips sent", Unit::Count, "goose/frames"),
            (LOST, Unit::Count, "goose/lost"),
            ("Trips over 4 ms", Unit::Count, "goose/over_budget"),
            ("Trips, median", Unit::Microseconds, "goose/latency_us/p50"),
            (TAIL, Unit::Microseconds, "goose/latency_us/p999"),
        ];
        for (name, unit, key) in figures {
            table.add(name, unit, way, number(&trips, &format!("/classes/{key}")));
        }
        table.add("Samples sent", Unit::PerSecond, way, samples.per_second);
        table.add("Samples lost", Unit::Count, way, samples_lost as f64);
        table.add("Unknown frames sent", Unit::PerSecond, way, flood.per_second);
        for warning in trips["warnings"].as_array().into_iter().flatten() {
            table.note(format!("{way}, round {}: {warning}", round.number + 1));
        }
    }
}

fn floods(round: Round, table: &mut Table) {
    for (name, is_forged) in round.order([("forged sealed frames", true), ("allowed DNP3", false)])
    {
        let path = build(Double::Gmac, true);
        let [from_first, to_second] = path.switch_ports.as_ref().expect("the link has a switch");
        let (from, frames) = match is_forged {
            true => (to_second, vec![forgery(&path, from_first)]),
            false => (&path.tx, requests()),
        };
        let rates = &FLOOD_RATES[..round.size(FLOOD_RATES.len(), 2)];
        let mut borne = 0.0;
        let end = while_polling(&path, || {
            for rate in rates {
                let Crossing { trips, samples, flood, .. } =
                    cross(&path, TRIP_RATE, from, &frames, *rate);
                if number(&trips, "/classes/goose/lost") > 0.0 {
                    return "trips were lost";
                } else if number(&trips, "/seconds") > 1.2 + LEAD_IN as f64 / 1e9
                    || samples.per_second < SAMPLE_RATE / 1.2
                {
                    return "the trips and samples fell behind their rate";
                }
                borne = flood.per_second.max(borne);
            }
            "it had reached its last step"
        });
        table.note(format!("Round {}: the flood of {name} grew until {end}.", round.number + 1));
        table.add("Highest flood with no trip lost", Unit::PerSecond, name, borne);
        // A flood that was stopped early and cheaply would prove nothing.
        let (appliance, proof) = match is_forged {
            true => (&path.appliances[1], "/denied/link.bad_tag"),
            false => (&path.appliances[0], "/dnp3/fragments/1"),
        };
        table.add("Frames of it judged in full", Unit::Count, name, appliance.count(proof) as f64);
    }
}

/// In percent, for both cores together, since a trip may need either. Above 0.1, the machine
/// itself would miss the target.
fn stalls(round: Round) -> f64 {
    let lab = Lab::new().expect("the benchmark needs root");
    let (namespace, line) = (lab.namespace(), format!("stalls {TAIL_BOUND}"));
    let cpus = cpus_for_two_queues().expect("two cores");
    let watches = cpus.map(|cpu| rig::start_on(Some(cpu), &namespace, &line));
    thread::sleep(round.milliseconds(10_000));
    let share = |mut watch: Process| watch.wait().exited(0).stdout.trim().parse::<f64>();
    100.0 * watches.map(share).into_iter().map(|share| share.expect("a share")).sum::<f64>()
}

fn build(way: Double, has_switch: bool) -> Path {
    let rules =
        dnp3::rule(MASTER, OUTSTATION, "tcp") + &dnp3::rule(FLOODING_MASTER, OUTSTATION, "udp");
    let settings = "traffic.source_rate = 100000000";
    let path = way.build(&Load { settings, rules: &rules, has_switch, ..Load::of(&STREAMS) });
    let units = &STREAMS[..MERGING_UNITS.into()];
    let samples = (0..SAMPLES).flat_map(|count| units.iter().map(move |unit| unit.frame(count)));
    path.lab.folder.write_capture("samples.pcap", &Vec::from_iter(samples), 1);
    path
}

fn cross(path: &Path, trips: u32, from: &Interface, flood: &[Frame], rate: f64) -> Crossing {
    let folder = &path.lab.folder;
    let (trip, mut capture) = (Stream::goose(1), Capture::create(&folder.path("trips.pcap")));
    capture.write(0, &ready());
    for number in 0..trips {
        capture.write(
            LEAD_IN + u64::from(number) * SECOND / u64::from(TRIP_RATE),
            &trip.frame(number),
        );
    }
    capture.finish();
    let flood = folder.write_capture("flood.pcap", flood, 1);

    let counter = rig::Counter::new(path, SV);
    let tap = path.rx.tap().keeping(|frame| frame == ready());
    let timer = rig::Timer::in_a_crowd(path, &folder.path("trips.pcap"));
    tap.receive();
    drop(tap);
    let samples = Sender::steady(&path.tx, &folder.path("samples.pcap"), SAMPLE_RATE);
    let flood = Sender::start(from, &flood, rate, None);
    let trips = timer.report();
    let (flood, samples) = (flood.stop(), samples.stop());
    let samples_lost = samples.frames - rig::settled(|| counter.read());
    Crossing { trips, samples, samples_lost, flood }
}

/// An empty ARP packet, which every path lets through.
fn ready() -> Frame {
    frames::ethernet(frames::BROADCAST, frames::device(1), 0x0806, &[0; 46])
}

/// Polls an outstation a hundred times a second meanwhile.
fn while_polling<T>(path: &Path, work: impl FnOnce() -> T) -> T {
    /// Ends the polling even if the work panics.
    struct Over<'a>(&'a AtomicBool);
    impl Drop for Over<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (mut master, outstation) = Master::connect(path, &dnp3::listen(path), OUTSTATION);
    dnp3::answer(outstation, usize::MAX);
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !over.load(Ordering::Relaxed) {
                master.poll();
                thread::sleep(Duration::from_millis(10));
            }
        });
        let _over = Over(&over);
        work()
    })
}

/// A sealed trip with a packet number that is not yet used, so that only the cipher can refuse it.
fn forgery(path: &Path, link: &Interface) -> Frame {
    let tap = link.tap().keeping(|frame| frames::ethertype(frame) == Some(MACSEC));
    path.tx.tap().send(&Stream::goose(1).frame(0));
    let mut frame = tap.receive();
    frame[PACKET_NUMBER] += 1;
    frame
}

fn requests() -> Vec<Frame> {
    let (from, to) = (format!("{FLOODING_MASTER}:20000"), format!("{OUTSTATION}:{}", dnp3::PORT));
    (0..dnp3::CYCLE).map(|number| frames::udp(&from, &to, &dnp3::exchange(number)[0])).collect()
}
