//! The path that stays in the kernel, measured in two ways.
//!
//! In a flood over veth, generator and path take turns on one core, and the generator has the
//! larger share. So the path is also run on a thread of its own, whose time is counted alone.

use std::collections::BTreeSet;
use std::process::Command;
use std::{fs, thread};

use baywall_tests::frames::Stream;
use baywall_tests::{Interface, Process, Run, cpus_for_two_queues};

use super::Row;
use crate::path::{Load, Path, Single, run_time};
use crate::rig::{self, Sender};
use crate::table::{Table, Target, Unit};
use crate::{Round, traffic};

const FORWARDED: [&str; 2] = ["GOOSE forwarded in a flood", "GOOSE forwarded for a core's time"];
const DROPPED: [&str; 2] =
    ["Unknown GOOSE dropped in a flood", "Unknown GOOSE dropped for a core's time"];
const FEW: &str = "baywall, 10 streams";
/// Tells the cost of a long policy from that of touching all of it.
const FEW_IN_USE: &str = "baywall, 10 of 1,000 in use";
const FILTERS: [Single; 2] = [Single::Nftables, Single::NftablesIngress];

/// Nearly fills a veth's ring of 256, so that waking the path's thread costs little for each frame.
const BURST: usize = 224;
/// Leaves the shared core time for any of the paths.
const BURST_RATE: f64 = 250_000.0;

/// The turns that each path gets in a round, and the milliseconds of each.
const TURNS: usize = 5;
const TURN: u64 = 100;

pub const FORWARD: Row = Row {
    name: "kernel",
    title: "Forwarding 1,000 streams in the kernel",
    run: forward,
    targets: || {
        let targets = |figure| {
            let at_least = |bound| Target::at_least(figure, Single::Baywall, bound);
            [
                at_least(0.9).times(&[Single::Redirect]),
                at_least(1.0).times(&[Single::Nftables]),
                at_least(1.0 / 1.1).times(&[FEW]),
            ]
        };
        let long_policy = Target::at_least(FORWARDED[1], FEW_IN_USE, 1.0 / 1.1).times(&[FEW]);
        FORWARDED.into_iter().flat_map(targets).chain([long_policy]).collect()
    },
};

pub const STORM: Row = Row {
    name: "storm",
    title: "Dropping a storm",
    run: storm,
    targets: || {
        let target =
            |figure, filter| Target::at_least(figure, Single::Baywall, 2.0).times(&[filter]);
        DROPPED
            .into_iter()
            .flat_map(|figure| FILTERS.map(|filter| target(figure, filter)))
            .collect()
    },
};

/// A path, the frames that it is sent, and where they are counted.
struct Trial {
    name: String,
    capture: String,
    counter: Interface,
    path: Path,
}

fn forward(round: Round, table: &mut Table) {
    use Single::*;
    let many = [Cable, Bridge, Nftables, Redirect, Baywall];
    let many = many.map(|way| (way.to_string(), way, 1000, 1000));
    let few = [(FEW.into(), Baywall, 10, 10), (FEW_IN_USE.into(), Baywall, 1000, 10)];
    let trial = |(name, way, allowed, used): (String, Single, u16, usize)| {
        let streams = traffic::goose_streams(allowed);
        let path = build(way, &streams);
        let frames = scattered(&streams[..used]).map(|stream| stream.frame(0));
        let capture = path.lab.folder.write_capture("load.pcap", &Vec::from_iter(frames), 1);
        Trial { name, capture, counter: path.rx.clone(), path }
    };
    let ways = round.order(many.into_iter().chain(few));
    measure(round, table, FORWARDED, &Vec::from_iter(ways.into_iter().map(trial)));
}

fn storm(round: Round, table: &mut Table) {
    let streams = traffic::goose_streams(1000);
    let stranger = |stream: &Stream| Stream { appid: stream.appid, ..traffic::stranger() }.frame(0);
    let frames: Vec<_> = scattered(&streams).map(stranger).collect();
    let trial = |&way: &Single| {
        let path = build(way, &streams);
        let capture = path.lab.folder.write_capture("load.pcap", &frames, 1);
        Trial { name: way.to_string(), capture, counter: path.first_port.clone(), path }
    };
    let ways = round.order([Single::Cable, FILTERS[0], FILTERS[1], Single::Baywall]);
    let trials: Vec<_> = ways.iter().map(trial).collect();
    let delivered = || Vec::from_iter(trials.iter().map(|trial| rig::received(&trial.path.rx)));
    let before = delivered();
    measure(round, table, DROPPED, &trials);
    for ((way, before), after) in ways.into_iter().zip(before).zip(delivered()) {
        assert!(way == Single::Cable || after == before, "{way} let it through");
    }
}

