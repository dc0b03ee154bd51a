//! The path that stays in the kernel, measured in two ways.
//!
//! In a flood over veth, generator and path take turns on one core, and the generator has the
//! larger share. So the path is also run on a thread of its own, whose time is counted alone.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use baywall_tests::frames::{Frame, Stream};
use baywall_tests::{Interface, Run, cpus_for_two_queues};

use super::Row;
use crate::path::{Load, Path, Single, run_time};
use crate::rig::{self, Sender};
use crate::table::{Table, Target, Unit};
use crate::{Round, traffic};

const FORWARDED: [&str; 2] = ["GOOSE forwarded in a flood", "GOOSE forwarded for a core's time"];
const DROPPED: [&str; 2] =
    ["Unknown GOOSE dropped in a flood", "Unknown GOOSE dropped for a core's time"];
const FEW: &str = "baywall, 10 streams";
const FILTERS: [Single; 2] = [Single::Nftables, Single::NftablesIngress];

/// Nearly fills a veth's ring of 256, so that waking the path's thread costs little for each frame.
const BURST: usize = 224;
/// Leaves the shared core time for any of the paths.
const BURST_RATE: f64 = 250_000.0;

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
        FORWARDED.into_iter().flat_map(targets).collect()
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

fn forward(round: Round, table: &mut Table) {
    use Single::*;
    let many = [Cable, Redirect, Bridge, Nftables, Baywall].map(|way| (way, 1000));
    for (way, count) in round.order(&[&many[..], &[(Baywall, 10)]].concat()) {
        let streams = traffic::goose_streams(count);
        let path = build(way, &streams);
        let frames: Vec<_> = streams.iter().cycle().take(1000).map(|it| it.frame(0)).collect();
        let name = if count == 10 { FEW.to_owned() } else { way.to_string() };
        for (figure, rate) in FORWARDED.into_iter().zip(rates(round, &path, &frames, &path.rx)) {
            table.add(figure, Unit::PerSecond, &name, rate).plot();
        }
    }
}

fn storm(round: Round, table: &mut Table) {
    let streams = traffic::goose_streams(1000);
    let stranger = |stream: &Stream| Stream { appid: stream.appid, ..traffic::stranger() }.frame(0);
    let frames: Vec<_> = streams.iter().map(stranger).collect();
    for way in round.order(&[Single::Cable, FILTERS[0], FILTERS[1], Single::Baywall]) {
        let path = build(way, &streams);
        let before = rig::received(&path.rx);
        for (figure, rate) in
            DROPPED.into_iter().zip(rates(round, &path, &frames, &path.first_port))
        {
            table.add(figure, Unit::PerSecond, way, rate).is_plotted = figure == DROPPED[1];
        }
        assert!(way == Single::Cable || rig::received(&path.rx) == before, "{way} let it through");
    }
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

/// The frames that reach `counter`: in a second of flood, and in a second of the path's own time.
fn rates(round: Round, path: &Path, frames: &[Frame], counter: &Interface) -> [f64; 2] {
    let [cpu, _] = cpus_for_two_queues().expect("two cores");
    let capture = path.lab.folder.write_capture("load.pcap", frames, 1);
    let flood = Sender::start(&path.tx, &capture, 0.0, Some(cpu));
    let flooded = rig::arrival_rate(counter, round.milliseconds(700));
    flood.stop();

    // Behind a redirect, frames reach the path as they reach a NIC's driver: with no socket buffer.
    let feeder = &path.tx.namespace;
    let source = path.lab.host(&feeder.interface("feed0"));
    let _redirect = rig::start(feeder, &format!("redirect feed0 {}", path.tx.name));
    let worker = give_a_thread(&path.first_port, cpu);
    let _sender = Sender::bursts(&source, &capture, BURST_RATE, BURST, cpu);
    thread::sleep(Duration::from_millis(100));
    let before = (rig::received(counter), run_time(worker));
    thread::sleep(round.milliseconds(700));
    let (frames, time) = (rig::received(counter) - before.0, run_time(worker) - before.1);
    assert!(frames > 0 && flooded > 0.0, "no frames came");
    [flooded, frames as f64 / time * 1e9]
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
