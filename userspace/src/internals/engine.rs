//! Benchmarks and fuzz targets of the whole engine, the kernel path and the file readers.

use std::io::Cursor;
use std::path::Path;

use baywall_common::decide::Arrival;
use baywall_common::{MILLISECOND, Port, SECOND};

use super::frames::{self, POLICY, Wire, goose, policy, tagged};
use super::{Area, Benchmark, FuzzTarget};
use crate::capture::{Reader, Writer};
use crate::engine::tables::Compiled;
use crate::engine::{Engine, Role, Rules, Shared};
use crate::io::kernel::Kernel;
use crate::io::secrets::OsEntropy;
use crate::policy::Policy;
use crate::replay::Replay;
use crate::stage::Setup;

pub const AREA: Area = Area {
    benchmarks: &[Benchmark { name: "kernel path, by test_run", run: kernel_path }],
    fuzz_targets: &[
        FuzzTarget {
            name: "engine",
            run: fuzz_engine,
            seeds: || sample_frames().chunks(2).map(script).collect(),
        },
        FuzzTarget { name: "capture", run: fuzz_capture, seeds: captures },
        FuzzTarget { name: "policy", run: fuzz_policy, seeds: policies },
    ],
};

fn kernel_path() -> Vec<String> {
    let mut lines = Vec::new();
    for count in [10u16, 1000] {
        let rule = |n: u16| {
            format!(
                "[[goose]]\ndestination = '010ccd01{n:04x}'\nappid = {n:#x}\nmax_rate = {}\n",
                if n == 0 { 1 } else { 100_000_000 }
            )
        };
        let tables = Compiled::new(&policy(&format!(
            "version = 1\n{}",
            String::from_iter((0..count).map(rule))
        )));
        // A thread of its own, since it moves to another namespace.
        let measure = || {
            let mut kernel = Kernel::load_apart(&tables)?;
            let frame = |stream: u16| goose(stream, "trip", 0);
            let cases = [
                ("allowed", frame(count - 1)),
                ("dropped as unknown", frame(count)),
                ("dropped over its rate", frame(0)),
                // The shortcut takes one tag at most.
                ("allowed by the whole decision", tagged(&[0x81, 0, 0, 1].repeat(2), &frame(1))),
            ];
            let figures = cases.map(|(name, frame)| {
                let mut runs = [(); 9]
                    .map(|()| kernel.test_run(Port::Inside, &frame, 200_000).map(|run| run.1).ok());
                runs.sort();
                format!("{name} {} ns", runs[4].unwrap_or_default().as_nanos())
            });
            anyhow::Ok(figures.join(", "))
        };
        let figures =
            std::thread::scope(|scope| scope.spawn(measure).join()).expect("it does not panic");
        lines.push(format!(
            "{count} streams: {}",
            figures.unwrap_or_else(|error| format!("needs root ({error})"))
        ));
    }
    lines
}

/// The input is a series of frames, each behind its port, a pause and its length. A live engine
/// and a capture's engine both take them.
fn fuzz_engine(input: &[u8]) {
    thread_local!(static PARSED: Policy = policy(POLICY));
    for role in [Role::Live, Role::Replay, Role::Survey] {
        let rules = Rules::new(
            Setup::new(PARSED.with(Policy::clone), Vec::new(), || Box::new(OsEntropy)),
            None,
        );
        let mut engine = Engine::new(role, rules.clone(), Shared::new(&rules, role));
        let (mut rest, mut now, mut wire, mut count) = (input, SECOND, Wire(Vec::new()), 0);
        while let [port, pause, length, tail @ ..] = rest {
            let (frame, tail) = tail.split_at(tail.len().min(usize::from(*length)));
            (rest, count) = (tail, count + 1);
            now += u64::from(*pause).pow(3) * MILLISECOND / 100;
            engine.poll(now, &mut wire);
            wire.0.clear();
            let verdict = engine.process(
                frame,
                Arrival::On(Port::BOTH[usize::from(port & 1)]),
                now,
                &mut wire,
            );
            assert!(
                verdict.denial.is_none() || wire.0 != frame || frame.is_empty(),
                "a denied frame has left"
            );
        }
        engine.finish(now, &mut wire);
        let classes = baywall_common::Class::ALL.map(|class| engine.record.tally.class(class));
        assert_eq!(classes.iter().map(|class| class.allowed + class.denied).sum::<u64>(), count);
    }
}

fn fuzz_capture(input: &[u8]) {
    let Ok(mut reader) = Reader::new(Box::new(Cursor::new(input.to_vec()))) else { return };
    let (mut replay, mut time) = (Replay::new(Policy::empty(), Role::Survey, Arrival::Unknown), 0);
    while let Ok(Some(packet)) = reader.next() {
        assert!(packet.time >= time && packet.captured <= packet.frame.len());
        time = packet.time;
        assert_eq!(replay.play(&packet).map(|verdict| verdict.denial), Some(None));
    }
    replay.end_round(reader.warnings());
    assert!(!replay.report().text().contains(|c: char| c.is_control() && c != '\n'));
}

/// Whatever is accepted must also compile and describe itself.
fn fuzz_policy(input: &[u8]) {
    match Policy::parse(input, Path::new("policy.toml")) {
        Ok(policy) => {
            assert!(policy.account(|_| String::new()).ends_with('\n'));
            drop(policy.warnings());
            let rules = Rules::new(Setup::new(policy, Vec::new(), || Box::new(OsEntropy)), None);
            Shared::new(&rules, Role::Replay);
        }
        Err(error) => assert!(error.to_string().contains("policy.toml")),
    }
}

fn sample_frames() -> Vec<Vec<u8>> {
    // A class 0 read from master 1 to outstation 10.
    let read = hex::decode("05640bc40a000100acd1c0c0013c0106ff50").expect("it is hex");
    vec![
        goose(4, "one", 0),
        tagged(&[0x81, 0, 0x80, 10], &goose(5, "any", 0)),
        frames::sv(2, "unit", 0),
        frames::ethernet([0xff; 6], 0x0806, &[0; 28]),
        frames::ip("198.18.0.1:5000", "198.18.0.2:20001", None),
        frames::ip("198.18.0.1:5000", "198.18.0.3:102", None),
        frames::ip("[2001:db8::1]:5000", "[2001:db8::2]:20000", Some(&read)),
    ]
}

fn script(frames: &[Vec<u8>]) -> Vec<u8> {
    frames.iter().flat_map(|frame| [&[1, 1, frame.len() as u8][..], frame].concat()).collect()
}

/// One as pcap, and one as pcapng.
fn captures() -> Vec<Vec<u8>> {
    let mut pcap = Vec::new();
    let mut writer = Writer::new(&mut pcap).expect("memory takes it");
    sample_frames().iter().for_each(|frame| writer.write(SECOND, frame).expect("memory takes it"));
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<u8>>();
    let section = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28];
    let interface = [1, 28, 1, 0, 0x0001_0009, 9, 28];
    let packet = [6, 48, 0, 0, 1, 16, 16, u32::MAX, u32::MAX, 0, 0x0608, 48];
    vec![pcap, words(&[&section[..], &interface, &packet].concat())]
}

fn policies() -> Vec<Vec<u8>> {
    vec![POLICY.into(), include_bytes!("../policy/tests/every_key.toml").into()]
}
