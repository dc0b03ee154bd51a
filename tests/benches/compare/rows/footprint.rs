//! Memory, with many streams and with many connections.

use std::collections::BTreeMap;
use std::process::{self, Command};
use std::{fs, thread};

use baywall_tests::Run;

use super::Row;
use crate::dnp3::{self, MASTER, Master, OUTSTATION};
use crate::path::{Double, Load, Path, Single, memory};
use crate::rig::Sender;
use crate::table::{Table, Target, Unit};
use crate::{Round, traffic};

const RESIDENT: &str = "Peak resident memory, 1,000 sealed streams";
const CONNECTION: &str = "Resident memory for each idle DNP3 connection";
/// Every address in it is an outstation's.
const OUTSTATIONS: &str = "198.18.4.0/22";

pub const ROW: Row = Row {
    name: "memory",
    title: "Each appliance's memory",
    run: |round, table| {
        streams(round, table);
        connections(round, table);
    },
    targets: || {
        vec![
            Target::at_most(RESIDENT, Double::Gcm, 64.0),
            Target::at_most(CONNECTION, Single::Baywall, 64.0),
        ]
    },
};

/// After a flood, which touches every buffer.
fn streams(round: Round, table: &mut Table) {
    let streams = traffic::goose_streams(1000);
    let path = Double::Gcm.build(&Load::of(&streams));
    let frames: Vec<_> = streams.iter().map(|stream| stream.frame(0)).collect();
    let capture = path.lab.folder.write_capture("load.pcap", &frames, 1);
    for end in [&path.tx, &path.rx] {
        let _sender = Sender::start(end, &capture, 0.0, None);
        thread::sleep(round.milliseconds(500));
    }
    table.add(RESIDENT, Unit::Megabytes, Double::Gcm, kilobytes(&path, "VmHWM") / 1024.0);
    table.add("BPF maps, in the kernel", Unit::Megabytes, Double::Gcm, path.most(maps) / 1048576.0);
}

/// One master, and many outstations that have each been polled once.
fn connections(round: Round, table: &mut Table) {
    let own = process::id().to_string();
    Command::new("prlimit").args(["--nofile=4096", "--pid", &own]).succeed();
    let count: usize = round.size(1000, 100);
    let addresses: Vec<_> =
        (0..count).map(|n| format!("198.18.{}.{}", 4 + n / 250, 1 + n % 250)).collect();
    let rules: String =
        addresses.iter().map(|address| dnp3::rule(MASTER, address, "tcp")).collect();
    let path = Single::Baywall.build(&Load { rules: &rules, ..Load::default() });
    let listener = dnp3::listen(&path);
    path.rx.namespace.run(&format!("ip route add local {OUTSTATIONS} dev lo"));
    path.tx.namespace.run(&format!("ip route add {OUTSTATIONS} via {OUTSTATION}"));

    let before = kilobytes(&path, "VmRSS");
    let open = |address: &String| {
        let (mut master, outstation) = Master::connect(&path, &listener, address);
        let outstation = dnp3::answer(outstation, 1);
        master.poll();
        (master, outstation.join().expect("the outstation answers"))
    };
    let _connections: Vec<_> = addresses.iter().map(open).collect();
    let each = (kilobytes(&path, "VmRSS") - before) / count as f64;
    table.add(CONNECTION, Unit::Kilobytes, Single::Baywall, each);
}

fn kilobytes(path: &Path, field: &str) -> f64 {
    path.most(|process| memory(process, field).expect("the appliance runs"))
}

/// The bytes in the maps that a process holds open. Resident memory leaves them out.
fn maps(process: u32) -> f64 {
    let descriptors = fs::read_dir(format!("/proc/{process}/fdinfo")).expect("the appliance runs");
    let read = |descriptor: fs::DirEntry| {
        let text = fs::read_to_string(descriptor.path()).ok()?;
        let field =
            |name| text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
        field("map_id:").zip(field("memlock:"))
    };
    descriptors.flatten().filter_map(read).collect::<BTreeMap<u64, u64>>().values().sum::<u64>()
        as f64
}
