//! Benchmarks and fuzz targets of GOOSE, SV and SCL.

use std::fmt::Write;
use std::path::Path;
use std::time::Instant;

use baywall_common::frame::classify;
use baywall_common::{MILLISECOND, SECOND};

use super::{Area, Benchmark, FuzzTarget, time};
use crate::learn::testing::learn;
use crate::policy::Policy;
use crate::record::Record;
use crate::scl::{self, Document};
use crate::streams::Supervisor;
use crate::streams::testing::*;
use crate::wire::{goose, sv};

pub const AREA: Area = Area {
    benchmarks: &[
        Benchmark { name: "supervision", run: supervision },
        Benchmark { name: "scl", run: large_scd },
    ],
    fuzz_targets: &[
        FuzzTarget { name: "streams", run: fuzz_streams, seeds: stream_seeds },
        FuzzTarget { name: "scl", run: fuzz_scl, seeds: || vec![scl::EXAMPLE.into()] },
        FuzzTarget { name: "learn", run: fuzz_learn, seeds: learn_seeds },
    ],
};

/// Parsing and every check of a healthy frame, under a rule as `learn` writes it.
fn supervision() -> Vec<String> {
    let events = |all_data: &[u8]| -> Vec<_> {
        let frame = |n: u32| goose_frame(&goose::Pdu { all_data, ..trip(2 + n / 8, n % 8) });
        // Few enough to stay in a core's cache, or the time would be that of main memory.
        (0..400).map(frame).collect()
    };
    let samples: Vec<_> = (0..4000).map(sample).collect();
    let packed = |size| samples.chunks(size).map(sv_frame).collect();
    let goose = format!("{GOOSE_RULE}gocb_ref = '{REFERENCE}'\ndat_set = 'F1PROT/LLN0$Trips'");
    let sv = format!("{SV_RULE}sv_id = '{SV_ID}'");
    let cases = [
        ("GOOSE", &goose, "", events(&[0x83, 1, 0].repeat(32))),
        ("GOOSE", &goose, "", events(&[0x83, 1, 0].repeat(450))),
        ("GOOSE that may be denied", &goose, "deny = 'all'", events(&[0x83, 1, 0].repeat(32))),
        ("SV, 1 ASDU", &sv, "", packed(1)),
        ("SV, 2 ASDUs", &sv, "", packed(2)),
        ("SV, 8 ASDUs", &sv, "", packed(8)),
        ("SV that may be denied, 1 ASDU", &sv, "deny = 'all'", packed(1)),
    ];
    let measure = |(name, rule, keys, frames): (&str, &String, &str, Vec<Vec<u8>>)| {
        let policy = policy(&format!("{rule}\nconf_rev = 1\n{keys}"));
        let frame = classify(&&frames[0][..]);
        let nanos = time(|| {
            let (supervisor, mut record) = (Supervisor::new(&policy, None), Record::default());
            for (index, bytes) in (0..).zip(&frames) {
                supervisor.check(0, bytes, &frame, index * MILLISECOND, &mut record).unwrap();
            }
            assert!(record.tally.alerts.is_empty());
        });
        let each = nanos / frames.len() as f64;
        format!("{name}, {} bytes: {each:.0} ns a frame (target 300)", frames[0].len())
    };
    cases.map(measure).into()
}

/// From the bytes of the file to a policy that has been read back.
fn large_scd() -> Vec<String> {
    let text = substation(50_000_000);
    let megabytes = text.len() as f64 / 1e6;
    let measure = |(name, inside): (&str, &[&str])| {
        // Resets the peak (proc(5)). Without that, the figure can only be too high.
        std::fs::write("/proc/self/clear_refs", "5").ok();
        let start = Instant::now();
        let document = Document::parse(text.as_bytes()).unwrap();
        let rules = learn(vec![document], &[], inside).unwrap().policy.streams.len();
        let (seconds, peak) = (start.elapsed().as_secs_f64(), peak_megabytes());
        format!(
            "{megabytes:.0} MB SCD, {name}, {rules} rules: {seconds:.2} s (target 3), \
             peak {peak:.0} MB, {:.1} times its size (target 10)",
            peak / megabytes
        )
    };
    [("whole", &[][..]), ("one bay", &["IED1", "IED2"])].map(measure).into()
}

/// Denser than a real file in what must be kept: about half of it is data sets and inputs.
fn substation(size: usize) -> String {
    let (mut addresses, mut ieds) = (String::new(), String::new());
    for ied in 0u16.. {
        if addresses.len() + ieds.len() >= size {
            break;
        }
        let [high, low] = ied.to_be_bytes();
        _ = writeln!(addresses, "<ConnectedAP iedName='IED{ied}' apName='P1'>");
        _ = writeln!(ieds, "<IED name='IED{ied}'><AccessPoint name='P1'><Server>");
        for device in 0..8 {
            _ = writeln!(
                addresses,
                "<GSE ldInst='LD{device}' cbName='GCB'><Address><P type='APPID'>{device}</P>\
                 <P type='MAC-Address'>01-0C-CD-01-{high:02X}-{low:02X}</P></Address></GSE>"
            );
            let signal =
                |node| format!("ldInst='LD{device}' lnClass='GGIO' lnInst='{node}' doName='Ind'");
            _ = write!(ieds, "<LDevice inst='LD{device}'><LN0 lnClass='LLN0'><DataSet name='DS'>");
            (0..64).for_each(|node| _ = writeln!(ieds, "<FCDA {} fc='ST'/>", signal(node)));
            ieds += "</DataSet><GSEControl name='GCB' datSet='DS' confRev='1'/></LN0>\n";
            for node in 0..64 {
                _ = writeln!(
                    ieds,
                    "<LN lnClass='GGIO' inst='{node}' lnType='T'><DOI name='Mod'><DAI name='ctlModel'>\
                     <Val>status-only</Val></DAI></DOI><Inputs><ExtRef iedName='IED{}' {}/></Inputs></LN>",
                    ied / 2,
                    signal(node)
                );
            }
            ieds += "</LDevice>\n";
        }
        addresses += "</ConnectedAP>\n";
        ieds += "</Server></AccessPoint></IED>\n";
    }
    ieds.insert_str(
        0,
        &format!("<SCL><Communication><SubNetwork>{addresses}</SubNetwork></Communication>"),
    );
    ieds + "</SCL>"
}