/// A thousand of them, out of the policy's order, which the processor would read ahead in.
fn scattered(streams: &[Stream]) -> impl Iterator<Item = &Stream> {
    const STRIDE: usize = 383;
    (0..1000).map(|number| &streams[number * STRIDE % streams.len()])
}

/// Gives each path the cheapest sink for its kind of frame. XDP's would have to be made into socket
/// buffers to reach the host's stack, and a bridge's would have to be copied to reach XDP.
fn build(way: Single, streams: &[Stream]) -> Path {
    let mut path = way.build(&Load::of(streams));
    match way {
        Single::Redirect | Single::Baywall | Single::Cable => {
            path.helpers.push(rig::start(&path.rx.namespace, &format!("sink {}", path.rx.name)));
        }
        _ => path.rx.offload("gro off"),
    }
    path
}

/// The frames that are counted: in a second of flood, and in a second of the path's own time.
fn measure(round: Round, table: &mut Table, figures: [&str; 2], trials: &[Trial]) {
    let [cpu, _] = cpus_for_two_queues().expect("two cores");
    let flooded = round.interleave(trials, TURNS, |trial| {
        let _flood = Sender::start(&trial.path.tx, &trial.capture, 0.0, Some(cpu));
        rig::arrival_rate(&trial.counter, round.milliseconds(TURN))
    });

    let fed: Vec<_> = trials.iter().map(|trial| (trial, Feed::new(&trial.path, cpu))).collect();
    let alone = round.interleave(&fed, TURNS, |(trial, feed)| {
        let _sender = Sender::bursts(&feed.source, &trial.capture, BURST_RATE, BURST, cpu);
        thread::sleep(round.milliseconds(TURN / 2));
        let before = (rig::received(&trial.counter), run_time(feed.worker));
        thread::sleep(round.milliseconds(TURN));
        let frames = rig::received(&trial.counter) - before.0;
        frames as f64 / (run_time(feed.worker) - before.1) * 1e9
    });
    for (figure, rates) in figures.into_iter().zip([flooded, alone]) {
        for (trial, rate) in trials.iter().zip(rates) {
            assert!(rate > 0.0, "no frames came through {}", trial.name);
            table.add(figure, Unit::PerSecond, &trial.name, rate).is_plotted = figure != DROPPED[0];
        }
    }
}

/// Behind a redirect, frames reach a path as they reach a NIC's driver: with no socket buffer.
struct Feed {
    source: Interface,
    /// The thread on which the path runs.
    worker: u32,
    _redirect: Process,
}

impl Feed {
    fn new(path: &Path, cpu: usize) -> Feed {
        let feeder = &path.tx.namespace;
        let source = path.lab.host(&feeder.interface("feed0"));
        let _redirect = rig::start(feeder, &format!("redirect feed0 {}", path.tx.name));
        Feed { source, worker: give_a_thread(&path.first_port, cpu), _redirect }
    }
}

/// Moves a port's receive work to a kernel thread, which runs on `cpu` when the generator sleeps.
fn give_a_thread(port: &Interface, cpu: usize) -> u32 {
    let prefix = format!("napi/{}-", port.name);
    let threads = || -> BTreeSet<u32> {
        let is_napi = |id: &u32| {
            fs::read_to_string(format!("/proc/{id}/comm"))
                .is_ok_and(|name| name.starts_with(&prefix))
        };
        let entries = fs::read_dir("/proc").expect("/proc is mounted").flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_napi)
            .collect()
    };
    let before = threads();
    let switch_on = format!("echo 1 > /sys/class/net/{}/threaded", port.name);
    port.namespace.command("sh").args(["-c", &switch_on]).succeed();
    let [id] = Vec::from_iter(&threads() - &before)[..] else {
        panic!("no single new NAPI thread")
    };
    Command::new("taskset")
        .args(["--cpu-list", "--pid", &cpu.to_string(), &id.to_string()])
        .succeed();
    Command::new("chrt").args(["--batch", "--pid", "0", &id.to_string()]).succeed();
    id
}
