//! `replay` and tshark on one large capture.

use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use baywall_tests::frames::{self, ACK, Stream};
use baywall_tests::{Folder, baywall};
use serde_json::Value;

use super::Row;
use crate::Round;
use crate::dnp3::{self, CYCLE, MASTER};
use crate::path::{memory, reference_key};
use crate::table::{Table, Target, Unit};
use crate::traffic::{self, Capture, SAMPLES, SECOND, Timetable};

const READ: &str = "Frames of a capture read";
const MEMORY: &str = "Peak resident memory";
const OURS: &str = "baywall replay";

const LINKS: u8 = 32;
const UNKNOWN_RATE: u32 = 500;
/// Where an untagged TCP segment over IPv4 has these fields.
const SEQUENCE: usize = 38;
const CHECKSUM: usize = 50;
const PAYLOAD: usize = 54;

pub const ROW: Row = Row {
    name: "replay",
    title: "1 GB of mixed traffic, with a full policy",
    run,
    targets: || {
        vec![
            Target::at_least(READ, OURS, 30.0).times(&["tshark"]),
            Target::at_most(MEMORY, OURS, 100.0),
        ]
    },
};

fn run(round: Round, table: &mut Table) {
    let folder = Folder::new();
    let path = folder.path("mixed.pcap");
    let (frames, seconds) = write_capture(&path, round.size(1 << 30, 10 << 20));
    let mut measure = |name: &str, command: &mut Command| {
        let (elapsed, megabytes) = watch(command);
        table.add(READ, Unit::PerSecond, name, frames as f64 / elapsed.as_secs_f64()).plot();
        table.add(MEMORY, Unit::Megabytes, name, megabytes);
    };

    let (policy, json) = (folder.write("policy.toml", policy()), folder.path("report.json"));
    let output = std::fs::File::create(&json).expect("the folder is writable");
    measure(OURS, baywall(&["replay", &path, "--json", "--policy", &policy]).stdout(output));
    let report: Value = serde_json::from_slice(&std::fs::read(json).unwrap()).expect("a report");
    assert_eq!(report["frames"], frames);
    assert_eq!(report["dnp3"]["fragments"]["129"], seconds * u64::from(LINKS) * CYCLE as u64);
    let unknown = seconds * u64::from(UNKNOWN_RATE);
    assert_eq!(report["denied"], serde_json::json!({ "goose.unknown_stream": unknown }));

    // One line a frame is the least that makes tshark decode. It takes minutes, so it runs once.
    if round.number == 0 {
        measure("tshark", Command::new("tshark").args(["-n", "-r", &path]).stdout(Stdio::null()));
    }
}

/// Returns how long a command took, and its peak resident megabytes.
fn watch(command: &mut Command) -> (Duration, f64) {
    let (start, mut peak) = (Instant::now(), 0.0);
    let mut child = command.stderr(Stdio::null()).spawn().expect("the command starts");
    while child.try_wait().expect("the child is ours").is_none() {
        peak = memory(child.id(), "VmHWM").unwrap_or(peak);
        thread::sleep(Duration::from_millis(2));
    }
    assert!(child.wait().is_ok_and(|status| status.success()), "{command:?} failed");
    (start.elapsed(), peak / 1024.0)
}

fn streams() -> Vec<Stream> {
    (1..=200).map(Stream::goose).chain((1..=4).map(Stream::sv)).collect()
}

fn outstation(link: u8) -> String {
    format!("198.18.0.{}", 10 + link)
}

/// Each stream's reference and revision are checked, and each DNP3 point.
fn policy() -> String {
    let stream = |stream: &Stream| stream.rule(&(reference_key(stream) + "\nconf_rev = 1"));
    let links = (0..LINKS).map(|link| dnp3::rule(MASTER, &outstation(link), "tcp"));
    format!("version = 1\n{}", streams().iter().map(stream).chain(links).collect::<String>())
}

/// Repeats one second until the file has `size` bytes. Returns its frames and seconds.
fn write_capture(path: &str, size: usize) -> (u64, u64) {
    let mut timetable = traffic::paced(&traffic::stranger(), UNKNOWN_RATE, 0);
    for (number, stream) in (0..).zip(streams()) {
        let rate = if stream.class() == "sv" { SAMPLES } else { 10 };
        timetable.extend(traffic::paced(&stream, rate, number * 1000));
    }
    timetable.extend((0..LINKS).flat_map(polls));
    timetable.sort_by_key(|(time, _)| *time);

    let both_lengths: usize = dnp3::exchange(0).iter().map(Vec::len).sum();
    let (mut capture, mut seconds) = (Capture::create(path), 0);
    while capture.bytes < size {
        for (time, frame) in &mut timetable {
            capture.write(seconds * SECOND + *time, frame);
            if frame[12] == 0x08 {
                let sent = frame.len() - PAYLOAD;
                advance(frame, [sent * CYCLE, (both_lengths - sent) * CYCLE]);
            }
        }
        seconds += 1;
    }
    capture.finish();
    (capture.frames, seconds)
}

/// A second of one link's polls, on a connection that is already open.
fn polls(link: u8) -> Timetable {
    let master = format!("{MASTER}:{}", 40000 + u16::from(link));
    let outstation = format!("{}:{}", outstation(link), dnp3::PORT);
    let poll = |number: usize| {
        let [request, response] = dnp3::exchange(number);
        let (asked, answered) = (number * request.len(), number * response.len());
        let mut out = frames::tcp(&master, &outstation, ACK, &request);
        let mut back = frames::tcp(&outstation, &master, ACK, &response);
        advance(&mut out, [asked, answered]);
        advance(&mut back, [answered, asked + request.len()]);
        let time = number as u64 * SECOND / CYCLE as u64 + u64::from(link) * 100_000;
        [(time, out), (time + 1_000_000, back)]
    };
    (0..CYCLE).flat_map(poll).collect()
}

/// Adds to a segment's sequence and acknowledgement numbers, and mends its checksum (RFC 1624).
fn advance(segment: &mut [u8], amounts: [usize; 2]) {
    let mut sum = u64::from(!u16::from_be_bytes([segment[CHECKSUM], segment[CHECKSUM + 1]]));
    for (field, amount) in segment[SEQUENCE..].as_chunks_mut().0.iter_mut().zip(amounts) {
        *field = (u32::from_be_bytes(*field) + amount as u32).to_be_bytes();
        sum += amount as u64;
    }
    let folded = ((sum - 1) % 0xffff + 1) as u16;
    segment[CHECKSUM..][..2].copy_from_slice(&(!folded).to_be_bytes());
}
