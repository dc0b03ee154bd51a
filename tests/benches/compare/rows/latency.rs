//! How long a GOOSE frame of 200 bytes takes to cross a pair.

use std::thread;
use std::time::Instant;

use baywall_tests::frames::Stream;

use super::Row;
use crate::path::{Double, Load, Path, TUNNELS, run_time};
use crate::table::{Table, Target, Unit};
use crate::traffic::{self, SAMPLES};
use crate::{Round, rig};

const STEADY: &str = "Median latency at 4,800 frames/s";
const TAIL: &str = "p99.9 at 4,800 frames/s";
const SPARSE: &str = "Median latency at 10 frames/s";
const IDLE: &str = "Share of a core when idle";

pub const BUSY: Row = Row {
    name: "busy",
    title: "A sealed pair's latency, busy polling",
    run: |round, table| {
        for way in round.order([&[Double::BareSpinning, Double::GcmBusy], &TUNNELS[..]].concat()) {
            steady(round, table, way);
        }
    },
    targets: || {
        let at_most = |bound| Target::at_most(STEADY, Double::GcmBusy, bound);
        vec![at_most(1.5).times(&[Double::BareSpinning]), at_most(1.0 / 8.0).times(&TUNNELS)]
    },
};

pub const ADAPTIVE: Row = Row {
    name: "adaptive",
    title: "A sealed pair's latency, adaptive polling",
    run: adaptive,
    targets: || {
        vec![
            Target::at_most(STEADY, Double::Gcm, 1.0).times(&TUNNELS),
            Target::at_most(SPARSE, Double::Gcm, 1.0).times(&TUNNELS),
            Target::at_most(TAIL, Double::Gcm, 600.0),
            Target::at_most(IDLE, Double::Gcm, 2.0),
        ]
    },
};

fn adaptive(round: Round, table: &mut Table) {
    let ways = [Double::Bridges, Double::BareSleeping, Double::Gcm];
    for way in round.order([&ways[..], &TUNNELS].concat()) {
        let path = steady(round, table, way);
        let [median, _] = time(table, way, &path, 10, round.size(20, 5));
        table.add(SPARSE, Unit::Microseconds, way, median);
        if way == Double::Gcm {
            let share = path.most(|process| {
                let (before, start) = (run_time(process), Instant::now());
                thread::sleep(round.milliseconds(1000));
                (run_time(process) - before) / start.elapsed().as_nanos() as f64
            });
            table.add(IDLE, Unit::Percent, way, 100.0 * share);
        }
    }
}

fn steady(round: Round, table: &mut Table, way: Double) -> Path {
    let path = way.build(&Load::of(&[Stream::goose(1)]));
    let [median, tail] =
        time(table, way, &path, SAMPLES, round.size(SAMPLES, SAMPLES / 4) as usize);
    table.add(STEADY, Unit::Microseconds, way, median).plot();
    table.add(TAIL, Unit::Microseconds, way, tail);
    path
}

/// The median and p99.9.
fn time(table: &mut Table, way: Double, path: &Path, rate: u32, count: usize) -> [f64; 2] {
    let frames = traffic::second_of(&Stream::goose(1), 200);
    let capture = path.lab.folder.write_capture("load.pcap", &frames[..count], rate);
    let report = rig::Timer::start(path, &capture).report();
    let goose = |key: &str| rig::number(&report, &format!("/classes/goose/{key}"));
    assert!(goose("timed") > 0.0, "no frame crossed {way}");
    if goose("lost") > 0.0 {
        table
            .note(format!("{way} lost {} of {count} frames, which were not timed.", goose("lost")));
    }
    [goose("latency_us/p50"), goose("latency_us/p999")]
}