/// The most that the process has had resident.
fn peak_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Frames, each behind its length. What parses must write back the same, and a frame that passes
/// alone must pass whatever came before it.
fn fuzz_streams(input: &[u8]) {
    let policy = policy(&format!("{GOOSE_RULE}deny = 'all'\n{SV_RULE}deny = 'all'"));
    let started = || {
        let supervisor = Supervisor::new(&policy, None);
        supervisor.poll(0, &mut Record::default());
        supervisor
    };
    let (supervisor, record, mut now) = (started(), &mut Record::default(), 100 * SECOND);
    for bytes in frames(input) {
        let frame = classify(&&bytes[..]);
        let payload = &bytes[frame.payload..];
        if let Ok(pdu) = goose::Pdu::parse(payload) {
            let again = goose_frame(&pdu);
            let again = goose::Pdu::parse(&again[14..]).unwrap();
            assert_eq!(goose::Pdu { header: pdu.header, ..again }, pdu);
        }
        if let Ok(asdus) = sv::Pdu::parse(payload).and_then(|pdu| pdu.asdus().collect()) {
            let asdus: Vec<_> = asdus;
            let again = sv_frame(&asdus);
            assert!(sv::Pdu::parse(&again[14..]).unwrap().asdus().flatten().eq(asdus));
        }
        now += u64::from(bytes.last().copied().unwrap_or(0)).pow(2) * MILLISECOND;
        for rule in 0..2 {
            let alone = started().check(rule, &bytes, &frame, now, record);
            assert!(supervisor.check(rule, &bytes, &frame, now, record).is_ok() || alone.is_err());
        }
        assert!(supervisor.poll(now, record) > now);
    }
}

/// Whatever is read gives a policy that `check` accepts, or [`learn`] panics.
fn fuzz_scl(input: &[u8]) {
    let Ok(document) = Document::parse(input) else { return };
    let first = document.ieds.first().map(|ied| ied.name.clone());
    assert!(!learn(vec![document], &[], &[]).unwrap().policy.traffic.other);
    if let Some(ied) = first {
        learn(vec![Document::parse(input).unwrap()], &[], &[&ied]).unwrap();
    }
}

/// Any frames give a policy that `check` accepts. Unless there was a warning, it denies none of
/// them; but damaged MMS and DNP3 are denied without one.
fn fuzz_learn(input: &[u8]) {
    let frames = frames(input);
    let lesson = learn(Vec::new(), &frames, &[]).unwrap();
    let denied = lesson.denies(&frames);
    let is_excused = !(lesson.warnings.is_empty()
        && lesson.policy.mms.is_empty()
        && lesson.policy.dnp3.is_empty());
    assert!(denied.is_empty() || is_excused, "{denied:?} under\n{}", lesson.text);
}

fn stream_seeds() -> Vec<Vec<u8>> {
    let trips = [(1, 0), (1, 1), (2, 0), (90, 0)].map(|(st, sq)| goose_frame(&trip(st, sq)));
    let samples = [3998, 0, 2, 90].map(|count| sv_frame(&[sample(count), sample(count + 1)]));
    vec![joined(&trips), joined(&samples)]
}

fn learn_seeds() -> Vec<Vec<u8>> {
    let start = || etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
    let v4 = |from, to| start().ipv4([198, 18, 0, from], [198, 18, 0, to], 64);
    let mut packets = [const { Vec::new() }; 4];
    v4(1, 2).udp(50_000, 123).write(&mut packets[0], &[0; 8]).unwrap();
    v4(2, 1).udp(123, 50_000).write(&mut packets[1], &[0; 8]).unwrap();
    v4(1, 2).tcp(50_000, 502, 0, 999).syn().write(&mut packets[2], &[]).unwrap();
    start().ipv6([0xfe; 16], [0xff; 16], 1).udp(546, 547).write(&mut packets[3], &[]).unwrap();
    [stream_seeds(), vec![joined(&packets)]].concat()
}

fn policy(rules: &str) -> Policy {
    Policy::parse(format!("version = 1\n{rules}").as_bytes(), Path::new("policy")).unwrap()
}

fn frames(mut input: &[u8]) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    while let Some((&length, rest)) = input.split_first() {
        let (frame, rest) = rest.split_at(rest.len().min(length.into()));
        frames.push(frame.to_vec());
        input = rest;
    }
    frames
}

fn joined(frames: &[Vec<u8>]) -> Vec<u8> {
    frames.iter().flat_map(|frame| [&[frame.len() as u8], &frame[..]].concat()).collect()
}
